"""Cuts that keep a Z₂ symmetry exact.

A truncation breaks the symmetry a little, and in an ordered chain that breaking grows exponentially
from column to column. Cutting the even and the odd part of each bond apart leaves it no seed.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_transverse.linalg import kept_rank
from torch_transverse.networks.column import kron
from torch_transverse.truncation.bonds import Cut, Past, cut_rtm
from torch_transverse.truncation.settings import Truncation


class Sectors:
    """The parities of a bond's basis, on the way down one sweep.

    Args:
        parities: The parity ±1 [batch, n] of each layer's leg: half of each, or one even.
    """

    def __init__(self, parities: Sequence[Tensor], truncation: Truncation) -> None:
        self._parities, self._max_bond = parities, truncation.max_bond
        # Neither sector was seen to need more than three quarters of the bond.
        self._each = replace(truncation, max_bond=-(-3 * truncation.max_bond // 4), cutoff=0)
        self._bond = torch.ones_like(parities[0][:1, :1])

    def cut(self, t: int, past: Past, blocks: Sequence[Tensor]) -> Cut:
        """The RTM cut of layer t, with the two sectors side by side on the batch axis."""
        batch, rows, size = blocks[0].shape
        future = kron([self._parities[t], self._bond]).expand(batch, size)
        if size <= self._max_bond:
            self._bond, nothing = future, future[:, 0] * 0
            whole = torch.eye(size, device=future.device, dtype=blocks[0].dtype)
            return Cut(list(blocks), [whole.expand(batch, -1, -1)] * len(blocks), future, nothing)

        order = future.argsort(stable=True)[:, None]  # the odd half, then the even half
        halves = [
            block.mT.gather(1, order.mT.expand(-1, -1, block.shape[1]))
            .view(2 * batch, size // 2, -1)
            .mT
            for block in blocks
        ]
        both = past.matrix[:, None].expand(-1, 2, -1, -1).flatten(0, 1)
        new = cut_rtm(Past(both, past.bond), halves, self._each, spare=2)

        count = new.weights.shape[1]
        weights, ranking = new.weights.abs().view(batch, -1).sort(descending=True)
        rank, discarded = kept_rank(weights, self._max_bond, None)
        kept = ranking[:, :rank, None]
        even = kept >= count
        self._bond = (2 * even[:, :, 0] - 1).to(future.dtype)
        places = torch.where(even, order[:, :, size // 2 :], order[:, :, : size // 2])
        carries = [_rows(carry.mT, kept).mT for carry in new.carries]
        tensors = [
            tensor.new_zeros(batch, rank, size).scatter_(2, places, _rows(tensor, kept))
            for tensor in new.tensors
        ]
        return Cut(carries, tensors, weights[:, :rank], discarded)

    def even(self, first: Tensor) -> Tensor:
        """The first tensor [batch, 1, leg, bond] without its odd part, which ends the sweep."""
        return first * (self._parities[0][:, None, :, None] == self._bond[:, None, None])


def _rows(stacked: Tensor, kept: Tensor) -> Tensor:
    """The rows `kept` [batch, k, 1] of the two sectors' arrays [2 batch, count, n] together."""
    size = stacked.shape[2]
    return stacked.reshape(len(kept), -1, size).gather(1, kept.expand(-1, -1, size))
