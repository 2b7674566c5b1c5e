"""Raw arrays on their way into and out of labelled objects."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_transverse.inputs import device_of, whole_number
from torch_transverse.linalg.fallback import divided

Device = torch.device | str | None
_DTYPES = (torch.complex128, torch.complex64, torch.float64, torch.float32)


def as_array(data: Any, name: str) -> Tensor:
    """A real or complex torch tensor; integers and Python numbers get double precision."""
    if isinstance(data, list | tuple) and any(isinstance(x, Tensor | list | tuple) for x in data):
        parts = promoted([as_array(part, name) for part in data])
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} must be rectangular, got rows of different lengths")
        return torch.stack(parts)
    if not isinstance(data, Tensor):
        array = np.array(data, order="C")
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be an array of numbers, got {data!r}")
        data = torch.from_numpy(array)
    return data.resolve_conj() if data.dtype in _DTYPES else data.to(torch.float64)


def promoted(arrays: Sequence[Tensor]) -> list[Tensor]:
    """The arrays in the smallest dtype that holds them all."""
    dtypes = {array.dtype for array in arrays}
    if len(dtypes) < 2:
        return list(arrays)
    dtype = reduce(torch.promote_types, dtypes)
    return [array.to(dtype) for array in arrays]


def converted(array: Tensor, device: Device, dtype: torch.dtype | None) -> Tensor:
    """`array` on another device or in another dtype, but never without its imaginary part."""
    if dtype is not None and dtype not in _DTYPES:
        raise TypeError(f"dtype must be one of {_DTYPES}, got {dtype!r}")
    if dtype is not None and array.is_complex() and not dtype.is_complex:
        raise TypeError(f"dtype={dtype} would drop the imaginary part; use a complex dtype")
    return array.to(device=None if device is None else device_of(device), dtype=dtype)


def gaussians(
    shapes: Sequence[Sequence[int]], seed: int | None, device: Device, dtype: torch.dtype
) -> list[Tensor]:
    """Normal random arrays, drawn on the CPU so that a seed means the same on every device."""
    generator = None if seed is None else torch.Generator().manual_seed(whole_number(seed, "seed"))
    target = device_of(device)
    return [
        torch.randn(tuple(shape), generator=generator, device="cpu", dtype=dtype).to(target)
        for shape in shapes
    ]


def split_scale(array: Tensor, legs: int) -> tuple[Tensor, Tensor]:
    """array = unit * exp(log), with the largest modulus on the last `legs` axes of unit at 1.

    The scale is a constant, so all of the gradient goes through `unit`. Zero stays zero, at log 0.
    """
    scale = array.detach().abs().amax(tuple(range(-legs, 0)), keepdim=True)
    scale = scale.masked_fill(scale == 0, 1)
    return divided(array, scale), scale.log().reshape(array.shape[:-legs])
