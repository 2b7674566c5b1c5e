"""Columns of half gates, contracted without ever building their tensors.

Two neighbouring blocks are four half gates. The inner ones join to a gate, and each outer one goes
into its boundary's tensor, which so becomes a matrix on (bond, vertical leg):

        |    |  |    |
        L----o  o----R          three small matrices act on the environment in turn,
        |    |  |    |          and no array ever holds a horizontal leg beside it
        |    o--o    |
        |    |  |    |
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_transverse.networks.column import Block

_SMALL = 2**15  # entries of an outer matrix that is worth keeping for the way down

_GATES: WeakKeyDictionary[Block, WeakKeyDictionary[Block, Tensor]] = WeakKeyDictionary()


class Outers:
    """The outer halves of E|R⟩ with R's tensors, each as a matrix from below to above."""

    def __init__(self, blocks: Sequence[Block], tensors: Sequence[Tensor]) -> None:
        self._blocks, self._tensors = blocks, tensors
        self._kept: dict[int, Tensor] = {}

    def __getitem__(self, t: int) -> Tensor:
        """That of layer t, as [batch, (bond, in), (bond, out)]."""
        return self._kept[t] if t in self._kept else self._by_bond(t, self._product(t))

    def both(self, t: int) -> tuple[Tensor, Tensor]:
        """The same, and as [batch, (in, bond), (out, bond)]."""
        by_bond = self._by_bond(t, product := self._product(t))
        return by_bond, product.transpose(1, 2).reshape(by_bond.shape)

    def _product(self, t: int) -> Tensor:
        block, (batch, past, _, future) = self._blocks[t], self._tensors[t].shape
        return (block.outer @ self._tensors[t]).view(batch, past, block.shape[0], -1, future)

    def _by_bond(self, t: int, product: Tensor) -> Tensor:
        batch, past, vertical, _, _ = product.shape
        matrix = product.mT.reshape(batch, past * vertical, -1)
        if matrix.numel() <= _SMALL:
            self._kept[t] = matrix
        return matrix


def lifted(
    past: Tensor, left: Block, on_left: Tensor, right: Block, on_right: Tensor
) -> tuple[Tensor, Tensor]:
    """The environment [batch, (bond, vertical), (vertical, bond)] below the gate, and above all.

    Both blocks face as right ones do, so `left` is the mirror image of the left column's. The
    outer matrix `on_left` has its bonds first, and `on_right` has them last.
    """
    assert left.halves and right.halves
    a, b, gate = on_left.mT, on_right, _gate(left, right)
    (batch, rows, _), columns = on_left.shape, b.shape[1]
    if not left.halves.left_first:
        past = torch.bmm(a, past.reshape(batch, rows, -1))
    if not right.halves.left_first:
        past = torch.bmm(past.reshape(batch, -1, columns), b)
    vertical = right.halves.left.shape[1]
    bond = (columns if right.halves.left_first else b.shape[2]) // vertical
    below = past.reshape(batch, -1, gate.shape[3], bond)
    past = gate @ below
    if left.halves.left_first:
        past = torch.bmm(a, past.view(batch, rows, -1))
    if right.halves.left_first:
        past = torch.bmm(past.view(batch, -1, columns), b)
    return below, past


def _gate(left: Block, right: Block) -> Tensor:
    """The two inner halves as a matrix [batch, 1, (out out), (in in)]."""
    if (known := _GATES.get(left)) is None:
        known = _GATES[left] = WeakKeyDictionary()
    if (gate := known.get(right)) is None:
        assert left.halves and right.halves
        joined = left.halves.left * right.left[:, None, :, None]
        gate = torch.einsum("bimo,bjmp->bopij", joined, right.halves.left)
        gate = known[right] = gate.flatten(3).flatten(1, 2)[:, None].contiguous()
    return gate
