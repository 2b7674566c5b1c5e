"""The error of truncation and of the cone's width, from light cones at rising bonds."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.light_cone import LightCone
from torch_transverse.algorithms.converge.estimate import Estimate, envelope
from torch_transverse.algorithms.converge.ladder import (
    FIRST_BOND,
    OUT_OF_TIME,
    PRECISION,
    ROUNDING,
    SAFETY,
    Goal,
)
from torch_transverse.algorithms.progress import progress_bar
from torch_transverse.models.observables import Observable
from torch_transverse.models.step import reading_times
from torch_transverse.networks.quench import Quench
from torch_transverse.truncation.settings import Truncation


def climb(
    quench: Quench, steps: int, observables: Any, goal: Goal, first: int = FIRST_BOND
) -> Estimate:
    """Raise the bond from `first` on, until the goal is met or something stands in the way."""
    best: Estimate | None = None
    bonds: list[int] = []
    for bond in goal.bonds(first):
        cone = LightCone(quench, steps, observables, Truncation(bond), False)
        obstacle = goal.bond_limit
        try:
            _run(cone, goal if bonds else goal.hurried(1 / 3))
        except (ArithmeticError, MemoryError, torch.OutOfMemoryError) as error:
            if best is None and not cone._records:
                raise
            obstacle = f"the run at bond {bond} stopped: {str(error).partition('. ')[0]}"
            hopeless = not isinstance(error, ArithmeticError)
        else:
            hopeless = len(cone._records) > steps and not cone._state.full
            if hopeless:
                obstacle = cone._health.reason or PRECISION
            elif cone._health.reason:
                obstacle = f"{cone._health.reason}, and {obstacle}"
        if goal.seconds_left <= 0:
            hopeless, obstacle = True, OUT_OF_TIME
        if cone._records:
            bonds.append(bond)
            best = _estimate(cone, best).over(best)
        assert best is not None
        best = replace(best, settings={**best.settings, "bonds": bonds}, obstacle=obstacle)
        if hopeless or best.within(goal.tol) > steps:
            break
    assert best is not None
    return best


def norms(observable: Observable, quench: Quench, count: int) -> Tensor:
    """A bound [..., step] on the norm of an observable, at the first `count` steps."""
    moments = reading_times(count - 1 if observable.driven else 0, quench.dt)
    bounds = torch.stack([observable.bounds(time) for time in moments], -1).expand(-1, count)
    return bounds[0] if quench.batch is None else bounds


def _run(cone: LightCone, goal: Goal) -> None:
    """Work on a cone until it ends or the time is up, without announcing its health."""
    label = f"converge, dt={cone.quench.dt:g}, bond {cone.truncation.max_bond}"
    with progress_bar(goal.progress, label, 1.0) as bar:
        while len(cone._records) <= cone.steps:
            if cone._records and goal.seconds_left <= 0:
                return
            cone._work()
            if not bar.disable:
                bar.update(cone._share_shown() - bar.n)


def _estimate(cone: LightCone, coarser: Estimate | None) -> Estimate:
    """The steps that a cone has measured, with bars from the run at the bond before."""
    run, count = Estimate(cone._records, {}, cone._settings()), len(cone._records)
    readings = cone._state.readings.values()
    changes = torch.stack([torch.stack(r.changes[:count], -1) for r in readings]).amax(0)
    discarded = torch.stack([step.discarded_weight for step in run.steps], -1)
    changes, precision = changes.reshape(discarded.shape), torch.finfo(changes.dtype).eps
    errors, long_range = {}, cone._cone.patience.long_range
    for name, observable in cone._observables.items():
        norm = norms(observable, cone.quench, count)
        if cone._state.full:
            size = SAFETY * run.distance(coarser, name) + _still_to_come(changes, long_range) * norm
        else:  # only the cutoff has acted, on the weights of a normalised vector
            size = (discarded.sqrt() + changes.maximum(_still_to_come(changes, long_range))) * norm
        size[..., 0] = 0  # the initial state
        errors[name] = envelope(size) + precision**ROUNDING * norm
        if cone._health.first_bad is not None:
            errors[name][..., cone._health.first_bad :] = torch.inf
    return replace(run, errors=errors)


def _still_to_come(changes: Tensor, long_range: bool) -> Tensor:
    """How far further columns would move a reading that the last one moved by `changes`.

    They fall faster than exponentially, so the smaller the change, the smaller the share left.
    With couplings of long range they fall geometrically, here taken to be by 0.9 a column.
    """
    return 9 * changes if long_range else changes * (250 * changes).clamp(0.03, 0.5)
