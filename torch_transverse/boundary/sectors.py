"""Cuts that keep a Z₂ symmetry exact.

A truncation breaks the symmetry a little, and in an ordered chain that breaking grows exponentially
from column to column. Giving every kept direction a definite parity leaves it no seed. Each
sector is factorised by itself, since no solver promises to keep a zero exact.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_transverse.boundary.compression import Bases, Cut, Future, sketched_bases
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.linalg.leading import Leading, leading
from torch_transverse.linalg.subspace import orthonormal, probes, sample_size


class Sectors(Future):
    """The odd and the even half of each future, on the way down one sweep of a real network.

    Args:
        parities: The parity ±1 [batch, n] of each layer's leg: half of each, or one even.
    """

    def __init__(self, parities: Sequence[Tensor], batch: int) -> None:
        super().__init__(refined=True)
        odd = {parity: (parity < 0).expand(batch, -1)[:, :, None] for parity in set(parities)}
        self._odd_legs = [odd[parity] for parity in parities]
        self._odd_bond = torch.zeros_like(self._odd_legs[0][:, :1])  # [batch, 1, bond]
        self._places: dict[tuple[Tensor, int], tuple[Tensor, Tensor]] = {}

    def cut(self, t: int, past: Tensor, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
        """The RTM cut of layer t."""
        batch, _, size = blocks[0].shape
        if size == self._odd_bond.shape[2]:  # no gate crosses this layer, so nothing has grown
            same = torch.eye(size, device=blocks[0].device, dtype=blocks[0].dtype)
            same = same.expand(batch, -1, -1)
            return Cut(list(blocks), [same] * len(blocks), same.sum(1), same.new_zeros(batch))
        if (key := (self._odd_legs[t], size)) not in self._places:
            self._places[key] = _places(*key)
        rows = torch.where(self._odd_bond, *self._places[key])
        self._rows = rows.view(batch, 2, -1, 1)  # the even ones, and the odd ones
        return super().cut(t, past, blocks, truncation)

    def closed(self, first: Tensor) -> Tensor:
        """The first tensor [batch, 1, leg, bond] without its odd part."""
        return first * (self._odd_legs[0] == self._odd_bond)[:, None]

    def bases(self, past: Tensor, blocks: Sequence[Tensor], limits: Truncation) -> Bases:
        """The first half of each basis is even, and the second half odd."""
        rank = min(blocks[0].shape[2], *(block.shape[1] for block in blocks))
        self._count = count = min(sample_size(limits.max_bond, 2), rank // 2)
        if 2 * count == rank:
            return [self._pure(torch.bmm(block.mT, probes(block.mT, count))) for block in blocks]
        return sketched_bases(past, blocks, count, self._pure)

    def leading(
        self, core: Tensor, symmetric: bool, max_bond: int, cutoff: float | None
    ) -> Leading:
        sectors = core.view(-1, 2, self._count, 2, self._count).diagonal(dim1=1, dim2=3)
        kept = leading(sectors.movedim(3, 1), symmetric, max_bond, cutoff)
        self._odd_bond = (kept.order >= self._count)[:, None]
        return kept

    def orthonormal(self, vectors: Tensor) -> Tensor:
        """The vectors of each sector move to the front of its half, in their order, and back."""
        (batch, size, bond), odd = vectors.shape, self._odd_bond
        earlier = odd.cumsum(2)  # the odd ones up to each
        evens = torch.arange(bond, device=odd.device) - earlier
        places = torch.where(odd, earlier + (self._count - 1), evens).expand_as(vectors)
        sectors = vectors.new_zeros(batch, size, 2 * self._count).scatter_(2, places, vectors)
        return self._pure(sectors).gather(2, places)

    def _pure(self, vectors: Tensor) -> Tensor:
        """A basis from `count` vectors for each sector, or from the two parts of one such set."""
        (batch, size, _), count = vectors.shape, self._count
        parts = vectors.view(batch, size, -1, count).transpose(1, 2).expand(-1, 2, -1, -1)
        basis, rows = vectors.new_zeros(batch, size, 2, count), self._rows.expand(-1, -1, -1, count)
        basis.transpose(1, 2).scatter_(2, rows, orthonormal(parts.gather(2, rows)))
        return basis.view(batch, size, -1)


def _places(odd_legs: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The indices [batch, leg, bond] of a future, even ones first: on an odd bond, and an even."""
    bond = size // odd_legs.shape[1]
    even_first = odd_legs.argsort(dim=1, stable=True) * bond
    even_first = even_first + torch.arange(bond, device=odd_legs.device)
    return even_first.roll(odd_legs.shape[1] // 2, 1), even_first
