"""What the power method and the Loschmidt echo yield, and what they return."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.tensors import MPS
from torch_transverse.version import __version__

Self = TypeVar("Self", bound="_Record")
_SHOWN = 6  # entries of a tensor that are printed


@dataclass(frozen=True, eq=False, repr=False)
class _Record:
    def to(
        self: Self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A copy on another device or in another precision; real entries stay real."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        device = None if device is None else inputs.device_of(device)
        dtype = None if dtype is None else inputs.complex_dtype(dtype)

        def moved(value: Any) -> Any:
            if isinstance(value, MPS) or (isinstance(value, Tensor) and value.is_complex()):
                return value.to(device=device, dtype=dtype)
            if isinstance(value, Tensor):
                real = dtype.to_real() if dtype and value.is_floating_point() else None
                return value.to(device=device, dtype=real)
            return value

        return replace(self, **{f.name: moved(getattr(self, f.name)) for f in fields(self)})

    def __repr__(self) -> str:
        entries = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        lines = [f"  {k:<19}{_text(v)}" for k, v in entries.items() if v is not None]
        return "\n".join([type(self).__name__, *lines])


@dataclass(frozen=True, eq=False, repr=False)
class PowerStep(_Record):
    """The estimates after one iteration, named as in `PowerResult`; `iteration` counts from 1."""

    iteration: int
    eigenvalue: Tensor
    rate: Tensor
    value: Tensor | None
    residual: Tensor
    bond_dim: int
    discarded_weight: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class PowerResult(_Record):
    """The dominant eigenvalue and eigenvectors. In a batch, every tensor gains a leading axis.

    Attributes:
        eigenvalue: λ of the columns of one unit cell, so that N sites give λ^(N / cell).
        rate: -2 log|λ| / cell, the real decay rate of |amplitude|² per site.
        value: The complex expectation value; None for an amplitude.
        left: ⟨L| at the cut before site 0, in the paper's gauge. It is not conjugated in overlaps.
        right: |R⟩ at the same cut.
        converged: Whether the criterion was met, and for the sweeps also that no rival is left.
        residual: The last value of the criterion.
        iterations: The number of iterations done.
        bond_dim: The largest bond dimension in use.
        discarded_weight: The largest share of the weight dropped at a bond. For the sweeps, which
            drop nothing, it is the weight of the last Schmidt vector kept.
        cell: The number of sites in a unit cell.
        settings: What made the result, as plain numbers and strings.
        version: The version of the library that made it.
    """

    eigenvalue: Tensor
    rate: Tensor
    value: Tensor | None
    left: MPS = field(repr=False)
    right: MPS = field(repr=False)
    converged: bool | Tensor
    residual: Tensor
    iterations: int
    bond_dim: int
    discarded_weight: Tensor
    cell: int
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = field(default=__version__, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class EchoStep(_Record):
    """The amplitude after `index` steps, at `time`. The rest is named as in `PowerResult`."""

    index: int
    time: float
    eigenvalue: Tensor
    rate: Tensor
    left: MPS = field(repr=False)
    right: MPS = field(repr=False)
    converged: bool | Tensor
    bond_dim: int
    discarded_weight: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class EchoResult(_Record):
    """The return rate against time, with t = 0 first. In a batch, time is the second axis.

    Attributes:
        times: The real times, [steps + 1].
        rates: -2 log|λ| per site at each time.
        eigenvalues: λ of one unit cell at each time.
        converged: Whether each time has converged.
        bond_dims: The largest bond dimension at each time.
        discarded_weights: As in `PowerResult`, at each time.
        settings: What made the result, as plain numbers and strings.
        version: The version of the library that made it.
    """

    times: Tensor
    rates: Tensor
    eigenvalues: Tensor
    converged: Tensor
    bond_dims: Tensor
    discarded_weights: Tensor
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = field(default=__version__, repr=False)


def _text(value: Any) -> str:
    if isinstance(value, Tensor) and value.ndim:
        if value.numel() <= _SHOWN:
            return f"[{', '.join(map(_text, value))}]"
        flat = value.flatten()
        return f"[{_text(flat[0])}, …, {_text(flat[-1])}] of shape {list(value.shape)}"
    value = value.item() if isinstance(value, Tensor) else value
    return f"{value:.8g}" if isinstance(value, float | complex) else str(value)
