"""The cut of one bond, by each method.

A block B[batch, (past bond, vertical leg), (leg, future bond)] is all of a vector above the bond,
in an orthonormal basis of its future. A cut writes B ≈ carry · tensor: the tensor stays on the
site, and the carry moves down. The past E is the environment below the bond, as a matrix from the
right block's rows to the left block's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.linalg import orthogonal_eig, svd
from torch_transverse.linalg.leading import Leading, leading
from torch_transverse.linalg.subspace import orthonormal, probes, sample_size
from torch_transverse.truncation.settings import Truncation, uses_subspace

_RESOLVED = 0.75  # below this power of the precision, a weight's vector is mostly rounding error
_TRACE = 1e-4  # of the precision: below what a solver resolves, above the small rows' rounding

Bases = Sequence[Tensor | None]  # None is the whole future


class Cut(NamedTuple):
    """One carry and one tensor for each block, the weights kept, and the share dropped."""

    carries: list[Tensor]
    tensors: list[Tensor]
    weights: Tensor
    discarded: Tensor


class Future:
    """The space (leg, future bond) above a bond. This one has no symmetry, and is one sector."""

    def bases(self, past: Tensor, blocks: Sequence[Tensor], limits: Truncation) -> Bases:
        """For each block, orthonormal columns that hold the RTM's leading singular vectors."""
        count = sample_size(limits.max_bond)
        if uses_subspace(limits) and count < min(*blocks[0].shape[1:], *blocks[-1].shape[1:]):
            return sketched_bases(past, blocks, count, orthonormal)
        return [orthonormal(b.mT) if b.shape[2] > b.shape[1] else None for b in blocks]

    def leading(
        self, core: Tensor, symmetric: bool, max_bond: int, cutoff: float | None
    ) -> Leading:
        """The truncation of the RTM, given in those bases."""
        return leading(core, symmetric, max_bond, cutoff)

    def orthonormal(self, vectors: Tensor) -> Tensor:
        """Orthonormal columns in place of one vector for each direction that `leading` has kept."""
        return orthonormal(vectors)


def cut_rtm(
    past: Tensor, blocks: Sequence[Tensor], truncation: Truncation, future: Future, refined: bool
) -> Cut:
    """Keep the leading singular vectors of the RTM, B_leftᵀ E B_right.

    A single block stands for both sides of a mirror-symmetric pair. With `refined`, a cutoff of 0
    keeps the bond full, and directions of no weight are chosen by `_refined`.
    """
    bases = future.bases(past, blocks, truncation)
    reduced = [b if q is None else torch.bmm(b, q.conj()) for b, q in zip(blocks, bases)]
    image = torch.bmm(past, reduced[-1])
    core = torch.bmm(reduced[0].mT, image)
    max_bond, cutoff = _limits(truncation, core, *past.shape[1:])
    kept = future.leading(core, len(blocks) == 1, max_bond, cutoff or (None if refined else 0))
    unresolved = kept.least_discarded < torch.finfo(core.dtype).eps ** _RESOLVED
    if refined and unresolved and kept.order.shape[1] < max(core.shape[1:]):
        images = [torch.bmm(image, kept.rows[-1].mH)]
        images += [past.mT @ (reduced[0] @ kept.rows[0].mH)] if len(blocks) == 2 else []
        bases = [_refined(block, image, future) for block, image in zip(blocks, images)]
        carries = [torch.bmm(b, q.conj()) for b, q in zip(blocks, bases)]
        return Cut(carries, [q.mT for q in bases], kept.weights, kept.discarded)
    carries = [torch.bmm(x, u.mH) for x, u in zip(reduced, kept.rows)]
    tensors = [u if q is None else torch.bmm(u, q.mT) for q, u in zip(bases, kept.rows)]
    return Cut(carries, tensors, kept.weights, kept.discarded)


def sketched_bases(
    past: Tensor, blocks: Sequence[Tensor], count: int, basis_of: Callable[[Tensor], Tensor]
) -> list[Tensor]:
    """For each block, a basis of its future from the RTM's images of `count` random vectors."""
    left, right = blocks[0], blocks[-1]
    image = torch.bmm(past, torch.bmm(right, probes(right, count)))
    bases = [basis_of(torch.bmm(left.mT, image))]
    if len(blocks) == 2:
        image = torch.bmm(past.mT, torch.bmm(left, bases[0].conj()))
        bases.append(basis_of(torch.bmm(right.mT, image)))
    return bases


def _refined(block: Tensor, image: Tensor, future: Future) -> Tensor:
    """The kept directions again, from the `image` E carry of the other side's.

    Where the weights sink into rounding error, a solver may return any vectors at all. They would
    put noise on histories that damping has made tiny, and the metric would blow it up. Bᵀ E carry
    is made of the block's own rows, so it is as small there as they are. What the RTM cannot see at
    all goes to the leading rows of the block, through a trace of fixed random vectors.
    """
    size = image[:, :, :1].abs().amax(1, keepdim=True)
    trace = _TRACE * torch.finfo(image.dtype).eps
    image = torch.addcmul(image, size, probes(image.mT, image.shape[2]), value=trace)
    return future.orthonormal(torch.bmm(block.mT, image))


def cut_rtm_eig(past: Tensor, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
    """Keep the leading eigenvectors of the symmetric RTM, Bᵀ E B = O Λ Oᵀ."""
    (block,) = blocks
    rtm = torch.bmm(block.mT, past @ block)
    limits = _limits(truncation, rtm, block.shape[1])
    values, vectors, discarded = orthogonal_eig((rtm + rtm.mT) / 2, *limits)
    return Cut([torch.bmm(block, vectors)], [vectors.mT], values, discarded)


def cut_rdm(factor: Tensor, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
    """Keep the leading eigenvectors of the RDM, (P B)† (P B), where P†P is the past."""
    (block,) = blocks
    cutoff = _rounding(block) ** 2 if truncation.cutoff is None else truncation.cutoff
    _, s, vh, discarded = svd(torch.bmm(factor, block), truncation.max_bond, cutoff)
    if len(s) > 1:  # a member of lower rank than the others must not keep arbitrary directions
        vh = vh * (s > min(_rounding(block), cutoff**0.5) * s[:, :1])[:, :, None]
    return Cut([torch.bmm(block, vh.mH)], [vh], s**2, discarded)


def _limits(truncation: Truncation, like: Tensor, *ranks: int) -> tuple[int, float]:
    cutoff = _rounding(like) if truncation.cutoff is None else truncation.cutoff
    return min(truncation.max_bond, *ranks), cutoff


def _rounding(like: Tensor) -> float:
    """The share of a spectrum that rounding errors make up."""
    return (4 + min(like.shape[1:]) / 4) * torch.finfo(like.dtype).eps
