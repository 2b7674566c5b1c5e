"""The unperturbed boundaries of an infinite chain, fit for any partner."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.settling import DEEPEST, FALLING
from torch_transverse.algorithms.cone.shape import USUAL_TIP, Shape
from torch_transverse.boundary.boundaries import Boundaries
from torch_transverse.boundary.boundary import Boundary, log_overlap
from torch_transverse.boundary.environments import Environments
from torch_transverse.boundary.policy import Policy
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.recipe import Recipe
from torch_transverse.runtime.solver import Solver, Status

_STALL_DEPTH = 6  # from here on, a change that has stopped falling is the truncation's noise
_ROUNDING = 4  # times the precision: what each site adds to the error of an overlap


@dataclass(frozen=True, eq=False)
class BackgroundState:
    """The last three generations, and the changes between those that are two apart."""

    generation: int
    history: tuple[Boundaries, ...]
    changes: tuple[float, ...] = (math.inf, math.inf)
    settled: bool = False

    @property
    def boundaries(self) -> Boundaries:
        return self.history[-1]


@dataclass(frozen=True, eq=False)
class Background(Solver[BackgroundState]):
    """A cone that grows until two more columns leave its boundaries as they are.

    That of `LightCone` waits for the density matrix, which at infinite temperature never moves.
    """

    recipe: Recipe
    grid: Grid
    truncation: Truncation

    def start(self) -> BackgroundState:
        return BackgroundState(0, (Boundaries.of_cell(self.grid),))

    @torch.no_grad()
    def advance(self, state: BackgroundState) -> BackgroundState:
        grid, generation, changes = self.grid, state.generation + 1, state.changes
        height = grid.heights[self.shape.reach(generation)]

        def columns(old: Boundaries, cut: int) -> Environments:
            return old.environments(grid, cut - 1, 2, height)

        new, _ = self._policy.grown(state.history[-1], height, columns)
        history, settled = (*state.history[-2:], new), not grid.height
        if not settled and (depth := generation - self.shape.passing(self.steps)) >= 2:
            changes = (*changes[-2:], _infidelity(history[0], new))
            rounding = _ROUNDING * grid.height * torch.finfo(grid.space.dtype).eps
            stalled = depth >= _STALL_DEPTH and not changes[-1] < FALLING * changes[0]
            settled = changes[-1] <= max(rounding, float(new.discarded.min()))
            settled = settled or stalled or depth >= DEEPEST
        return BackgroundState(generation, history, changes, settled)

    def status(self, state: BackgroundState) -> Status:
        share = self.shape.share_done(state.generation, USUAL_TIP)
        return Status(state.settled, share, state.history[-1].bond_dim)

    @cached_property
    def shape(self) -> Shape:
        return Shape.of(self.recipe)

    @cached_property
    def _policy(self) -> Policy:
        return Policy(self.recipe, self.grid, self.truncation)


def _infidelity(old: Boundaries, new: Boundaries) -> float:
    """The largest between the old and the new boundaries at the new ones' fresh cuts."""
    pairs = [both for cut in new.fresh for both in zip(old.around(cut), new.around(cut))]
    losses = [_log_inner(a, a) + _log_inner(b, b) - 2 * _log_inner(a, b) for a, b in pairs]
    return float(torch.stack(losses).max())


def _log_inner(a: Boundary, b: Boundary) -> Tensor:
    return log_overlap(a.tensors, b.tensors).real
