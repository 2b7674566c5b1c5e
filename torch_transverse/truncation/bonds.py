"""The cut of one bond, by each method.

A block B[batch, (past bond, vertical leg), (leg, future bond)] is all of a vector above the bond,
in an orthonormal basis of its future. A cut writes B ≈ carry · tensor: the tensor stays on the
site, and the carry moves down.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.linalg import eigh, orthogonal_eig, svd, takagi
from torch_transverse.linalg.subspace import orthonormal, probes, sample_size
from torch_transverse.truncation.settings import Truncation, uses_subspace


class Cut(NamedTuple):
    """One carry and one tensor for each block, the weights kept, and the share dropped."""

    carries: list[Tensor]
    tensors: list[Tensor]
    weights: Tensor
    discarded: Tensor


class Past(NamedTuple):
    """The environment E below a bond, as a matrix from the right block's rows to the left's."""

    matrix: Tensor  # its columns run over (vertical leg, bond), the reverse of a block's rows
    bond: int

    def __matmul__(self, x: Tensor) -> Tensor:
        batch, rows, count = x.shape
        swapped = x.view(batch, self.bond, -1, count).transpose(1, 2).reshape(batch, rows, count)
        return torch.bmm(self.matrix, swapped)

    def transposed_times(self, x: Tensor) -> Tensor:
        product = torch.bmm(self.matrix.mT, x)
        return product.unflatten(1, (-1, self.bond)).transpose(1, 2).flatten(1, 2)


def cut_rtm(past: Past, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
    """Keep the leading singular vectors of the RTM, B_leftᵀ E B_right.

    A single block stands for both sides of a mirror-symmetric pair.
    """
    count = sample_size(truncation.max_bond)
    if uses_subspace(truncation) and count < min(*blocks[0].shape[1:], *blocks[-1].shape[1:]):
        return cut_within(sketched_bases(past, blocks, count), past, blocks, truncation)
    bases = [orthonormal(block.mT) if block.shape[2] > block.shape[1] else None for block in blocks]
    return cut_within(bases, past, blocks, truncation)


def sketched_bases(
    past: Past,
    blocks: Sequence[Tensor],
    count: int,
    basis_of: Callable[[Tensor], Tensor] = orthonormal,
) -> list[Tensor]:
    """For each block, a basis of its future that holds the leading singular vectors of the RTM."""
    left, right = blocks[0], blocks[-1]
    bases = [basis_of(torch.bmm(left.mT, past @ torch.bmm(right, probes(right, count))))]
    if len(blocks) == 2:
        image = past.transposed_times(torch.bmm(left, bases[0].conj()))
        bases.append(basis_of(torch.bmm(right.mT, image)))
    return bases


def cut_within(
    bases: Sequence[Tensor | None],
    past: Past,
    blocks: Sequence[Tensor],
    truncation: Truncation,
    mask: Tensor | None = None,
) -> Cut:
    """The cut of the RTM inside orthonormal bases of the futures; None is the whole future.

    The entries outside `mask` are known to vanish.
    """
    reduced = [b if q is None else torch.bmm(b, q.conj()) for b, q in zip(blocks, bases)]
    core = torch.bmm(reduced[0].mT, past @ reduced[-1])
    core = core if mask is None else core * mask
    limits = _limits(truncation, core, *past.matrix.shape[1:])
    if len(blocks) == 2:
        u, weights, vh, discarded = svd(core, *limits, power=1)
        kept = [u, vh.mT]
    elif core.is_complex():
        u, weights, discarded = takagi((core + core.mT) / 2, *limits, power=1)
        kept = [u]
    else:  # for a real matrix, Takagi's vectors are the eigenvectors, up to phases
        weights, u, discarded = eigh(core, *limits)
        kept = [u]
    carries = [torch.bmm(x, u.conj()) for x, u in zip(reduced, kept)]
    tensors = [u.mT if q is None else torch.bmm(u.mT, q.mT) for q, u in zip(bases, kept)]
    return Cut(carries, tensors, weights, discarded)


def cut_rtm_eig(past: Past, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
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
    return Cut([torch.bmm(block, vh.mH)], [vh], s**2, discarded)


def _limits(truncation: Truncation, like: Tensor, *ranks: int) -> tuple[int, float]:
    cutoff = _rounding(like) if truncation.cutoff is None else truncation.cutoff
    return min(truncation.max_bond, *ranks), cutoff


def _rounding(like: Tensor) -> float:
    """The share of a spectrum that rounding errors make up."""
    return (4 + min(like.shape[1:]) / 4) * torch.finfo(like.dtype).eps
