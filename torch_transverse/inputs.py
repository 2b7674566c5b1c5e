"""Turn what users type into clean values, or raise an error that names the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch


def real_number(value: Any, name: str, minimum: float = -math.inf) -> float:
    """A finite float, from a Python or NumPy number or a 0-d array."""
    if isinstance(value, torch.Tensor) and value.requires_grad:
        raise ValueError(f"{name} requires grad, but no gradient can be taken with respect to it")
    if isinstance(value, torch.Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, got {value!r}")
    return float(value)


def positive_number(value: Any, name: str) -> float:
    """A finite float above zero."""
    number = real_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def whole_number(value: Any, name: str, minimum: float = 0) -> int:
    """An int; 100.0 counts as 100, and so does 0.3 / 0.003 with its rounding error."""
    number = real_number(value, name, minimum)
    if not math.isclose(number, round(number), rel_tol=1e-12):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    return round(number)


def choice(value: Any, name: str, choices: Collection[str]) -> str:
    """The entry of `choices` that `value` spells, in any case."""
    for option in choices:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise ValueError(f"unknown {name} {value!r}; the choices are {', '.join(map(repr, choices))}")


def instance(value: Any, name: str, kind: type) -> Any:
    """`value` itself, if it is a `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {value!r}")
    return value


def device_of(value: torch.device | str | int | None) -> torch.device:
    """A usable device; None is CUDA where there is one, else the CPU."""
    if value is None:
        value = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(value)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"unknown device {value!r}; use 'cpu', 'cuda' or 'cuda:1'") from error
    if device.type == "cuda":
        if not torch.cuda.is_available():
            raise ValueError(f"device={value!r}, but PyTorch finds no CUDA here; use device='cpu'")
        index = torch.cuda.current_device() if device.index is None else device.index
        return torch.device("cuda", index)
    return device


def complex_dtype(value: Any) -> torch.dtype:
    """torch.complex128 or torch.complex64."""
    if value is not torch.complex128 and value is not torch.complex64:
        raise TypeError(
            f"dtype must be torch.complex128 or torch.complex64, got {value!r}; "
            "real arithmetic is used inside by itself wherever it is possible"
        )
    return value
