"""The error of truncation and of the cone's width, from light cones at rising bonds."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.light_cone import LightCone
from torch_transverse.algorithms.cone.settling import FALLING
from torch_transverse.algorithms.converge.estimate import (
    PRECISION,
    ROUNDING,
    SAFETY,
    Estimate,
    envelope,
)
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.models.observables import Observable
from torch_transverse.models.step import reading_times
from torch_transverse.networks.quench import Quench
from torch_transverse.runtime.ladder import FIRST_BOND, Goal, Verdict, climb

_FIRST_SHARE = 1 / 3  # of the time: a first run has no bars without a second, larger one
# What further columns add to a change c of a reading is c × slope × c, within these shares of c.
_SLOPE, _LEAST_SHARE, _MOST_SHARE = 250, 0.03, 0.5


def over_bonds(
    quench: Quench, steps: int, observables: Any, goal: Goal, first: int = FIRST_BOND
) -> Estimate:
    """The best estimate on the ladder of bonds from `first` on."""
    best, bonds, obstacle = climb(
        goal,
        lambda bond: LightCone(quench, steps, observables, Truncation(bond), False),
        partial(_verdict, goal.tol),
        f"converge, dt={quench.dt:g}",
        first,
        _FIRST_SHARE,
    )
    return replace(best, settings={**best.settings, "bonds": bonds}, obstacle=obstacle)


def norms(observable: Observable, quench: Quench, count: int) -> Tensor:
    """A bound [..., step] on the norm of an observable, at the first `count` steps."""
    moments = reading_times(count - 1 if observable.driven else 0, quench.dt)
    bounds = torch.stack([observable.bounds(time) for time in moments], -1).expand(-1, count)
    return bounds[0] if quench.batch is None else bounds


def _verdict(tol: float, cone: LightCone, coarser: Estimate | None) -> Verdict[Estimate]:
    state, _, fault = cone._position
    best = _estimate(cone, coarser).over(coarser)
    roomy = cone._status.finished and not state.boundaries.full
    return Verdict(
        best, best.within(tol) > cone.steps, fault.reason if fault else PRECISION * roomy, roomy
    )


def _estimate(cone: LightCone, coarser: Estimate | None) -> Estimate:
    """The steps that a cone has measured, with bars from the run at the bond before."""
    run, count = Estimate(cone._records, {}, cone._settings()), len(cone._records)
    state, _, fault = cone._position
    readings = state.readings.values()
    changes = torch.stack([torch.stack(r.changes[:count], -1) for r in readings]).amax(0)
    discarded = torch.stack([step.discarded_weight for step in run.steps], -1)
    changes, precision = changes.reshape(discarded.shape), torch.finfo(changes.dtype).eps
    errors, long_range = {}, bool(cone._solver.recipe.mpo_rows)
    for name, observable in cone._solver.observables.items():
        norm = norms(observable, cone.quench, count)
        if state.boundaries.full:
            size = SAFETY * run.distance(coarser, name) + _still_to_come(changes, long_range) * norm
        else:  # only the cutoff has acted, on the weights of a normalised vector
            size = (discarded.sqrt() + changes.maximum(_still_to_come(changes, long_range))) * norm
        size[..., 0] = 0  # the initial state
        errors[name] = envelope(size) + precision**ROUNDING * norm
        if fault is not None:
            errors[name][..., fault.step :] = torch.inf
    return replace(run, errors=errors)


def _still_to_come(changes: Tensor, long_range: bool) -> Tensor:
    """How far further columns would move a reading that the last one moved by `changes`.

    They fall faster than exponentially, so the smaller the change, the smaller the share left.
    With couplings of long range they fall geometrically, here taken to be as slowly as counts.
    """
    if long_range:
        return changes * FALLING / (1 - FALLING)
    return changes * (_SLOPE * changes).clamp(_LEAST_SHARE, _MOST_SHARE)
