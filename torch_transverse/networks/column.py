"""Columns as raw arrays, in the one leg order that the hot loops use.

             out                      future
              |                         |
      left -- W -- right        leg --  A
              |                         |
              in                       past

W is [batch, in, left, right, out] and A is [batch, past, leg, future]. Neighbours are joined by a
diagonal metric g, so the network reads  L g W g W g R,  and a left vector is simply a right vector
of the mirrored network.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.linalg.autograd import uncast
from torch_transverse.machine import memory


@dataclass(frozen=True, eq=False)
class Block:
    """One tensor of a column, with the metrics [batch, n] of the cuts to its left and right.

    Attributes:
        undamped: The same block without damping, if it is shared by several gauges.
    """

    tensor: Tensor
    left: Tensor
    right: Tensor
    undamped: "Block | None" = None

    @cached_property
    def mirrored(self) -> "Block":
        undamped = self.undamped and self.undamped.mirrored
        return Block(self.tensor.transpose(2, 3), self.right, self.left, undamped)

    @cached_property
    def flipped(self) -> "Block":
        return Block(self.tensor.transpose(1, 4), self.left, self.right)

    @cached_property
    def downward(self) -> Tensor:
        """W g as a matrix [batch, 1, (in left), (right out)]."""
        return self._joined.flatten(3, 4).flatten(1, 2)[:, None].contiguous()

    @cached_property
    def upward(self) -> Tensor:
        """W g as a matrix [batch, 1, (left out), (in right)]."""
        return _upward(self._joined)

    @cached_property
    def closing(self) -> Tensor:
        """g W g, laid out as `upward`, for the column next to the left vector."""
        return _upward(self._joined * self.left[:, None, :, None, None])

    @property
    def _joined(self) -> Tensor:
        return self.tensor * self.right[:, None, None, :, None]

    def then(self, matrix: Tensor) -> "Block":
        """This block followed by `matrix` [batch, new, old] on its vertical leg."""
        return Block(self.tensor @ matrix.mT[:, None, None], self.left, self.right)


class Column(NamedTuple):
    """Blocks from the earliest to the latest, closed by vectors [batch, n] at both ends."""

    bottom: Tensor
    blocks: list[Block]
    top: Tensor

    def mirrored(self) -> "Column":
        """Left and right exchanged."""
        return self._replace(blocks=[block.mirrored for block in self.blocks])

    def flipped(self) -> "Column":
        """Past and future exchanged."""
        return Column(self.top, [block.flipped for block in reversed(self.blocks)], self.bottom)

    def inserted(self, height: int, matrix: Tensor) -> "Column":
        """With `matrix` [batch, new, old] on the vertical leg above the first `height` blocks."""
        if height == 0:
            return self._replace(bottom=(matrix @ self.bottom[..., None])[..., 0])
        blocks = list(self.blocks)
        blocks[height - 1] = blocks[height - 1].then(matrix)
        return self._replace(blocks=blocks)


def merged(columns: Sequence[Column]) -> Column:
    """Neighbouring columns as one, whose vertical leg runs over all of theirs."""
    rows = list(zip(*(column.blocks for column in columns)))
    blocks = {row: reduce(beside, row) for row in dict.fromkeys(rows)}
    bottom, top = kron([c.bottom for c in columns]), kron([c.top for c in columns])
    return Column(bottom, [blocks[row] for row in rows], top)


def kron(vectors: Sequence[Tensor]) -> Tensor:
    """The Kronecker product of vectors [..., n], the first running slowest."""
    return reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).flatten(-2), vectors)


def identity_column(metrics: list[Tensor], like: Tensor) -> Column:
    """The column that leaves a vector as it is: W = 1/g. `like` is any [batch, ...] array."""
    blocks = [
        Block(torch.diag_embed(1 / g).to(like.dtype)[:, None, :, :, None], g, g) for g in metrics
    ]
    end = like.new_ones(len(like), 1)
    return Column(end, blocks, end)


def beside(left: Block, right: Block) -> Block:
    """Two neighbouring blocks as one."""
    joined = left.tensor * left.right[:, None, None, :, None]
    entries = joined[0].numel() * right.tensor[0].numel() // joined.shape[3] ** 2
    memory.require(
        3 * entries, joined, "joining two columns", "use smaller sites, or fewer at once"
    )
    tensor = uncast(partial(torch.einsum, "bilmo,bjmrp->bijlrop"), joined, right.tensor)
    return Block(tensor.flatten(5, 6).flatten(1, 2), left.left, right.right)


def _upward(tensor: Tensor) -> Tensor:
    return tensor.permute(0, 2, 4, 1, 3).flatten(3, 4).flatten(1, 2)[:, None].contiguous()
