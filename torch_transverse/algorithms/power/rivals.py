"""The check of dominance: which other eigenvalue could be larger than the one in hand?

The bonds of a converged eigenvector also hold its low excitations, in every symmetry sector. So a
long Krylov space on the middle site, from a generic start, shows the top of the whole spectrum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.algorithms.power.ends import meets_edges
from torch_transverse.algorithms.power.krylov import arnoldi
from torch_transverse.algorithms.power.sweep import Centred, Transfer, projected, quotients
from torch_transverse.linalg.subspace import probes

_KRYLOV, _EXAMINED = 32, 8
_SAME = 0.05  # a Ritz value further than this from an eigenvalue does not stand for it
_WIDEST = 0.1  # the largest error that a Ritz value is suspected of
SAFETY = 3  # the factor on every estimated error


class Rival(NamedTuple):
    """A vector to try, its Ritz value [members], and whether [members] it is worth trying."""

    vector: Centred
    value: Tensor
    found: Tensor


def strongest_rival(
    transfer: Transfer,
    best: Centred,
    known: Sequence[Tensor],
    edges: Sequence[Tensor] | None,
    safety: float,
) -> Rival:
    """The largest Ritz pair that may beat `best`; `best` itself in a member that has none.

    The error of a Ritz value is taken from its distance to the two-sided quotient of its vector.

    Args:
        known: The eigenvalues [members] that need no trial, of which the last is that of `best`.
        edges: The open chain's edge vectors, if only its branches count.
        safety: The factor on the errors; with 0, only a Ritz value that is larger counts.
    """
    members, shape = transfer.members, best.centre.shape
    start = probes(best.centre.reshape(shape[0], 1, -1), 1).mT
    start = (start / vector_norm(start, dim=2, keepdim=True)).contiguous()
    ritz = arnoldi(projected(transfer, best), start, min(_KRYLOV, start.shape[2]))
    values, sizes = ritz.values[:members], ritz.values[:members].abs()
    for value in known:
        distance, nearest = (values / value[:, None] - 1).abs().min(1, keepdim=True)
        sizes = sizes.scatter(1, nearest, sizes.gather(1, nearest) * (distance > _SAME))
    sizes, order = sizes.topk(min(_EXAMINED, sizes.shape[1]))
    values, goal = values.gather(1, order), known[-1].abs()
    if shape[0] > members:  # each left vector is the one whose value is nearest
        order = torch.cat(
            [order, (ritz.values[members:, None] - values[..., None]).abs().argmin(2)]
        )

    rival = Rival(best, known[-1], torch.zeros_like(goal, dtype=torch.bool))
    for k, centre in enumerate(ritz.vectors(order).unbind(1)):
        vector = best._replace(centre=centre.reshape(shape))
        error = (
            (quotients(transfer, vector)[0][:members] - values[:, k]).abs().nan_to_num(torch.inf)
        )
        reach = sizes[:, k] + torch.minimum(safety * error, _WIDEST * goal)
        new = (reach > goal) & ~rival.found & admissible(transfer, vector, edges)
        centre = torch.where(spread(new, best.centre), vector.centre, rival.vector.centre)
        value = torch.where(new, values[:, k], rival.value)
        rival = Rival(best._replace(centre=centre), value, rival.found | new)
    return rival


def admissible(
    transfer: Transfer, vector: Centred, edges: Sequence[Tensor] | None
) -> Tensor | bool:
    """Whether [members] the branch of `vector` counts."""
    if edges is None:
        return True
    tensors = vector.tensors()
    left, edge = ([transfer.partner(a) for a in arrays] for arrays in (tensors, edges))
    return meets_edges(left, tensors, (edge, edges))[: transfer.members]


def spread(mask: Tensor, like: Tensor) -> Tensor:
    """A mask over the members, shaped for an array with their right and left vectors."""
    return mask.repeat(len(like) // len(mask)).view(-1, *[1] * (like.ndim - 1))
