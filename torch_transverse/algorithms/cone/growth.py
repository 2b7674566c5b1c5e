"""The cone itself: one generation of columns after another, each followed by a reading."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.damping import (
    STRONG,
    actions,
    lowest_damping,
    next_damping,
    stable_damping,
    weakest_weight,
)
from torch_transverse.algorithms.cone.readout import Window, densities, window_trace
from torch_transverse.algorithms.cone.settling import Patience, Readings, width_tolerance
from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.algorithms.cone.spared import exact_members, lossless, with_spared
from torch_transverse.algorithms.fronts import Fronts, compress_cut
from torch_transverse.machine.memory import environment_spacing
from torch_transverse.machine.settings import threads_for
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.parity import leg_parities
from torch_transverse.networks.recipe import Recipe
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation, pruning, squeezing

_PROBED = 2  # generations


@dataclass(frozen=True, eq=False)
class ConeState:
    """All that changes while a cone grows.

    Attributes:
        damping: The gauge that the vectors are in.
        full: Whether `max_bond` has been too small, which ends the pruning stage of "auto".
        drift: |log tr ρ| [batch] after the latest columns; the exact network has 0.
        loss: The latest discarded weight [batch], with the damping's share in it undone.
        blindness: How far [batch] a named RTM method is from the RDM, while that is probed.
        spared: The members of a batch that are still pruned, although the bond is full.
        sandwiches: Those that the reading built and the next generation can use again.
    """

    generation: int
    damping: float
    full: bool
    fronts: Fronts
    readings: dict[Window, Readings]
    drift: Tensor | None = None
    blindness: Tensor | None = None
    loss: Tensor | None = None
    spared: tuple[int, ...] = ()
    sandwiches: dict[Window, Sandwich] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cone:
    """The fixed settings of a cone, which take a state to the next.

    Attributes:
        grid: The folded network, undamped.
        damping: A fixed damping, or None to choose it. "auto" damps only once the bond is full.
        rates: The discount of each layer, or none.
        operator: The covector of an operator to optimise for.
    """

    recipe: Recipe
    grid: Grid
    shape: Shape
    truncation: Truncation
    patience: Patience
    damping: float | None
    rates: Sequence[float] = ()
    operator: Tensor | None = None
    _gauges: dict[float, Grid] = field(default_factory=dict, init=False, repr=False)

    def gauge(self, damping: float) -> Grid:
        """The grid at a damping."""
        if damping not in self._gauges:
            self._gauges.clear()
            self._gauges[damping] = self.grid.damped(damping)
        return self._gauges[damping]

    def start(self, windows: Sequence[Window]) -> ConeState:
        """The state before the first column."""
        damping = 1.0 if self.truncation.method == "auto" else self.damping or 1.0
        readings = {window: Readings() for window in windows}
        return ConeState(0, damping, False, Fronts.empty(self.grid), readings)

    def adopted(self, state: ConeState) -> ConeState:
        """A stored state, which a named method takes out of the tuned path's gauge."""
        if self.truncation.method == "auto":
            return state
        return self._regauged(replace(state, full=False, spared=()), self.damping or 1.0)

    def advanced(self, state: ConeState) -> ConeState:
        """The state one generation later."""
        # Inference mode is faster, but a backward pass could not use its arrays.
        mode = torch.no_grad() if self.grid.sources else torch.inference_mode()
        rows = self.recipe.dim**2 * state.fronts.bond_dim
        with mode, threads_for(self.grid.batch * rows**2, self.grid.space.device):
            tuned = self.truncation.method == "auto"
            return self._read(self._tuned(state) if tuned else self._published(state))

    def _tuned(self, state: ConeState) -> ConeState:
        if not state.full:
            limits = pruning(self.truncation, self.grid.space.dtype)
            pruned = self._grown(state, limits)
            roomy = pruned.fronts.bond_dim < limits.max_bond
            if roomy or float(pruned.fronts.discarded.max()) <= (limits.cutoff or 0):
                return pruned
            spared = exact_members(pruned.fronts.discarded, lossless(limits, self.grid.space.dtype))
            state = self._damped(replace(state, full=True, spared=spared), pruned.fronts.discarded)
        state = self._grown(state, squeezing(self.truncation))
        return self._damped(state, state.fronts.discarded)

    def _published(self, state: ConeState) -> ConeState:
        """A named method. An RTM that a symmetry blinds shows in the first, small generations."""
        grown = self._grown(state, self.truncation)
        if self.truncation.method == "rdm" or state.generation >= _PROBED or not self.shape.steps:
            return grown
        safe = self._grown(state, pruning(self.truncation, self.grid.space.dtype))
        window, steps = Window(grown.fronts.fresh[0], 2), range(self.shape.reach(1) + 1)
        ours, theirs = (self._densities(s, window, steps) for s in (grown, safe))
        return replace(grown, blindness=(ours - theirs).abs().amax((1, 2)))

    @cached_property
    def _lowest_damping(self) -> float:
        return lowest_damping(self.recipe, self.grid)

    @cached_property
    def _actions(self) -> list[float]:
        return actions(self.grid)

    @cached_property
    def _parities(self) -> list[list[Tensor]] | None:
        """A symmetry is worth keeping exact only where strong damping amplifies its breaking."""
        strong = (self.damping or self._lowest_damping) < STRONG
        tuned = self.grid.space.real and self.operator is None
        return leg_parities(self.grid) if strong and tuned else None

    def _damped(self, state: ConeState, discarded: Tensor) -> ConeState:
        """The state in the gauge that the next generation should be cut in."""
        height = self.grid.heights[self.shape.reach(state.generation + 1)]
        stable = stable_damping(
            self._actions[height], self.truncation.max_bond, bool(self._parities)
        )
        lowest = max(self._lowest_damping, stable)
        return self._regauged(state, self.damping or next_damping(state.damping, lowest, discarded))

    def _regauged(self, state: ConeState, damping: float) -> ConeState:
        if damping == state.damping:
            return state
        fronts = state.fronts.regauged(self.gauge(state.damping), self.gauge(damping))
        return replace(state, damping=damping, fronts=fronts, sandwiches={})

    def _grown(self, state: ConeState, truncation: Truncation) -> ConeState:
        grid, pairs, spared = self.gauge(state.damping), [], state.spared
        for cut in state.fronts.next_cuts:
            sandwich = self._sandwich(state, Window((cut - 1) % grid.cell, 2))
            del state.sandwiches[Window((cut - 1) % grid.cell, 2)]  # its memory is needed next
            log_trace = sandwich.log_value
            parities = self._parities[cut] if state.full and self._parities else ()
            pair = compress_cut(
                sandwich, grid, cut, truncation, self.rates, self.operator, parities
            )
            if spared:
                limits = lossless(self.truncation, grid.space.dtype)
                pair, spared = with_spared(pair, sandwich, spared, limits, len(pair.vectors) == 1)
            vectors = [v._replace(log_scale=v.log_scale - log_trace.real / 2) for v in pair.vectors]
            pairs.append(pair._replace(vectors=vectors))
        fronts, generation = state.fronts.renewed(pairs), state.generation + 1
        drift = log_trace.abs() if state.generation else None
        loss = fronts.discarded / weakest_weight(grid)
        new = ConeState(generation, state.damping, state.full, fronts, state.readings)
        return replace(new, drift=drift, loss=loss, spared=spared)

    def _read(self, state: ConeState) -> ConeState:
        readings, tolerance = dict(state.readings), width_tolerance(self._typical_error(state))
        for window, old in state.readings.items():
            # In a cell of even length, the far side of an odd window is one generation behind.
            far = (window.site + max(2, window.width)) % self.grid.cell
            generation = state.generation - (far not in state.fronts.fresh)
            steps = range(len(old.settled), self.shape.reach(generation) + 1)
            if window.site in state.fronts.fresh and steps and generation:
                depths = [generation - self.shape.passing(step) for step in steps]
                latest = self._densities(state, window, steps)
                readings[window] = old.updated(latest, depths, self.patience, tolerance)
        return replace(state, readings=readings)

    def _typical_error(self, state: ConeState) -> Tensor:
        """That [batch] of a reading, from the latest truncation; the factors are empirical."""
        if state.loss is not None and (state.full or self.truncation.method.startswith("rtm")):
            return 25 * state.loss
        return 3 * state.fronts.discarded.sqrt()  # an RDM's weights are squares

    def _densities(self, state: ConeState, window: Window, steps: range) -> Tensor:
        """A single site is read with its neighbour, whose sandwich the next generation needs."""
        grid, wide = self.gauge(state.damping), Window(window.site, max(2, window.width))
        sides, trace = state.fronts.around(*wide), window_trace(grid, 1)
        read = densities(self._sandwich(state, wide), sides, grid, wide, steps)
        if wide.width > 2:
            del state.sandwiches[wide]
        return read if wide == window else read.unflatten(2, (len(trace), -1)) @ trace

    def _sandwich(self, state: ConeState, window: Window) -> Sandwich:
        """The columns of the next generation in a window, between the present vectors."""
        if window in state.sandwiches:
            return state.sandwiches[window]
        grid = self.gauge(state.damping)
        height = grid.heights[self.shape.reach(state.generation + 1)]
        spacing = environment_spacing(
            grid.column(0, 0).bottom,
            height,
            state.fronts.bond_dim,
            grid.tops[0].shape[1] ** window.width,
            max((w.shape[1] for w in grid.weights(window.site)[:height]), default=1),
            "measure narrower observables" * (window.width > 2),
            "keep the steps done so far, which are in `.result`",
        )
        state.sandwiches[window] = state.fronts.sandwich(grid, *window, height, spacing)
        return state.sandwiches[window]
