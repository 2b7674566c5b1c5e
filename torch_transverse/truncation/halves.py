"""The fast way to lift the environment of two columns, where their blocks are made of gates.

Such a block is two halves in a row, one with each horizontal leg. The inner halves join to a gate,
and each outer half goes into its vector's tensor:

        |    |  |    |
        L----o  o----R          three small matrices act on the environment in turn,
        |    |  |    |          and no array ever holds a horizontal leg beside it
        |    o--o    |
        |    |  |    |
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_transverse.linalg.elimination import low_rank
from torch_transverse.networks.column import Block


class Halves(NamedTuple):
    """A block, with the root of both its metrics in it, as two arrays [batch, in, leg, out]."""

    left: Tensor
    right: Tensor
    left_first: bool


class Rung:
    """One layer of two columns, from the halves of its blocks."""

    def __init__(self, blocks: tuple[Block, Block], left: Halves, right: Halves) -> None:
        outer = blocks[0].left, blocks[1].right
        self._left, self._right = map(_acting, (left.left, right.right), outer)
        inner = left.right * blocks[0].right.sgn()[:, None, :, None]
        gate = torch.einsum("bimo,bjmp->bopij", inner, right.left)
        self._gate, self._raised = gate.flatten(3).flatten(1, 2)[:, None], gate.shape[1]
        self._left_first, self._right_first = left.left_first, not right.left_first

    def lift(self, past: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The environment [batch, L's bond, (vertical legs, R's bond)] one layer higher."""
        batch = len(past)
        on_left = _absorbed(self._left, left).permute(0, 4, 3, 1, 2).flatten(3).flatten(1, 2)
        on_right = _absorbed(self._right, right).transpose(1, 2).flatten(3).flatten(1, 2)
        bonds = left.shape[3 if self._left_first else 1], right.shape[3 if self._right_first else 1]
        if self._left_first:
            past = torch.bmm(on_left, past.reshape(batch, on_left.shape[2], -1))
        if self._right_first:
            past = torch.bmm(past.reshape(batch, -1, on_right.shape[1]), on_right)
        past = self._gate @ past.reshape(batch, bonds[0], -1, bonds[1])
        if not self._left_first:
            past = torch.bmm(on_left, past.view(batch, on_left.shape[2], -1))
        if not self._right_first:
            past = torch.bmm(past.view(batch, -1, on_right.shape[1]), on_right)
        return past.view(batch, left.shape[3], -1)


_RUNGS: WeakKeyDictionary[Block, WeakKeyDictionary[Block, Rung | None]] = WeakKeyDictionary()


def rung_of(left: Block, right: Block) -> Rung | None:
    """None if a block does not split, as in a long-range MPO, or if it carries a gradient."""
    if left.tensor.requires_grad or right.tensor.requires_grad:
        return None
    known = _RUNGS[left] if left in _RUNGS else _RUNGS.setdefault(left, WeakKeyDictionary())
    if right not in known:
        first, second = halves(left), halves(right)
        known[right] = Rung((left, right), first, second) if first and second else None
    return known[right]


def halves(block: Block) -> Halves | None:
    """The split through a vertical leg no larger than the block's own, if there is one.

    It keeps the zeros of a symmetry exact: rounding errors there can grow along a column.
    """
    scales = block.left.abs()[:, None, :, None, None] * block.right.abs()[:, None, None, :, None]
    undamped = block.tensor * scales.sqrt()
    for left_first, tensor in ((True, undamped), (False, undamped.transpose(2, 3))):
        _, entering, earlier, later, leaving = tensor.shape
        if factors := low_rank(tensor.flatten(3).flatten(1, 2), max(entering, leaving)):
            first = factors[0].unflatten(1, (entering, earlier))
            second = factors[1].unflatten(2, (later, leaving))
            return Halves(first, second, True) if left_first else Halves(second, first, False)
    return None


def _acting(half: Tensor, metric: Tensor) -> Tensor:
    """An outer half with the rest of its metric, as [batch, in, out, leg]."""
    return (half * (metric.sgn() * metric.abs().sqrt())[:, None, :, None]).mT.contiguous()


def _absorbed(half: Tensor, tensor: Tensor) -> Tensor:
    """A vector's tensor with an outer half on its leg: [batch, past, in, out, future]."""
    return (half.flatten(1, 2)[:, None] @ tensor).unflatten(2, half.shape[1:3])
