"""What the two solvers have in common: their options, and what they report of an iteration."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.networks.column import Vector
from torch_transverse.networks.grid import Grid
from torch_transverse.truncation.settings import Truncation

Pair = tuple[Vector, Vector]  # left and right


@dataclass(frozen=True)
class Options:
    """The checked arguments of `PowerMethod`."""

    truncation: Truncation
    tol: float
    max_iterations: int
    boundary: str
    criterion: str
    grow_bond: bool
    optimize_operator: bool
    normalize: str


class Reading(NamedTuple):
    """The state of a solver after an iteration; every tensor is [batch].

    Attributes:
        log_eigenvalue: Of a whole unit cell.
        finished: Whether the solver has nothing left to try.
        slip: How much the final value changes if the vectors are moved away from the operator.
    """

    log_eigenvalue: Tensor
    value: Tensor | None
    residual: Tensor
    discarded: Tensor
    converged: Tensor
    bond_dim: int
    finished: bool
    slip: Tensor | None = None


def default_tol(grid: Grid) -> float:
    """A residual that leaves an error of about 1e-10 in an eigenvalue, if the precision allows.

    The error of a gradient is of first order in it, so an amplitude that has one gets a lower goal.
    """
    return max(1e-6 if grid.sources else 1e-5, 300 * torch.finfo(grid.space.dtype).eps)
