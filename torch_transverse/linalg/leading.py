"""The leading singular vectors of a block-diagonal matrix, with each block factorised by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.linalg.factorisations import HERMITIAN_ROUTES, SVD_ROUTES
from torch_transverse.linalg.fallback import factorise, tainted
from torch_transverse.linalg.rank import rank_and_shares, share_tensor
from torch_transverse.linalg.symmetric import TAKAGI_ROUTES


class Leading(NamedTuple):
    """a ≈ rows[0]ᵀ diag(weights) rows[-1], by falling modulus of the weights.

    Attributes:
        rows: Orthonormal rows [batch, rank, n] for each side, or one array for both. Each row is
            exactly zero outside its own block.
        order: The place [batch, rank] that each row had among those of all the blocks.
        least_discarded: The smallest entry of `discarded`, known without a further read-back.
    """

    rows: list[Tensor]
    weights: Tensor
    order: Tensor
    discarded: Tensor
    least_discarded: float


def leading(blocks: Tensor, symmetric: bool, max_bond: int, cutoff: float | None) -> Leading:
    """The truncation, by singular values, of `blocks` [batch, count, n, n] or of [batch, m, n].

    A symmetric matrix gets Takagi's vectors. For a real one those are its eigenvectors, and the
    weights keep their signs; only its lower triangle is read.
    """

    def finish(weights: Tensor, u: Tensor, *vh: Tensor) -> Leading:
        weights = weights.flatten(1)
        sizes, order = weights.abs().topk(weights.shape[1])  # a sort, in half of the time
        rank, shares = rank_and_shares(tainted(sizes, u, *vh), max_bond, cutoff)
        order = order[:, :rank]
        rows = [_joined(x) if x.ndim == 4 else x for x in (u.mT, *vh)]
        rows = [_taken(x, order) for x in rows]
        discarded = share_tensor(shares, sizes)
        return Leading(rows, weights.gather(1, order), order, discarded, min(shares))

    routes = TAKAGI_ROUTES if blocks.is_complex() else HERMITIAN_ROUTES
    return factorise(blocks, routes if symmetric else SVD_ROUTES, finish)


def _taken(rows: Tensor, order: Tensor) -> Tensor:
    if len(order) == 1:  # the same, in less time
        return rows.index_select(1, order[0])
    return rows.gather(1, order[:, :, None].expand(-1, -1, rows.shape[2]))


def _joined(blocks: Tensor) -> Tensor:
    batch, count, size, _ = blocks.shape
    return torch.diag_embed(blocks.movedim(1, 3), dim1=1, dim2=3).view(batch, count * size, -1)
