"""The kernel: apply columns to temporal vectors and compress them in one sweep down the time axis.

The environments of the past are built once. Then, from the last site to the first, each bond is cut
by one decomposition. No canonical form of the uncompressed product is needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.linalg.factorisations import triangular
from torch_transverse.networks.column import Block, Column, Vector
from torch_transverse.truncation.bonds import Cut, Future, cut_rdm, cut_rtm, cut_rtm_eig
from torch_transverse.truncation.discount import Discount
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.sectors import Sectors
from torch_transverse.truncation.settings import Truncation, uses_subspace


class Compressed(NamedTuple):
    """The new vectors, and for each bond the weights kept and the share [batch] dropped."""

    vectors: list[Vector]  # [left, right], or one vector alone
    weights: list[Tensor]
    shares: list[Tensor]

    @property
    def discarded(self) -> Tensor:
        """The largest share [batch] dropped at any bond."""
        return torch.stack([torch.zeros_like(self.vectors[0].log_scale), *self.shares]).amax(0)

    def flipped(self) -> "Compressed":
        vectors = [vector.flipped() for vector in self.vectors]
        return Compressed(vectors, self.weights[::-1], self.shares[::-1])


def compress_pair(
    sandwich: Sandwich,
    truncation: Truncation,
    symmetric: bool,
    discounts: Sequence[Discount] = (),
    parities: Sequence[Tensor] = (),
    refined: bool = False,
) -> Compressed:
    """⟨L|E and E|R⟩ of a sandwich of two columns, compressed by `truncation.method`.

    Args:
        symmetric: Whether the two are mirror images, so that one vector stands for both.
        discounts: Those of the left and the right vector, if any.
        parities: Those of each layer's leg, if a Z₂ symmetry is to be kept exact.
        refined: As in `cut_rtm`. A damped gauge needs it, and so does a bond that stays full.
    """
    left, right = sandwich.columns
    products = [(left.mirrored(), sandwich.left), (right, sandwich.right)]
    if symmetric and truncation.method != "rtm":
        products, discounts = products[1:], discounts[1:]
    if truncation.method == "rdm":
        parts = [compress_alone(*product, truncation) for product in products]
        shares = [torch.stack(both).amax(0) for both in zip(*(part.shares for part in parts))]
        return Compressed([part.vectors[0] for part in parts], parts[-1].weights, shares)
    if truncation.direction == "from_final":
        forwards = replace(truncation, direction="from_initial")
        return compress_pair(sandwich.flipped(), forwards, symmetric, refined=refined).flipped()

    sectors = Sectors(parities, len(sandwich.right.log_scale)) if parities else None

    def cut(t: int, blocks: list[Tensor]) -> Cut:
        batch, rows, _ = blocks[-1].shape
        bond = sandwich.right.tensors[t].shape[1]
        past = sandwich.past(t).view(-1, rows // bond, bond).mT.reshape(batch, -1, rows)
        if truncation.method == "rtm_eig":
            return cut_rtm_eig(past, blocks, truncation)
        if sectors is not None:
            return sectors.cut(t, past, blocks, truncation)
        return cut_rtm(past, blocks, truncation, Future(), refined)

    compressed = _descend(products, cut, discounts)
    if sectors is not None:
        for vector in compressed.vectors:
            vector.tensors[0] = sectors.even(vector.tensors[0])
    return compressed


def compress_alone(column: Column, vector: Vector, truncation: Truncation) -> Compressed:
    """E|R⟩, compressed by its own RDM. A left vector takes the mirrored column."""
    if truncation.direction == "from_final":
        forwards = replace(truncation, direction="from_initial")
        return compress_alone(column.flipped(), vector.flipped(), forwards).flipped()
    if uses_subspace(truncation) and vector.bond_dim >= truncation.max_bond:
        return squeeze_alone(column, vector, truncation)

    factors = [column.bottom[:, None]]  # P[batch, n, (bond, vertical leg)], with P†P the past
    for block, tensor in zip(column.blocks[:-1], vector.tensors):
        factor = factors[-1].unflatten(2, (tensor.shape[1], -1))
        factor = torch.einsum("bnai,barc->bnirc", factor, tensor)
        factor = block.upward @ factor.flatten(2, 3)  # n, (left, out), bond
        factor = factor.unflatten(2, (block.tensor.shape[2], -1)).mT.flatten(3, 4).flatten(1, 2)
        factors.append(triangular(factor / vector_norm(factor, dim=(1, 2), keepdim=True)))
    return _descend([(column, vector)], lambda t, blocks: cut_rdm(factors[t], blocks, truncation))


def squeeze_alone(column: Column, vector: Vector, truncation: Truncation) -> Compressed:
    """The faster `compress_alone` for a full bond, which hides the digits that squaring loses.

    The RDM is the RTM of a vector with its own conjugate, under a metric of ones.
    """
    plain = {block: _euclidean(block) for block in set(column.blocks)}
    right = column._replace(blocks=[plain[block] for block in column.blocks])
    bra = vector._replace(tensors=[tensor.conj() for tensor in vector.tensors])
    sandwich = Sandwich(bra, (_conjugate(right).mirrored(), right), vector)
    both = compress_pair(sandwich, replace(truncation, method="auto"), not column.top.is_complex())
    return both._replace(vectors=both.vectors[-1:])


def _descend(
    products: Sequence[tuple[Column, Vector]],
    cut: Callable[[int, list[Tensor]], Cut],
    discounts: Sequence[Discount] = (),
) -> Compressed:
    """The sweep from the last site to the first, for one product or for two in step."""
    height = len(products[0][1].tensors)
    carries = [column.top[:, :, None] for column, _ in products]  # [batch, (bond, vertical), k]
    tensors: list[list[Tensor]] = [[] for _ in products]
    norms: list[list[Tensor]] = [[] for _ in products]
    weights, shares = [], []
    for t in reversed(range(height)):
        blocks = [
            _block(column.blocks[t], vector.tensors[t], carry)
            for (column, vector), carry in zip(products, carries)
        ]
        if t > 0:
            new = cut(t, blocks)
            weights.append(new.weights)
            shares.append(new.discarded)
        for side, ((column, _), block) in enumerate(zip(products, blocks)):
            future = carries[side].shape[2]
            if t > 0:
                carry, tensor = new.carries[side], new.tensors[side]
            else:
                carry = tensor = torch.bmm(column.bottom[:, None], block)
            norms[side].append(vector_norm(carry, dim=(1, 2), keepdim=True))
            carry = carry / norms[side][-1]
            tensor = (tensor if t > 0 else carry).unflatten(2, (-1, future)).contiguous()
            if discounts and t > 0:
                carry, tensor = discounts[side].apply(t, carry, tensor)
            carries[side] = carry
            tensors[side].append(tensor)

    vectors = []
    for (column, vector), made, scales in zip(products, tensors, norms):
        scales = scales or [(column.bottom * column.top).sum(1).abs()[:, None, None]]
        vectors.append(
            Vector(made[::-1], vector.log_scale + torch.cat(scales, 1).log().sum((1, 2)))
        )
    return Compressed(vectors, weights[::-1], shares[::-1])


def _block(block: Block, tensor: Tensor, carry: Tensor) -> Tensor:
    """One site of E|R⟩ times the carry: [batch, (bond, in), (left, future)]."""
    batch, past, _, bond = tensor.shape
    future = carry.shape[2]
    x = torch.bmm(tensor.flatten(1, 2), carry.reshape(batch, bond, -1))
    x = block.downward @ x.view(batch, past, -1, future)
    return x.view(batch, past * block.tensor.shape[1], -1)


def _euclidean(block: Block) -> Block:
    return Block(block.tensor, torch.ones_like(block.left), block.right)


def _conjugate(column: Column) -> Column:
    blocks = {b: Block(b.tensor.conj(), b.left, b.right) for b in set(column.blocks)}
    return Column(column.bottom.conj(), [blocks[b] for b in column.blocks], column.top.conj())
