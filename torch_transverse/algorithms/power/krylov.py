"""Ritz pairs of a batch of linear maps, by Arnoldi's method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm


class Ritz(NamedTuple):
    """The eigenpairs of a map projected on a Krylov space.

    Attributes:
        values: [batch, k].
        weights: [batch, k, k]; each column is a unit Ritz vector in `basis`.
        basis: [batch, k, n], orthonormal rows. The first is the start.
        projected: [batch, k, k], the map in `basis`.
    """

    values: Tensor
    weights: Tensor
    basis: Tensor
    projected: Tensor

    def vectors(self, indices: Tensor) -> Tensor:
        """The unit Ritz vectors [batch, m, n] of the `indices` [batch, m]."""
        chosen = self.weights.gather(2, indices[:, None].expand(-1, self.weights.shape[1], -1))
        return torch.bmm(chosen.mT, self.basis)


def arnoldi(apply: Callable[[Tensor], Tensor], start: Tensor, size: int) -> Ritz:
    """The Ritz pairs on `size` vectors, from a unit `start` [batch, 1, n].

    The map should have a norm of order 1. Where the space closes early, the rest of the basis is 0.
    """
    closed = torch.finfo(start.dtype).eps ** 0.85
    basis, images = start, [apply(start)]
    for _ in range(size - 1):
        x, dual = images[-1], basis.mH
        x = torch.baddbmm(x, torch.bmm(x, dual), basis, alpha=-1)
        x = torch.baddbmm(x, torch.bmm(x, dual), basis, alpha=-1)  # twice is enough
        x = x / torch.threshold(vector_norm(x, dim=2, keepdim=True), closed, 1e30)
        basis = torch.cat([basis, x], 1)
        images.append(apply(x))
    projected = torch.bmm(torch.cat(images, 1), basis.mH).mT
    # The general eigensolver must never see NaN. It stays in `basis`, and so reaches the caller.
    values, weights = torch.linalg.eig(projected.nan_to_num(0, 0, 0))
    return Ritz(values, weights, basis, projected)
