"""The unperturbed left and right vectors of an infinite chain, fit for any partner."""

import math
from collections.abc import Iterator
from itertools import count

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.algorithms.finite.strip import spacing_for
from torch_transverse.algorithms.fronts import Fronts, compress_cut
from torch_transverse.algorithms.power.ends import log_overlap
from torch_transverse.networks.column import Vector
from torch_transverse.networks.grid import Grid
from torch_transverse.truncation.settings import Truncation

_STALL_DEPTH = 6  # from here on, a change that has stopped falling is the truncation's noise
_DEEPEST = 200


def generations(grid: Grid, shape: Shape, truncation: Truncation) -> Iterator[Fronts]:
    """The generations of a cone, until two more columns leave its vectors as they are.

    The cone of `LightCone` waits for the density matrix, which at infinite temperature never moves.
    This one waits for the vectors themselves, and `truncation` must be by the RDM.
    """
    history, changes = [Fronts.empty(grid)], [math.inf] * 2
    for generation in count(1):
        fronts, height = history[-1], grid.heights[shape.reach(generation)]
        pairs = []
        for cut in fronts.next_cuts:
            sandwich = fronts.sandwich(grid, (cut - 1) % grid.cell, 2, height)
            spacing_for(sandwich.columns, fronts.bond_dim)
            with torch.no_grad():
                pairs.append(compress_cut(sandwich, grid, cut, truncation))
        history = [*history[-2:], fronts.renewed(pairs)]
        yield history[-1]
        depth = generation - shape.passing(shape.steps)
        if not grid.height:
            return
        if depth >= 2:
            changes.append(_change(history[0], history[-1]))
            rounding = 4 * grid.height * torch.finfo(fronts.discarded.dtype).eps
            settled = changes[-1] <= max(rounding, float(history[-1].discarded.min()))
            stalled = depth >= _STALL_DEPTH and not changes[-1] < 0.9 * changes[-3]
            if settled or stalled or depth >= _DEEPEST:
                return


def _change(old: Fronts, new: Fronts) -> float:
    """The largest infidelity between the old and the new vectors at the new ones' fresh cuts."""
    sides = ((old.lefts, new.lefts), (old.rights, new.rights))
    pairs = [(before[cut], after[cut]) for before, after in sides for cut in new.fresh]
    losses = [_log_inner(a, a) + _log_inner(b, b) - 2 * _log_inner(a, b) for a, b in pairs]
    return float(torch.stack(losses).max())


def _log_inner(a: Vector, b: Vector) -> Tensor:
    return log_overlap(a.tensors, b.tensors).real
