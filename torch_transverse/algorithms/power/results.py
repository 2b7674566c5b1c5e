"""What the power method and the Loschmidt echo yield, and what they return."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_transverse.algorithms.record import Record, Series
from torch_transverse.tensors import MPS
from torch_transverse.version import __version__


@dataclass(frozen=True, eq=False, repr=False)
class PowerStep(Record):
    """The estimates after one iteration, named as in `PowerResult`; `iteration` counts from 1."""

    iteration: int
    eigenvalue: Tensor
    rate: Tensor
    value: Tensor | None
    residual: Tensor
    bond_dim: int
    discarded_weight: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class PowerResult(Record):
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
        settings: What made the result, with the whole quench, as numbers, strings, lists and dicts.
        version: The version of the library that made it.
        error: The error bar of `rate`, from `converge_rate`; else None.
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
    error: Tensor | None = None


@dataclass(frozen=True, eq=False, repr=False)
class EchoStep(Record):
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
class EchoResult(Series):
    """The return rate against time, with t = 0 first. In a batch, time is the second axis.

    Attributes:
        times: The real times, [steps + 1].
        rates: -2 log|λ| per site at each time.
        eigenvalues: λ of one unit cell at each time.
        converged: Whether each time has converged.
        bond_dims: The largest bond dimension at each time.
        discarded_weights: As in `PowerResult`, at each time.
        settings: What made the result, with the whole quench, as numbers, strings, lists and dicts.
        version: The version of the library that made it.
        errors: The error bars of `rates`, from `converge_echo`; else None.
    """

    times: Tensor
    rates: Tensor
    eigenvalues: Tensor
    converged: Tensor
    bond_dims: Tensor
    discarded_weights: Tensor
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = field(default=__version__, repr=False)
    errors: Tensor | None = None
