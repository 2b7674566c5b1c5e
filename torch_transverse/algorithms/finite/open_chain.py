"""Every site of an open chain at every step, from the boundaries at all of its cuts."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_transverse.algorithms.bath.lead import Lead
from torch_transverse.algorithms.cone.gradient import Sensitivity
from torch_transverse.algorithms.cone.shape import USUAL_TIP, Shape
from torch_transverse.algorithms.cone.state import check_string
from torch_transverse.algorithms.evolution import Observables, beyond_norm, step_record
from torch_transverse.algorithms.finite.strip import Strip, StripState, check_mismatch
from torch_transverse.boundary.boundaries import Boundaries
from torch_transverse.boundary.boundary import Boundary
from torch_transverse.boundary.measurement import Measurement
from torch_transverse.boundary.policy import require_suitable
from torch_transverse.boundary.readout import Window, neighbours, single_sites
from torch_transverse.boundary.strings import long_strings, string_values
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.models.observables import Observable
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.recipe import Recipe
from torch_transverse.runtime.solver import Reading

_SPARE = 2  # times the usual tip: how far beyond the light cone a gradient is followed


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
        shifts = range(cast(int, recipe.chain.sites) - max(site + width for site, width in own) + 1)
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
    sensitivity: Sensitivity | None = None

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
        if self.sensitivity is not None:
            self.sensitivity.follow(state.boundaries, _SPARE * USUAL_TIP)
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
        if self.sensitivity is not None:
            read |= {
                window: read[window] + zeros for window, zeros in self.sensitivity.zeros.items()
            }
        values = {name: profile.values(read) for name, profile in self.profiles.items()}
        faults = check_mismatch(0, mismatch)
        if state.strings:
            faults += check_string(1, state.boundaries.dropped[0])
        values |= state.strings
        for name, profile in self.profiles.items():
            faults += beyond_norm(0, name, values[name], profile.norm)
        discarded, records = state.boundaries.discarded, []
        for index in range(self.steps + 1):
            now = {name: values[name][:, index] for name in self.observables}
            records.append(step_record(self.recipe, index, now, state.bond, discarded))
        return Reading(records, faults)


def open_chain(
    recipe: Recipe,
    truncation: Truncation,
    observables: Observables,
    leads: tuple[Lead | None, Lead | None],
) -> OpenChain:
    """The solver, once the columns are known to fit."""
    grid, sites = recipe.folded(), range(cast(int, recipe.chain.sites))
    edge = Boundary.edge(grid, grid.height)
    left, right = (lead.boundary(grid) if lead else edge for lead in leads)
    require_suitable(truncation, replace(grid, sites=len(sites)))
    grid.require_room()
    if grid.sources and truncation.method == "rtm":
        raise ValueError(
            "gradients need truncation.method='auto' or 'rdm'; or run under torch.no_grad()"
        )
    strings = long_strings(observables, grid)
    profiles = {
        k: Profile.of(k, o, grid, recipe) for k, o in observables.items() if k not in strings
    }
    read = [w for profile in profiles.values() for at in profile.windows for w in at.values()]
    windows = list(dict.fromkeys(neighbours(sites) + [w for w in read if w.width > 2]))
    known = Boundaries({0: left}, {len(sites): right}, {0: grid.zeros()})
    solver = OpenChain(
        recipe, grid, truncation, sites, windows, known, profiles=profiles, observables=observables
    )
    if not grid.sources:
        return solver
    return replace(
        solver,
        sensitivity=Sensitivity(solver._policy, Shape.of(recipe), list(dict.fromkeys(read)), sites),
    )
