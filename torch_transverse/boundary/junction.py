"""The kernel on a graph, where a site has any number of neighbours.

    m₁ ╲            ╱ m₃        A message is the boundary of all that lies behind an edge. The two
        u ──────── v            on the edge (u, v) are made anew from those that reach u and v by
    m₂ ╱                        their other edges, in one sweep down the time axis.

An environment has an axis for the bond of each such message, and one for each site.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.boundary.boundary import Boundary
from torch_transverse.boundary.compression import Compressed, Cut, spectra
from torch_transverse.boundary.truncation import Truncation, uses_subspace
from torch_transverse.linalg.leading import Limits, leading
from torch_transverse.linalg.subspace import sample_size
from torch_transverse.machine import memory

_WORKING = 4  # copies of the largest environment, beside those that are held
_ROUNDING = 8  # times the precision: the share of a spectrum that is noise


class Event(NamedTuple):
    """A matrix [batch, old, new] on a site; or on the `bond` of one message, and the site."""

    matrix: Tensor
    bond: int | None = None


class Star(NamedTuple):
    """A site with all but one of its messages, from the state `bottom` [batch, n] up.

    Attributes:
        stretches: What happens to it before each gate of the open edge, and after the last.
        halves: Its half [batch, in, leg, out] of each of those gates.
        messages: How many it has.
    """

    bottom: Tensor
    stretches: list[list[Event]]
    halves: list[Tensor]
    messages: int

    @property
    def start(self) -> Tensor:
        return self.bottom.view(len(self.bottom), *[1] * self.messages, -1)


def renewed(
    stars: Sequence[Star], metrics: Sequence[Tensor], trace: Tensor, truncation: Truncation
) -> Compressed:
    """The messages from the two stars of an edge, cut by their RTM. One star stands for two alike.

    With metrics of ones, one star is its own partner, which makes that its RDM.
    """
    pasts = _pasts(stars[0], stars[-1], metrics, len(metrics))
    carries = [
        trace.expand(len(star.bottom), -1).view(star.start.shape)[..., None] for star in stars
    ]
    tensors: list[list[Tensor]] = [[] for _ in stars]
    cutoff = truncation.cutoff
    cutoff = _ROUNDING * torch.finfo(trace.dtype).eps if cutoff is None else cutoff
    samples, cuts = sample_size(truncation.max_bond) if uses_subspace(truncation) else None, []
    for t in reversed(range(len(metrics))):
        past, blocks = pasts.pop(), []
        for star, carry in zip(stars, carries):
            half = star.halves[t].flatten(1, 2)[:, None]
            block = half @ carry.flatten(1, -3) if star.messages else half @ carry[:, None]
            blocks.append(block.view(*carry.shape[:-1], -1))
        flat = [block.flatten(1, -2) for block in blocks]
        if t:
            past = past.view(len(past), flat[0].shape[1], -1)
            limits = Limits(min(truncation.max_bond, *past.shape[1:]), cutoff or None, True)
            rows, flat, weights, order = leading(past, flat, 1, samples, limits, False)
            cuts.append(Cut([], [], weights, order))
        for side, star in enumerate(stars):
            future, carry = (
                carries[side].shape[-1],
                flat[side].reshape(*blocks[side].shape[:-1], -1),
            )
            for event in reversed(star.stretches[t]):
                carry = _applied(carry, Event(event.matrix.mT, event.bond), 1, star.messages)
            carries[side] = _unit(carry)
            tensor = rows[side] if t else star.bottom[:, None] @ carries[side].flatten(1, -2)
            tensors[side].insert(0, tensor.reshape(*tensor.shape[:2], -1, future))
    zeros = trace.new_zeros(len(stars[0].bottom))
    return Compressed([Boundary(made, zeros) for made in tensors], *spectra(cuts[::-1], zeros))


def site_components(star: Star) -> Tensor:
    """[batch, n] at the top of a site that has all its messages, up to a factor."""
    past = star.start
    for event in star.stretches[0]:
        past = _unit(_applied(past, event, 1, star.messages))
    return past.flatten(1)


def pair_components(first: Star, second: Star, metrics: Sequence[Tensor]) -> Tensor:
    """The same [batch, n²] of the two sites of an edge."""
    return _pasts(first, second, metrics, len(metrics) + 1, keep=False)[-1].flatten(1)


def entries(star: Star) -> int:
    """The most that its axes of an environment hold."""
    size, bonds = star.bottom.shape[1], [1] * star.messages
    for matrix, bond in (event for stretch in star.stretches for event in stretch):
        if bond is not None:
            bonds[bond] = max(bonds[bond], matrix.shape[2] // size)
    return size * math.prod(bonds)


def _pasts(
    first: Star, second: Star, metrics: Sequence[Tensor], count: int, keep: bool = True
) -> list[Tensor]:
    """The environment after each of the first `count` stretches."""
    size = entries(first) * entries(second) * (count * keep + _WORKING)
    degrees = f"an edge between sites of degree {first.messages + 1} and {second.messages + 1}"
    memory.require(size, first.bottom, degrees, "lower max_bond", "take fewer steps")
    both = first.bottom[:, :, None] * second.bottom[:, None]
    past, middle = both.view(*first.start.shape, *second.start.shape[1:]), first.messages + 2
    pasts: list[Tensor] = []
    for t in range(count):
        if t:
            left, right = (
                first.halves[t - 1] * metrics[t - 1][:, None, :, None],
                second.halves[t - 1],
            )
            gate = torch.einsum("bilo,bjlp->bijop", left, right).flatten(3).flatten(1, 2)
            past = _on_axes(past, gate, middle - 1, past.ndim - 1)
        for event in first.stretches[t]:
            past = _applied(past, event, 1, first.messages)
        for event in second.stretches[t]:
            past = _applied(past, event, middle, second.messages)
        past = _unit(past)
        pasts[-1 if not keep else len(pasts) :] = [past.contiguous()]
    return pasts


def _applied(array: Tensor, event: Event, first: int, messages: int) -> Tensor:
    """On a star whose axes begin at `first`."""
    if event.bond is not None:
        return _on_axes(array, event.matrix, first + event.bond, first + messages)
    moved = array.movedim(first + messages, -1)
    product = moved.reshape(len(array), -1, moved.shape[-1]) @ event.matrix
    return product.view(moved.shape).movedim(-1, first + messages)


def _on_axes(array: Tensor, matrix: Tensor, first: int, second: int) -> Tensor:
    """A matrix on two axes together, of which the second keeps its size."""
    moved = array.movedim((first, second), (-2, -1))
    product = moved.reshape(len(array), -1, matrix.shape[1]) @ matrix
    return product.view(*moved.shape[:-2], -1, moved.shape[-1]).movedim((-2, -1), (first, second))


def _unit(array: Tensor) -> Tensor:
    return array / vector_norm(array, dim=tuple(range(1, array.ndim)), keepdim=True)
