"""The search for a ground state: several starts, of which the lowest is refined."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_transverse.algorithms.equilibrium.cooling import (
    FIRST_BOND,
    FIRST_STEP,
    Approximation,
    Cooler,
    distance,
    limits_for,
    refined,
)
from torch_transverse.algorithms.tebd.state import InfiniteMPS
from torch_transverse.boundary.truncation import Truncation

_STRETCH = 2.0  # of imaginary time between two looks at the state, in the units of `Cooler`
_LOOKS, _FIRST_LOOKS = 40, 20  # at most, for one bond and step; and to choose among the starts
_SLOWEST = 0.98  # a ratio of two changes, beyond which their sum is taken to be that of this one
_DISTINCT = 0.03  # a distance between two states that no unfinished relaxation explains
_BASES = 2


def ground(
    cooler: Cooler, cell: int, tol: float, max_bond: int
) -> tuple[Approximation, bool, bool]:
    """The state, whether the bond limits it, and whether it is one of several."""
    rough = limits_for(min(FIRST_BOND, max_bond), tol)
    starts = _relaxed(
        cooler, _DISTINCT / 10, _starts(cooler, cell), FIRST_STEP, rough, _FIRST_LOOKS, 2
    )
    energies = cooler.energy_of(starts.densities)
    lowest = int(energies.argmin())
    solve = partial(_solved, cooler, _member(starts.mps, lowest))
    best, limited = refined(solve, tol, max_bond)
    if limited:
        return best, True, False
    shifted = best.densities.roll(len(cooler.terms), 1)
    if distance(best.densities, shifted) > _DISTINCT + 2 * best.error:
        return best, False, True
    apart = distance(starts.densities, starts.densities[lowest]) > _DISTINCT
    if not apart.any():
        return best, False, False
    index = int(energies.masked_fill(~apart, torch.inf).argmin())
    other, _ = refined(partial(_solved, cooler, _member(starts.mps, index)), tol, max_bond)
    gap = float(cooler.energy_of(other.densities) - cooler.energy_of(best.densities)) / cooler.scale
    doubt = best.error + other.error
    distinct = bool(distance(other.densities, best.densities) > _DISTINCT + doubt)
    return other if gap < -doubt else best, False, distinct and abs(gap) <= doubt


def _solved(
    cooler: Cooler,
    start: InfiniteMPS,
    before: Approximation | None,
    dt: float,
    limits: Truncation,
    tol: float,
) -> Approximation:
    looks = max(4, round(_LOOKS * dt / FIRST_STEP))
    return _relaxed(cooler, tol, before.mps if before else start, dt, limits, looks, 4)


def _relaxed(
    cooler: Cooler,
    tol: float,
    mps: InfiniteMPS,
    dt: float,
    limits: Truncation,
    looks: int,
    order: int,
) -> Approximation:
    """Cool until the changes to come, taken as a geometric series, add up to less than `tol`."""
    densities, change, error = cooler.densities(mps), math.inf, math.inf
    rounding = torch.finfo(densities.dtype).eps ** 0.75
    for look in range(looks):
        mps = cooler.cooled(mps, dt, round(_STRETCH / dt), limits, order)
        before, densities, earlier = densities, cooler.densities(mps), change
        change = float(distance(before, densities).max())
        error = change / (1 - min(change / earlier, _SLOWEST)) if change > rounding else change
        if error <= max(tol, rounding) and (look > 1 or change <= rounding):
            break
    return Approximation(mps, densities, error)


def _starts(cooler: Cooler, cell: int) -> InfiniteMPS:
    """Product states from random bases. Orthogonal states fall into different broken symmetries."""
    rng, dim = np.random.default_rng(0), cooler.dim
    noise = rng.normal(size=(_BASES, cell, dim, dim, 2)) @ [1, 1j]
    noise[0] = noise[0, :1] + noise[0] / 4  # nearly uniform, which leaves no domain walls
    vectors: Tensor = cooler.terms[0].new_tensor(np.linalg.qr(noise)[0])
    return cooler.product(vectors.permute(1, 0, 3, 2).flatten(1, 2).unbind())


def _member(mps: InfiniteMPS, index: int) -> InfiniteMPS:
    part = slice(index, index + 1)
    tensors, schmidt = (tuple(array[part] for array in cell) for cell in mps[:2])
    return InfiniteMPS(tensors, schmidt, mps.discarded[part], mps.drift[part])
