"""Observables of an open chain: the solver, and the `FiniteChain` iterator."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.cone.state import check_string
from torch_transverse.algorithms.evolution import Evolution, Observables, beyond_norm, step_record
from torch_transverse.algorithms.finite.strip import Strip, StripState, check_mismatch
from torch_transverse.boundary.measurement import Measurement
from torch_transverse.boundary.policy import require_suitable
from torch_transverse.boundary.readout import Window, neighbours, single_sites
from torch_transverse.boundary.strings import long_strings, string_values
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.linalg.autograd import refuse
from torch_transverse.models.observables import Observable
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.quench import Quench
from torch_transverse.networks.recipe import Recipe
from torch_transverse.results.files import PathLike
from torch_transverse.runtime.checkpoint import EVERY
from torch_transverse.runtime.solver import Reading, Solver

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
        checkpoint: A new file in which the run keeps itself, for `resume`.
        checkpoint_every: The seconds between two writes of it.

    Raises:
        ValueError: If the chain is infinite, or the method needs a mirror symmetry.
        FileExistsError: If `checkpoint` exists.

    Example:
        >>> quench = tt.Quench(tt.Ising(J=1, g=0), "up", 0.1, sites=3)
        >>> last = tt.FiniteChain(quench, 5, "Z").run().values["Z"][-1]
        >>> [round(z, 4) for z in last.real.tolist()]  # cos 2Jt for each neighbour
        [0.5403, 0.2919, 0.5403]
    """

    _KIND = "FiniteChain"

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
    ) -> None:
        if inputs.instance(quench, "quench", Quench).sites is None:
            raise ValueError(
                "FiniteChain needs a Quench with sites=...; LightCone serves an infinite chain"
            )
        super().__init__(
            quench, steps, observables, truncation, progress, checkpoint, checkpoint_every
        )

    def _new_solver(self, recipe: Recipe, observables: Observables) -> Solver:
        grid = recipe.folded()
        require_suitable(self.truncation, grid)
        grid.require_room()
        strings = long_strings(observables, grid)
        profiles = {
            k: Profile.of(k, o, grid, recipe) for k, o in observables.items() if k not in strings
        }
        wide = [
            w for p in profiles.values() for at in p.windows for w in at.values() if w.width > 2
        ]
        sites = range(grid.cell)
        windows = list(dict.fromkeys(neighbours(sites) + wide))
        return OpenChain(
            recipe,
            grid,
            self.truncation,
            sites,
            windows,
            profiles=profiles,
            observables=observables,
        )


class Profile(NamedTuple):
    """One observable at each of its positions; the terms of the energy fill the whole chain.

    Attributes:
        windows: For each position, where the windows of `measurement` have moved to.
        norm: A bound [batch] of its values.
    """

    measurement: Measurement
    windows: list[dict[Window, Window]]
    norm: Tensor
    is_energy: bool

    @classmethod
    def of(cls, name: str, observable: Observable, grid: Grid, recipe: Recipe) -> "Profile":
        measurement = Measurement({name: observable}, grid, recipe)
        own = measurement.windows
        shifts = range(grid.cell - max(site + width for site, width in own) + 1)
        windows = [{w: Window(w.site + shift, w.width) for w in own} for shift in shifts]
        times = recipe.times if observable.driven else recipe.times[:1]
        norm = torch.stack([observable.bounds(time) for time in times]).amax(0)
        return cls(measurement, windows, norm, observable.is_energy)

    def values(self, densities: dict[Window, Tensor]) -> Tensor:
        """[batch, step, position]; the energy has no position."""
        moved = ({own: densities[w] for own, w in at.items()} for at in self.windows)
        values = [v for read in moved for v in self.measurement.values(read, slice(None)).values()]
        return values[0] if self.is_energy else torch.stack(values, 2)


@dataclass(frozen=True, eq=False)
class OpenChain(Strip):
    """A strip from edge to edge, all of whose steps are read at its end."""

    profiles: dict[str, Profile] = field(default_factory=dict)
    observables: Observables = field(default_factory=dict)  # those with no profile are long strings

    def advance(self, state: StripState) -> StripState:
        state = super().advance(state)
        if not self.status(state).finished:
            return state
        strings, dropped = {}, dict(state.boundaries.dropped)
        for name in self.observables.keys() - self.profiles.keys():
            string = self.observables[name]
            starts = self.sites[: len(self.sites) + 1 - string.terms()[0].width(self.recipe.dim)]
            strings[name], lost = string_values(
                string, self._policy, state.boundaries, range(self.steps + 1), starts
            )
            dropped[0] = dropped[0].maximum(lost)
        served = replace(state.boundaries, lefts={}, rights={}, dropped=dropped)
        return replace(state, boundaries=served, strings=strings)

    @torch.enable_grad()  # whether there is a gradient was settled when the run was made
    def read(self, state: StripState, known: int) -> Reading:
        if not self.status(state).finished:
            return Reading()
        sites, mismatch = single_sites(
            [state.densities[w] for w in neighbours(self.sites)], self.grid
        )
        read = state.densities | {Window(x, 1): sites[:, :, x] for x in self.sites}
        read = {w: refuse(rho, self.grid.sources, _NO_GRADIENT) for w, rho in read.items()}
        values = {name: profile.values(read) for name, profile in self.profiles.items()}
        faults = check_mismatch(0, mismatch)
        if state.strings:
            faults += check_string(1, state.boundaries.dropped[0])
        values |= {k: refuse(v, self.grid.sources, _NO_GRADIENT) for k, v in state.strings.items()}
        for name, profile in self.profiles.items():
            faults += beyond_norm(0, name, values[name], profile.norm)
        discarded, records = state.boundaries.discarded, []
        for index in range(self.steps + 1):
            now = {name: values[name][:, index] for name in self.observables}
            records.append(step_record(self.recipe, index, now, state.bond, discarded))
        return Reading(records, faults)
