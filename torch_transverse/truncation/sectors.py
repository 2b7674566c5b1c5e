"""Cuts that keep a Z₂ symmetry exact.

A truncation breaks the symmetry a little, and in an ordered chain that breaking grows exponentially
from column to column. Giving every kept direction a definite parity leaves it no seed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_transverse.linalg.subspace import orthonormal, probes, sample_size
from torch_transverse.truncation.bonds import Cut, Past, cut_within, sketched_bases
from torch_transverse.truncation.settings import Truncation


class Sectors:
    """The parities of a bond's basis, on the way down one sweep of a real network.

    Args:
        parities: The parity ±1 [batch, n] of each layer's leg: half of each, or one even.
    """

    def __init__(self, parities: Sequence[Tensor], truncation: Truncation) -> None:
        upright = {parity: parity[:, :, None] for parity in set(parities)}
        self._parities, self._truncation = [upright[p] for p in parities], truncation
        self._count = (sample_size(truncation.max_bond) + 1) // 2  # sought in each sector
        self._bond = torch.ones_like(self._parities[0][:1, :1])  # [batch, 1, bond]
        self._half = self._bond / 2
        self._signs = torch.cat([-self._half, self._half])
        self._masks: dict[int, Tensor] = {}

    def cut(self, t: int, past: Past, blocks: Sequence[Tensor]) -> Cut:
        """The RTM cut of layer t, within a basis whose first half is odd and second half even."""
        batch, _, size = blocks[0].shape
        future = (self._parities[t] * self._bond).view(-1, 1, size, 1)
        if size == self._bond.shape[2]:  # no gate crosses this layer, so nothing has grown
            same = torch.eye(size, device=future.device, dtype=future.dtype).expand(batch, -1, -1)
            return Cut(
                list(blocks), [same] * len(blocks), future[:, 0, :, 0], same.new_zeros(batch)
            )

        rank = min(size, *(block.shape[1] for block in blocks))
        count = min(self._count, rank // 2)
        inside = torch.addcmul(self._half, self._signs, future)  # [batch, sector, size, 1]

        def pure(vectors: Tensor) -> Tensor:
            """One set of vectors serves both sectors, with its odd and with its even parts."""
            parts = vectors.view(batch, size, -1, count).transpose(1, 2) * inside
            return (orthonormal(parts) * inside).transpose(1, 2).reshape(batch, size, -1)

        if 2 * count == rank:
            bases = [pure(torch.bmm(block.mT, probes(block.mT, count))) for block in blocks]
        else:
            bases = sketched_bases(past, blocks, count, pure)
        new = cut_within(bases, past, blocks, self._truncation, self._diagonal(count))
        self._bond = (new.tensors[0].square() @ future.view(-1, size, 1)).sign().mT
        return new

    def even(self, first: Tensor) -> Tensor:
        """The first tensor [batch, 1, leg, bond] without its odd part, which ends the sweep."""
        return first * (self._parities[0] == self._bond)[:, None]

    def _diagonal(self, count: int) -> Tensor:
        """The mask of the RTM's two blocks."""
        if count not in self._masks:
            block = self._bond.new_ones(count, count)
            self._masks[count] = torch.block_diag(block, block)
        return self._masks[count]
