"""Which terms of a Hamiltonian commute, and so can share a row of gates."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_transverse.linalg.subspace import probes
from torch_transverse.models.arrays import of_order_one
from torch_transverse.models.chain import Chain

_ROUNDING = 16  # in eps: room for the few sums and products behind a partial trace or a commutator


@torch.no_grad()
def colours(bonds: Sequence[Tensor], dim: int, chain: Chain, given: Sequence[Tensor] = ()) -> int:
    """The least p such that terms commute if their distance is a multiple of p.

    Args:
        bonds: The term [batch, d^k, d^k] that starts at each site of a cell.
        given: What they were computed from, if that is larger and so sets their rounding.
    """
    width, count = round(math.log(bonds[0].shape[1], dim)), len(bonds)
    terms = [_scaled(bond, whole) for bond, whole in zip(bonds, given or bonds)]
    last = math.inf if chain.sites is None or chain.edges else chain.sites - width

    def clash(distance: int) -> bool:
        pairs = [(terms[x], terms[(x + distance) % count]) for x in range(count)]
        pairs = [pair for x, pair in enumerate(pairs) if x + distance <= last]
        return not all(_commute(*pair, dim**distance) for pair in pairs)

    clashes = [distance for distance in range(1, width) if clash(distance)]
    return next(p for p in range(1, width + 1) if all(distance % p for distance in clashes))


@torch.no_grad()
def commutes_with_all(fields: Sequence[Tensor], bonds: Sequence[Tensor], dim: int) -> bool:
    """Whether some one-site terms commute with each of the `bonds`, on any of its sites."""
    width = round(math.log(bonds[0].shape[1], dim))
    field = _scaled(torch.cat(list(fields)))  # as one batch, each member against every bond
    pairs = (
        (member[None], n) for bond in set(bonds) for member in _scaled(bond) for n in range(width)
    )
    return all(_commute(bond, field, dim**n) for bond, n in pairs)


def is_negligible(part: Tensor, whole: Tensor) -> bool:
    """Whether `part` is a rounding error of `whole`, in every member of the batch."""
    rounding = _ROUNDING * torch.finfo(part.dtype).eps
    return bool((part.abs().amax((1, 2)) <= rounding * whole.abs().amax((1, 2))).all())


def _scaled(matrix: Tensor, whole: Tensor | None = None) -> Tensor:
    """In units of the norm of `whole`, or of its own."""
    both = of_order_one(torch.stack([matrix, matrix if whole is None else whole], 1))
    return both[:, 0] / both[:, 1].abs().sum(2).amax(1).clamp(min=1 / 4)[:, None, None]


def _commute(first: Tensor, second: Tensor, before: int) -> bool:
    """[first ⊗ 1, 1 ⊗ second] on a random vector; `before` is the size of the second identity."""
    size = max(first.shape[1], before * second.shape[1])
    vector = probes(first[:1, :1, :1].expand(1, 1, size), 1)

    def applied(matrix: Tensor, outer: int, v: Tensor) -> Tensor:
        return (matrix[:, None] @ v.reshape(len(v), outer, matrix.shape[1], -1)).flatten(2)

    one = applied(first, 1, applied(second, before, vector))
    other = applied(second, before, applied(first, 1, vector))
    return is_negligible(one - other.view_as(one), vector)
