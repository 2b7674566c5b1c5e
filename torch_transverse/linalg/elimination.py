"""Factors of a matrix of low rank, by Gaussian elimination with complete pivoting."""

import torch
from torch import Tensor


def low_rank(a: Tensor, rank: int) -> tuple[Tensor, Tensor] | None:
    """Factors [batch, m, rank] and [batch, rank, n] of a, or None if its rank is higher.

    Unlike an SVD's, they never mix the blocks of a block-diagonal matrix.
    """
    members, rest, columns, rows = torch.arange(len(a), device=a.device), a, [], []
    for _ in range(rank):
        index = rest.abs().flatten(1).argmax(1)
        i, j = index // a.shape[2], index % a.shape[2]
        pivot = rest[members, i, j, None]
        columns.append(rest[members, :, j] / pivot.masked_fill(pivot == 0, 1))
        rows.append(rest[members, i])
        rest = rest - columns[-1][:, :, None] * rows[-1][:, None]
    rounding = 64 * torch.finfo(a.dtype).eps * a.abs().amax((1, 2), keepdim=True)
    exact = bool((rest.abs() <= rounding).all())
    return (torch.stack(columns, 2), torch.stack(rows, 1)) if exact else None
