"""A row of columns between two edges, and the left and right boundaries at each of its cuts.

    L_start - E - E - … - E - R_stop

One pass from each edge makes the boundaries, each cut by its own RDM, which is safe for every
partner. If that fills the bond, every boundary now has its true partner, and two more passes renew
each pair by its RTM. Then the density matrices of some windows are read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_transverse.boundary.boundaries import Boundaries, spacing_for
from torch_transverse.boundary.policy import Policy
from torch_transverse.boundary.readout import Window, densities
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.layer import Side
from torch_transverse.networks.recipe import Recipe
from torch_transverse.runtime.health import Fault, check
from torch_transverse.runtime.solver import Solver, Status

_LEAST_DAMPING = 0.2  # a strip has no sectors, and its sites may differ from the probed ones
_READING = 0.3  # the cost of reading a window, in columns
_MOST_MISMATCH = 3e-3  # errors are mostly within a factor of three of the mismatch


@dataclass(frozen=True, eq=False)
class StripState:
    """The boundaries after `done` columns, and the components [batch, step, n] read so far."""

    boundaries: Boundaries
    done: int = 0
    bond: int = 1
    densities: dict[Window, Tensor] = field(default_factory=dict)
    strings: dict[str, Tensor] = field(default_factory=dict)  # [batch, step, site] of long ones


@dataclass(frozen=True, eq=False)
class Strip(Solver[StripState]):
    """The passes over a row of columns, one column at a time.

    Attributes:
        sites: The columns.
        windows: Those to read.
        known: The boundaries at the edges, and any others that need no pass. None is an open chain.
        paired: Whether to make the passes by the RTM.
    """

    STATE = StripState

    recipe: Recipe
    grid: Grid
    truncation: Truncation
    sites: range
    windows: Sequence[Window] = ()
    known: Boundaries | None = None
    paired: bool = True

    def start(self) -> StripState:
        boundaries = self.known or Boundaries.of_edges(self.grid, self.sites)
        return StripState(boundaries, bond=boundaries.bond_dim)

    @torch.no_grad()
    def advance(self, state: StripState) -> StripState:
        policy, boundaries, done = self._policy, state.boundaries, state.done
        if done == len(self._pushes) and policy.outgrown(boundaries):
            boundaries = policy.filled(boundaries, boundaries, self.grid.height)
        grid = policy.gauge(boundaries.damping)
        if done < len(self._pushes):
            boundaries = self._pushed(boundaries, *self._pushes[done], len(self._pushes) - done)
        elif done < self._columns and policy.staged and not boundaries.full:
            return replace(state, done=self._columns)  # the RDM has lost nothing
        elif done < self._columns:
            cuts = [self._renewals[done - len(self._pushes)]]
            boundaries, _ = policy.renewed(
                boundaries, cuts, lambda b, c: b.environments(grid, c - 1, 2)
            )
        else:
            window, steps = self.windows[len(state.densities)], range(self.steps + 1)
            environments, sides = boundaries.environments(grid, *window), boundaries.around(*window)
            read = {window: densities(environments, sides, grid, window, steps)}
            return replace(state, densities=state.densities | read)
        return StripState(boundaries, done + 1, boundaries.bond_dim)

    def status(self, state: StripState) -> Status:
        done, whole = (
            columns + _READING * len(windows)
            for columns, windows in ((state.done, state.densities), (self._columns, self.windows))
        )
        return Status(done == whole, done / (whole or 1), state.bond)

    @cached_property
    def _policy(self) -> Policy:
        return Policy(self.recipe, self.grid, self.truncation, least_damping=_LEAST_DAMPING)

    @cached_property
    def _pushes(self) -> list[tuple[Side, int]]:
        """The boundaries that the passes by the RDM make."""
        known, cuts = self.start().boundaries, self.sites[1:]
        lefts: list[tuple[Side, int]] = [("left", cut) for cut in cuts if cut not in known.lefts]
        return lefts + [("right", cut) for cut in cuts[::-1] if cut not in known.rights]

    @cached_property
    def _renewals(self) -> list[int]:
        """The cuts of the passes by the RTM: to the right, and back."""
        cuts = self.sites[1:] if self.paired and self.truncation.method != "rdm" else ()
        return [*cuts, *cuts[-2::-1]]

    @property
    def _columns(self) -> int:
        return len(self._pushes) + len(self._renewals)

    def _pushed(self, boundaries: Boundaries, side: Side, cut: int, to_come: int) -> Boundaries:
        """With L_cut = L_{cut - 1} E, or R_cut = E R_{cut + 1}."""
        site, left = cut - (side == "left"), side == "left"
        column = self.grid.column(site).mirrored() if left else self.grid.column(site)
        old = boundaries.lefts[site] if left else boundaries.rights[site + 1]
        spacing_for(self.grid, site, 2, self.grid.height, old.bond_dim, (to_come + 1) // 2)
        return boundaries.extended(side, cut, self._policy.absorbed(column, old))


def check_mismatch(first_step: int, mismatch: Tensor) -> list[Fault]:
    """The fault of readings whose mismatch [batch, step] is too large."""
    return check(first_step, mismatch, _MOST_MISMATCH, "two readings of one site differ by {}")
