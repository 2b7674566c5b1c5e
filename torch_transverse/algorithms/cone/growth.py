"""The cone itself: one generation of columns after another, each followed by a reading."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.readout import Readings, Window, densities, width_tolerance
from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.algorithms.fronts import Fronts, compress_cut
from torch_transverse.algorithms.memory import environment_spacing
from torch_transverse.networks.grid import Grid
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation, pruning, squeezing


@dataclass(frozen=True, eq=False)
class ConeState:
    """All that changes while a cone grows.

    Attributes:
        damping: The gauge that the vectors are in.
        full: Whether `max_bond` has been reached, which ends the pruning stage of "auto".
        sandwiches: Those that the reading built and the next generation can use again.
    """

    generation: int
    damping: float
    full: bool
    fronts: Fronts
    readings: dict[Window, Readings]
    sandwiches: dict[Window, Sandwich] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cone:
    """The fixed settings of a cone, which take a state to the next.

    Attributes:
        grid: The folded network, undamped.
        damping: Gives the damping. With "auto" it is asked once, when the bond first fills up.
        rates: The discount of each layer, or none.
        tip: The depth at which a step is read, or None to wait until its reading has settled.
        operator: The covector of an operator to optimise for.
    """

    grid: Grid
    shape: Shape
    truncation: Truncation
    damping: Callable[[], float]
    rates: Sequence[float] = ()
    tip: int | None = None
    operator: Tensor | None = None
    _gauges: dict[float, Grid] = field(default_factory=dict, init=False, repr=False)

    def gauge(self, damping: float) -> Grid:
        """The grid at a damping."""
        if damping not in self._gauges:
            self._gauges[damping] = self.grid.damped(damping)
        return self._gauges[damping]

    def start(self, windows: Sequence[Window]) -> ConeState:
        """The state before the first column."""
        damping = 1.0 if self.truncation.method == "auto" else self.damping()
        readings = {window: Readings() for window in windows}
        return ConeState(0, damping, False, Fronts.empty(self.grid), readings)

    @torch.no_grad()
    def advanced(self, state: ConeState) -> ConeState:
        """The state one generation later."""
        if self.truncation.method != "auto":
            return self._read(self._grown(state, self.truncation))
        if not state.full:
            pruned = self._grown(state, pruning(self.truncation, self.grid.space.dtype))
            if pruned.fronts.bond_dim < self.truncation.max_bond:
                return self._read(pruned)
            damping = self.damping()
            fronts = state.fronts.regauged(self.gauge(state.damping), self.gauge(damping))
            state = ConeState(state.generation, damping, True, fronts, state.readings)
        return self._read(self._grown(state, squeezing(self.truncation)))

    def _grown(self, state: ConeState, truncation: Truncation) -> ConeState:
        grid, pairs = self.gauge(state.damping), []
        for cut in state.fronts.next_cuts:
            sandwich = self._sandwich(state, Window((cut - 1) % grid.cell, 2))
            pairs.append(compress_cut(sandwich, grid, cut, truncation, self.rates, self.operator))
        fronts = state.fronts.renewed(pairs)
        return replace(state, generation=state.generation + 1, fronts=fronts, sandwiches={})

    def _read(self, state: ConeState) -> ConeState:
        grid, readings = self.gauge(state.damping), dict(state.readings)
        for window, old in state.readings.items():
            # In a cell of even length, the far side of an odd window is one generation behind.
            lag = (window.site + window.width) % grid.cell not in state.fronts.fresh
            generation = state.generation - lag
            steps = range(len(old.settled), self.shape.reach(generation) + 1)
            if window.site not in state.fronts.fresh or not steps or not generation:
                continue
            sandwich = self._sandwich(state, window)
            latest = densities(sandwich, state.fronts.around(*window), grid, window, steps)
            if window.width == 2:
                state.sandwiches[window] = sandwich
            depths = [generation - self.shape.passing(step) for step in steps]
            if self.tip is None:
                tolerance = width_tolerance(state.fronts.discarded)
                readings[window] = old.measured(latest, depths, tolerance)
            else:
                readings[window] = old.fixed(latest, sum(depth >= self.tip for depth in depths))
        return replace(state, readings=readings)

    def _sandwich(self, state: ConeState, window: Window) -> Sandwich:
        """The columns of the next generation in a window, between the present vectors."""
        if window in state.sandwiches:
            return state.sandwiches.pop(window)
        grid = self.gauge(state.damping)
        height = grid.heights[self.shape.reach(state.generation + 1)]
        spacing = environment_spacing(
            grid.column(0, 0).bottom,
            height,
            state.fronts.bond_dim,
            grid.tops[0].shape[1] ** window.width,
            max((w.shape[1] for w in grid.weights(window.site)[:height]), default=1),
            ". The steps done so far are in `.result`.",
        )
        return state.fronts.sandwich(grid, *window, height, spacing)
