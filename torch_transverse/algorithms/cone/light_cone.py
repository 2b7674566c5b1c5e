"""The `LightCone` iterator."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.cone.checks import check_generation, check_readings
from torch_transverse.algorithms.cone.growth import ConeState
from torch_transverse.algorithms.cone.meter import Meter
from torch_transverse.algorithms.cone.options import ConeOptions, advice, cone_of, started
from torch_transverse.algorithms.cone.profiles import Entropy, parse_entropies, profiles
from torch_transverse.algorithms.cone.readout import Window
from torch_transverse.algorithms.cone.sensitivity import Sensitivity
from torch_transverse.algorithms.cone.settling import Readings
from torch_transverse.algorithms.results import Step
from torch_transverse.algorithms.resumable import Resumable
from torch_transverse.algorithms.storage.checkpoint import EVERY
from torch_transverse.algorithms.storage.codec import encode, fields_of, readable, storable
from torch_transverse.algorithms.storage.files import PathLike
from torch_transverse.algorithms.storage.problem import gauge_of, in_gauge
from torch_transverse.linalg.autograd import refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.networks.conversion import to_mps
from torch_transverse.networks.layer import Side
from torch_transverse.networks.quench import Quench
from torch_transverse.tensors import MPS
from torch_transverse.truncation.sandwich import shortened
from torch_transverse.truncation.settings import Truncation

_USUAL_TIP = 4  # for the progress bar's estimate

storable("cone", ConeState)
storable("readings", Readings)
storable("window", Window)


class LightCone(Resumable):
    """Observables of an infinite chain at every step, from the light cone of the folded network.

    Iterating yields one `Step` for each of the steps 1 to `steps`, in bursts. Leave the loop at any
    time; `run()` does what is left and returns the `Result`.

    Args:
        quench: The problem.
        steps: The number of steps.
        observables: A name, a list of names, or a dict from names to matrices. They are measured
            from site 0 on.
        truncation: The limits and the method. The default method is the tuned path; a named one
            is the paper's, undamped.
        progress: Whether to show a bar. None shows one in terminals and notebooks only.
        checkpoint: A new file in which the run keeps itself, for `resume`.
        checkpoint_every: The seconds between two writes of it.
        damping: The weight in (0, 1] of the weak channels of a cut; 1 is no damping. None lets
            the library choose.
        stride: The steps that the cone grows by for each column; 1 is the strict cone of the
            circuit. None follows the model's velocity.
        tip: The number of further columns that cover a step before it is read. None waits until
            the reading has settled.
        real: Whether to work in real arithmetic, which gives the same numbers faster.
        optimize: A Hermitian one-site operator. Each vector is then truncated against a partner
            that holds it.
        start: The right temporal MPS of an earlier time at the cut left of site 0, or a pair
            (left, right), to grow on from.
        entropies: Functions of `tt.entropies` to record at each step: a list, or a dict by name.
    """

    _KIND = "LightCone"

    @full_precision
    def __init__(
        self,
        quench: Quench,
        steps: int,
        observables: Any = None,
        truncation: Truncation | None = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        *,
        checkpoint_every: float = EVERY,
        damping: float | None = None,
        stride: int | None = None,
        tip: int | None = None,
        real: bool = True,
        optimize: Any = None,
        start: MPS | tuple[MPS, MPS] | None = None,
        entropies: Mapping[str, Entropy] | list[Entropy] | None = None,
    ) -> None:
        if inputs.instance(quench, "quench", Quench).sites is not None:
            raise ValueError("LightCone needs an infinite chain; FiniteChain serves a finite one")
        self._options = ConeOptions(damping, stride, tip, real, optimize)
        self._entropies = parse_entropies(entropies)
        super().__init__(quench, steps, observables, truncation, progress)
        self._cone = cone_of(quench, self._recipe, self.truncation, self._options)
        self._health.advice = advice(self._recipe, self.truncation, self._options)
        recipe = self._recipe
        self._meter = Meter(self._observables, self._cone.grid, recipe.dim, recipe.times)
        self._state = self._cone.start(self._meter.windows or [Window(0, 1)])
        if start is not None:
            self._state = started(self._cone, self._state, start)
        self._follow_gradients()
        self._keep(checkpoint, checkpoint_every)

    @property
    def left(self) -> MPS:
        """The left temporal MPS at the cut left of site 0, up to the latest step measured."""
        return self._vector("left", self._state, len(self.result.times) - 1)

    @property
    def right(self) -> MPS:
        """The right temporal MPS at the same cut."""
        return self._vector("right", self._state, len(self.result.times) - 1)

    def _follow_gradients(self) -> None:
        self._sensitivity, self._zeros = None, {}
        if self._cone.grid.sources:
            self._sensitivity = Sensitivity(self._cone, self._state)
            self._zeros = {w: self._sensitivity.zeros(w) for w in self._meter.windows}

    def _advance(self) -> None:
        state = self._cone.advanced(self._state)
        check_generation(self._health, state, len(self._records))
        settled = min(len(readings.settled) for readings in state.readings.values())
        new = self._measured(state, slice(len(self._records), min(settled, self.steps + 1)))
        self._state, self._records = state, self._records + new
        if self._sensitivity is not None:
            self._sensitivity.state = replace(state, sandwiches={})
        if len(self._records) > self.steps:
            state.sandwiches.clear()

    def _measured(self, state: ConeState, steps: slice) -> list[Step]:
        if steps.start >= steps.stop:
            return []
        grid, records = self._cone.grid, []
        read = {
            window: torch.stack(state.readings[window].settled[steps], 1)
            for window in self._meter.windows
        }
        check_readings(self._health, state.readings, grid, steps)
        # A step keeps its gradient even if the loop that asked for it runs under no_grad.
        with torch.set_grad_enabled(bool(self._zeros) or torch.is_grad_enabled()):
            read.update({w: read[w] + zeros[:, steps] for w, zeros in self._zeros.items()})
            values = self._meter.values(read, steps)
            for n, index in enumerate(range(steps.start, steps.stop)):
                now = {name: value[:, n] for name, value in values.items()}
                bond, discarded = state.fronts.bond_dim, state.fronts.discarded
                entropies = self._profiles(state, index)
                records.append(self._step(index, now, bond, discarded, entropies=entropies))
        return records

    def _profiles(self, state: ConeState, step: int) -> dict[str, Tensor]:
        if not self._entropies:
            return {}
        with torch.no_grad():
            pair = self._vector("left", state, step), self._vector("right", state, step)
            found = profiles(self._entropies, *pair)
        reason = "the entropies of a light cone carry no gradient"
        return {name: refuse(s, self._cone.grid.sources, reason) for name, s in found.items()}

    @full_precision
    def _vector(self, side: Side, state: ConeState, step: int) -> MPS:
        grid = self._cone.gauge(state.damping)
        vector = (state.fronts.lefts if side == "left" else state.fronts.rights)[0]
        vector = shortened(vector, grid.idles(0, side), grid.heights[step])
        mps = to_mps(vector, grid, 0, self._recipe.batch is not None)
        reason = "temporal MPS carry no gradient; differentiate the observables"
        *arrays, log_scale = (refuse(a, grid.sources, reason) for a in (*mps.arrays, mps.log_scale))
        return MPS(arrays, log_scale=log_scale)

    def _share_done(self) -> float:
        tip = _USUAL_TIP if self._options.tip is None else self._options.tip
        return self._cone.shape.share_done(self._state.generation, tip)

    def _settings(self) -> dict[str, Any]:
        options = readable(encode(fields_of(self._options), lenient=True))
        return {**super()._settings(), **options, "damping": self._state.damping}

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), **fields_of(self._options)}

    @classmethod
    def _again(cls, run: dict[str, Any], functions: dict[str, Any]) -> dict[str, Any]:
        entropies = parse_entropies(functions.pop("entropies", None))
        if set(entropies) != set(run["entropies"]):
            raise ValueError(
                f"the stored run records the entropies {run['entropies']}, got {list(entropies)}; "
                "a file cannot store functions, so pass the same again as entropies="
            )
        return {**super()._again(run, functions), "entropies": entropies}

    def _snapshot(self) -> dict[str, Any]:
        return {
            "state": replace(self._state, sandwiches={}),
            "gauge": gauge_of(self._cone.grid),
            "entropies": list(self._entropies),
        }

    def _restore(self, run: dict[str, Any], extended: bool) -> None:
        self._cone = cone = replace(self._cone, grid=in_gauge(self._cone.grid, run["gauge"]))
        state, heights = run["state"], cone.grid.heights
        height = max(len(vector.tensors) for vector in state.fronts.rights)
        self._require_steps(bisect_left(heights, height))
        # The generations of the old tip have not covered the new steps, and must not count as
        # their depth: the count goes back to where a longer cone would have grown further.
        while (
            extended and state.generation and heights[cone.shape.reach(state.generation)] > height
        ):
            state = replace(state, generation=state.generation - 1)
        self._state = cone.adopted(state)
        self._follow_gradients()
