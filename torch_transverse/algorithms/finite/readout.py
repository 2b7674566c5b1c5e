"""Density matrices along a strip, and how well its overlapping windows agree."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.readout import Window, densities
from torch_transverse.algorithms.finite.strip import Strip
from torch_transverse.algorithms.health import Health
from torch_transverse.networks.recipe import Recipe

_LIMIT = 3e-3  # of the mismatch; errors are mostly within a factor of three of it


def neighbours(sites: range) -> list[Window]:
    """Every pair of neighbours, or the only site. Two columns read a site better than one does."""
    return [Window(x, 2) for x in sites[:-1]] or [Window(sites.start, 1)]


@torch.no_grad()
def read(strip: Strip, window: Window, steps: range) -> Tensor:
    """The components [batch, step, n] of a window's density matrix."""
    sandwich = strip.sandwich(*window)
    return densities(sandwich, (sandwich.left, sandwich.right), strip.grid, window, steps)


def single_sites(readings: Sequence[Tensor], trace: Tensor) -> tuple[Tensor, Tensor]:
    """Each site's components [batch, step, site, n] from those of `neighbours`, and the mismatch.

    An inner site is read twice, through different vectors. The mismatch [batch, step] bounds the
    difference between the two readings, for any site and any operator of norm 1.

    Args:
        trace: The covector [n] of the identity on one site.
    """
    pairs = torch.stack(list(readings), 2)
    if pairs.shape[3] == len(trace):
        return pairs, torch.zeros_like(pairs[:, :, 0, 0])
    pairs = pairs.unflatten(3, (len(trace), -1))
    firsts, seconds = pairs @ trace, trace @ pairs
    one = torch.cat([firsts, seconds[:, :, -1:]], 2)
    other = torch.cat([firsts[:, :, :1], seconds], 2)
    return (one + other) / 2, distance(one, other).amax(2)


def distance(a: Tensor, b: Tensor) -> Tensor:
    """A bound on the trace norm of a - b, from the components [..., n]; it is tight for qubits."""
    return torch.linalg.vector_norm(a - b, dim=-1) * a.shape[-1] ** 0.25


def check_mismatch(health: Health, mismatch: Tensor, first: int, recipe: Recipe) -> None:
    """Fail the first step whose mismatch [batch, step] is too large; `first` is that of entry 0."""
    symptom = "two readings of one site differ by {}"
    health.advice = "Raise max_bond." + recipe.unitarity_advice
    for index, sizes in enumerate(mismatch.unbind(1), first):
        health.check(index, sizes, _LIMIT, symptom)
