"""The `FiniteChain` iterator."""

from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.cone.meter import Meter
from torch_transverse.algorithms.cone.readout import Window
from torch_transverse.algorithms.evolution import Evolution
from torch_transverse.algorithms.finite.readout import (
    check_mismatch,
    neighbours,
    read,
    single_sites,
)
from torch_transverse.algorithms.finite.strip import Strip, strip_rates
from torch_transverse.algorithms.fronts import require_suitable
from torch_transverse.algorithms.results import Step
from torch_transverse.linalg.autograd import refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.networks.quench import Quench
from torch_transverse.truncation.settings import Truncation

_READING = 0.3  # the cost of a reading, in columns
_NO_GRADIENT = (
    "FiniteChain gives no gradient with respect to the quench; LightCone does on an infinite "
    "chain, and finite_amplitude on a finite one"
)


class FiniteChain(Evolution):
    """Observables of an open chain, on every site and at every step.

    The work runs along the chain, one column at a time, so all steps are ready together at the
    end. After an interrupt, `run()` goes on from the column that was under way.

    Args:
        quench: The problem; it must have `sites`.
        steps: The number of steps.
        observables: A name, a list of names, or a dict from names to matrices. One on k sites is
            measured from each of the first `sites` - k + 1 sites on. "energy" is the mean per site.
        truncation: The limits and the method. "rdm" makes one pass from each edge. "rtm" adds two
            passes against the stored partners; "auto" adds them, damped, if the bond has filled up.
        progress: Whether to show a bar. None shows one in terminals and notebooks only.
    """

    @full_precision
    def __init__(
        self,
        quench: Quench,
        steps: int,
        observables: Any = None,
        truncation: Truncation | None = None,
        progress: bool | None = None,
    ) -> None:
        length = inputs.instance(quench, "quench", Quench).sites
        if length is None:
            raise ValueError(
                "FiniteChain needs a Quench with sites=...; LightCone serves an infinite chain"
            )
        super().__init__(quench, steps, observables, truncation, progress)
        grid = self._recipe.folded()
        require_suitable(self.truncation, grid, operator=False)
        grid.require_room()
        rates = strip_rates(self._recipe, grid)
        self._strip = Strip(grid, range(length), self.truncation, rates)
        self._differentiable = torch.is_grad_enabled()
        times = self._recipe.times
        self._meters, self._shifts, self._bounds = {}, {}, {}
        for name, observable in self._observables.items():
            self._meters[name] = meter = Meter({name: observable}, grid, self._recipe.dim, times)
            room = length - max(window.site + window.width for window in meter.windows)
            self._shifts[name] = range(room + 1)  # the terms of the energy fill the whole chain
            moments = times if observable.driven else times[:1]
            self._bounds[name] = torch.stack([observable.bounds(t) for t in moments]).amax(0)
        wide = [
            Window(window.site + shift, window.width)
            for name, meter in self._meters.items()
            for window in meter.windows
            for shift in self._shifts[name]
            if window.width > 2
        ]
        self._windows = list(dict.fromkeys(neighbours(range(length)) + wide))
        self._readings: dict[Window, Tensor] = {}

    def _advance(self) -> None:
        if self._strip.work_left:
            self._strip.advance()
        elif len(self._readings) < len(self._windows):
            window = self._windows[len(self._readings)]
            self._readings[window] = read(self._strip, window, range(self.steps + 1))
        else:
            with torch.set_grad_enabled(self._differentiable):
                self._records = self._measured()
            self._strip.forget()

    def _measured(self) -> list[Step]:
        strip, grid = self._strip, self._strip.grid
        pairs = [self._readings[window] for window in neighbours(strip.sites)]
        sites, mismatch = single_sites(pairs, grid.tops[0][0])
        check_mismatch(self._health, mismatch, 0, self._recipe)
        readings = self._readings | {Window(x, 1): sites[:, :, x] for x in strip.sites}
        readings = {w: refuse(rho, grid.sources, _NO_GRADIENT) for w, rho in readings.items()}
        values = {name: self._profile(name, readings) for name in self._meters}
        records, bond, discarded = [], strip.bond_dim, strip.discarded
        for index in range(self.steps + 1):
            now = {name: value[:, index] for name, value in values.items()}
            self._check_bounds(index, now, self._bounds)
            records.append(self._step(index, now, bond, discarded))
        return records

    def _profile(self, name: str, readings: dict[Window, Tensor]) -> Tensor:
        """The values [batch, step, position] of an observable; the energy has no position."""
        meter, values = self._meters[name], []
        for shift in self._shifts[name]:
            moved = {w: readings[Window(w.site + shift, w.width)] for w in meter.windows}
            values.append(meter.values(moved, slice(None))[name])
        return values[0] if self._observables[name].is_energy else torch.stack(values, 2)

    def _share_done(self) -> float:
        done = self._strip.work - self._strip.work_left + _READING * len(self._readings)
        return done / (self._strip.work + _READING * len(self._windows))
