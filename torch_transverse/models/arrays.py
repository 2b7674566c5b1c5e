"""Arrays as users type them, turned into tensors and checked without cutting a gradient."""

import functools
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, name: str) -> Tensor:
    """A finite floating or complex tensor in the precision given, from nested numbers or arrays."""
    tensor = _convert(value, name)
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty")
    if not torch.isfinite(tensor).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return tensor


def _convert(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        if value.dtype == torch.bool:
            raise TypeError(f"{name} must be made of numbers, got a tensor of booleans")
        return value if value.is_floating_point() or value.is_complex() else value.cpu().double()
    if isinstance(value, list | tuple) and (tensors := tensors_in(value)):
        parts = [_convert(part, name) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"the entries of {name} differ in shape")
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        return torch.stack([part.to(tensors[0].device, dtype) for part in parts])
    try:
        array = np.array(value, order="C")
    except ValueError as error:
        raise ValueError(f"the entries of {name} differ in shape") from error
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be made of numbers, got {reprlib.repr(value)}")
    return torch.from_numpy(array.astype(float) if array.dtype.kind in "iu" else array)


def tensors_in(value: Any) -> list[Tensor]:
    """The tensors inside nested lists and tuples."""
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def depth(value: Any) -> int:
    """The number of axes of nested lists or arrays, judged by their first entries."""
    if isinstance(value, list | tuple):
        return 1 + (depth(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def common_batch(sizes: Iterable[tuple[str, int | None]]) -> int | None:
    """The one batch size of several named inputs; None if none of them is a batch."""
    batches = [(name, size) for name, size in sizes if size is not None]
    if len({size for _, size in batches}) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in batches)
        raise ValueError(f"batches must have the same size, but {listed}")
    return batches[0][1] if batches else None


def tolerance(given: Tensor) -> float:
    """The relative deviation that counts as rounding, in the precision that `given` came in."""
    return 1e-8 if given.dtype in (torch.float64, torch.complex128) else 5e-5


def largest(array: Tensor) -> float:
    """The largest modulus of an entry."""
    return float(array.detach().abs().max())


def hermitian(matrix: Tensor, name: str) -> Tensor:
    """`matrix` [..., n, n] if it is Hermitian to rounding; its gradient is Hermitian too."""
    deviation = largest(matrix - matrix.mH)
    if deviation > tolerance(matrix) * largest(matrix):
        raise ValueError(
            f"{name} must be Hermitian, but differs from its adjoint by {deviation:.2g}"
        )
    return (matrix + matrix.mH) / 2


def real(array: Tensor, name: str) -> Tensor:
    """`array` if it has no imaginary part."""
    if array.is_complex() and largest(array.imag) > tolerance(array) * largest(array):
        raise ValueError(f"{name} must be real, got {reprlib.repr(array.squeeze(0).tolist())}")
    return array.real


def identity(size: int, like: Tensor) -> Tensor:
    """The identity [1, size, size] on the device and in the dtype of `like`."""
    return torch.eye(size, device=like.device, dtype=like.dtype)[None]


def kron(*matrices: Tensor) -> Tensor:
    """The Kronecker product of batches of matrices [B, m, n]."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = product[:, :, None, :, None] * matrix[:, None, :, None, :]
        product = product.flatten(3).flatten(1, 2)
    return product


def describe(value: Any) -> str:
    """A short text for a parameter: numbers in full, larger arrays by their shape."""
    if isinstance(value, Tensor | np.ndarray):
        small = value.ndim == 0 or (value.ndim == 1 and len(value) <= 4)
        return describe(value.tolist()) if small else f"<array {list(value.shape)}>"
    if isinstance(value, list | tuple):
        entries = [describe(entry) for entry in value[:4]] + ["..."] * (len(value) > 4)
        return f"[{', '.join(entries)}]"
    if isinstance(value, float | np.number):
        return f"{value:g}"
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    return repr(value)
