"""The fast way to lift the environment of two columns, where their blocks are made of gates.

Such a block is two half gates in a row, one with each horizontal leg. The inner ones join to a
gate, and each outer one goes into its boundary's tensor:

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

_ROUNDING = 64  # times the precision: what two eliminations of mirror images can differ by


class SplitBlock(NamedTuple):
    """The block of a right column, or the mirrored one of a left column.

    Attributes:
        inner: [batch, in, left, out], with the root of the modulus of the left metric.
        outer: [batch, (in out), right], with the right metric.
        legs: The sizes of the vertical legs into and out of `outer`.
    """

    inner: Tensor
    outer: Tensor
    legs: torch.Size
    outer_first: bool

    def absorbed(self, tensor: Tensor) -> Tensor:
        """A vector's tensor with the outer half on its leg: [batch, in, out, past, future]."""
        batch, past, leg, future = tensor.shape
        product = torch.bmm(self.outer.expand(batch, -1, -1), tensor.transpose(1, 2).flatten(2))
        return product.view(batch, *self.legs, past, future)


class SplitLayer:
    """One layer of two columns; `signs` [batch, n] are those of the metric between them."""

    def __init__(self, left: SplitBlock, signs: Tensor, right: SplitBlock) -> None:
        self._left, self._right = left, right
        alike = left.legs == right.legs and left.outer.shape == right.outer.shape
        self._mirrored = alike and _equal(left.outer, right.outer)
        gate = torch.einsum("bimo,bjmp->bopij", left.inner * signs[:, None, :, None], right.inner)
        self._gate = gate.flatten(3).flatten(1, 2)[:, None]

    def lift(self, past: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The environment [batch, L's bond, (vertical legs, R's bond)] one layer higher."""
        batch, left_first, right_first = len(past), self._left.outer_first, self._right.outer_first
        on_right = self._right.absorbed(right)
        on_left = on_right if self._mirrored and left is right else self._left.absorbed(left)
        rows, columns = left.shape[1] * on_left.shape[1], right.shape[1] * on_right.shape[1]
        on_left = on_left.permute(0, 4, 2, 3, 1).reshape(batch, -1, rows)
        on_right = on_right.transpose(2, 3).reshape(batch, columns, -1)
        if left_first:
            past = torch.bmm(on_left, past.reshape(batch, rows, -1))
        if right_first:
            past = torch.bmm(past.reshape(batch, -1, columns), on_right)
        bonds = left.shape[3 if left_first else 1], right.shape[3 if right_first else 1]
        past = self._gate @ past.reshape(batch, bonds[0], -1, bonds[1])
        if not left_first:
            past = torch.bmm(on_left, past.view(batch, rows, -1))
        if not right_first:
            past = torch.bmm(past.view(batch, -1, columns), on_right)
        return past.view(batch, left.shape[3], -1)


def _equal(a: Tensor, b: Tensor) -> bool:
    """Whether two outer half gates agree to rounding, each channel on its own scale."""
    rounding = _ROUNDING * torch.finfo(a.dtype).eps * b.abs().amax(1, keepdim=True)
    return bool(((a - b).abs() <= rounding).all())


_FACTORS: WeakKeyDictionary[Block, tuple[Tensor, Tensor, bool] | None] = WeakKeyDictionary()
_LAYERS: WeakKeyDictionary[Block, WeakKeyDictionary[Block, SplitLayer | None]] = WeakKeyDictionary()


def split_layer(left: Block, right: Block) -> SplitLayer | None:
    """None if a block does not split, as in a long-range MPO, or if it carries a gradient."""
    if left.tensor.requires_grad or right.tensor.requires_grad:
        return None
    known = _LAYERS[left] if left in _LAYERS else _LAYERS.setdefault(left, WeakKeyDictionary())
    if right not in known:
        first, second = _split(left.mirrored), _split(right)
        known[right] = SplitLayer(first, right.left.sgn(), second) if first and second else None
    return known[right]


def _split(block: Block) -> SplitBlock | None:
    """The split through a vertical leg no larger than the block's own, if there is one."""
    source = block.undamped or block
    if source not in _FACTORS:
        _FACTORS[source] = _factors(source)
    if (factors := _FACTORS[source]) is None:
        return None
    inner, outer, outer_first = factors
    outer = (outer * (block.right.abs().sqrt() * block.right.sgn())[:, None, :, None]).mT
    return SplitBlock(inner, outer.flatten(1, 2), outer.shape[1:3], outer_first)


def _factors(block: Block) -> tuple[Tensor, Tensor, bool] | None:
    """The undamped inner and outer half gates, and whether the outer one acts first.

    Elimination keeps the zeros of a symmetry exact: rounding errors there can grow along a column.
    """
    left, right = (metric.abs().sqrt()[:, None, :, None] for metric in (block.left, block.right))
    undamped = block.tensor * left[..., None] * right[:, None]
    for outer_first, tensor in ((True, undamped.transpose(2, 3)), (False, undamped)):
        _, entering, earlier, later, leaving = tensor.shape
        if factors := low_rank(tensor.flatten(3).flatten(1, 2), max(entering, leaving)):
            first = factors[0].unflatten(1, (entering, earlier))
            second = factors[1].unflatten(2, (later, leaving))
            return (second, first, True) if outer_first else (first, second, False)
    return None
