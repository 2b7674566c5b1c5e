"""The kernel: apply columns to boundaries, and compress them in one sweep down the time axis.

The environments of the past are built once. Then each bond is cut by one decomposition, from the
last to the first, so the uncompressed product needs no canonical form. At each bond

           |  future                 B is all of the product above the bond, in an orthonormal basis
    leg -- B        ≈    tensor      of its future. The tensor stays on the site, and the carry
          | |              |         moves down. The past E is the environment below the bond, as a
  bond, vertical leg     carry       matrix from the rows of the right B to those of the left one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.boundary.boundary import Boundary
from torch_transverse.boundary.environments import Environments
from torch_transverse.boundary.truncation import Truncation, uses_subspace
from torch_transverse.linalg import orthogonal_eig, svd
from torch_transverse.linalg.factorisations import triangular
from torch_transverse.linalg.leading import Leading, leading
from torch_transverse.linalg.subspace import orthonormal, probes, sample_size
from torch_transverse.networks.column import Block, Column

_RESOLVED = 0.75  # below this power of the precision, a weight's vector is mostly rounding error
_TRACE = 1e-4  # of the precision: below what a solver resolves, above the small rows' rounding

Bases = Sequence[Tensor | None]  # None is the whole future


class Cut(NamedTuple):
    """One carry and one tensor for each block, the weights kept, and the share dropped."""

    carries: list[Tensor]
    tensors: list[Tensor]
    weights: Tensor
    discarded: Tensor


class Compressed(NamedTuple):
    """The new vectors, and for each bond the weights kept and the share [batch] dropped."""

    vectors: list[Boundary]  # [left, right], or one vector alone
    weights: list[Tensor]
    shares: list[Tensor]

    @property
    def discarded(self) -> Tensor:
        """The largest share [batch] dropped at any bond."""
        return torch.stack([torch.zeros_like(self.vectors[0].log_scale), *self.shares]).amax(0)

    def flipped(self) -> "Compressed":
        vectors = [vector.flipped() for vector in self.vectors]
        return Compressed(vectors, self.weights[::-1], self.shares[::-1])


class Future:
    """The space (leg, future bond) above each bond. This one has no symmetry, and is one sector.

    Args:
        refined: Whether a cutoff of 0 keeps the bond full, and directions of no weight are chosen
            by `_refined`.
    """

    def __init__(self, refined: bool = False) -> None:
        self.refined = refined

    def cut(self, t: int, past: Tensor, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
        """Keep the leading singular vectors of layer t's RTM, B_leftᵀ E B_right.

        A single block stands for both sides of a mirror-symmetric pair.
        """
        bases = self.bases(past, blocks, truncation)
        reduced = [b if q is None else torch.bmm(b, q.conj()) for b, q in zip(blocks, bases)]
        image = torch.bmm(past, reduced[-1])
        core = torch.bmm(reduced[0].mT, image)
        max_bond, cutoff = _limits(truncation, core, *past.shape[1:])
        kept = self.leading(
            core, len(blocks) == 1, max_bond, cutoff or (None if self.refined else 0)
        )
        unresolved = kept.least_discarded < torch.finfo(core.dtype).eps ** _RESOLVED
        if self.refined and unresolved and kept.order.shape[1] < max(core.shape[1:]):
            images = [torch.bmm(image, kept.rows[-1].mH)]
            images += [past.mT @ (reduced[0] @ kept.rows[0].mH)] if len(blocks) == 2 else []
            new = [self._refined(block, image) for block, image in zip(blocks, images)]
            carries = [torch.bmm(b, q.conj()) for b, q in zip(blocks, new)]
            return Cut(carries, [q.mT for q in new], kept.weights, kept.discarded)
        carries = [torch.bmm(x, u.mH) for x, u in zip(reduced, kept.rows)]
        tensors = [u if q is None else torch.bmm(u, q.mT) for q, u in zip(bases, kept.rows)]
        return Cut(carries, tensors, kept.weights, kept.discarded)

    def bases(self, past: Tensor, blocks: Sequence[Tensor], limits: Truncation) -> Bases:
        """For each block, orthonormal columns that hold the RTM's leading singular vectors."""
        count = sample_size(limits.max_bond)
        if uses_subspace(limits) and count < min(*blocks[0].shape[1:], *blocks[-1].shape[1:]):
            return sketched_bases(past, blocks, count, orthonormal)
        return [orthonormal(b.mT) if b.shape[2] > b.shape[1] else None for b in blocks]

    def leading(
        self, core: Tensor, symmetric: bool, max_bond: int, cutoff: float | None
    ) -> Leading:
        """The truncation of the RTM, given in those bases."""
        return leading(core, symmetric, max_bond, cutoff)

    def orthonormal(self, vectors: Tensor) -> Tensor:
        """Orthonormal columns in place of one vector for each direction that `leading` has kept."""
        return orthonormal(vectors)

    def closed(self, first: Tensor) -> Tensor:
        """The first tensor, which ends the sweep."""
        return first

    def _refined(self, block: Tensor, image: Tensor) -> Tensor:
        """The kept directions again, from the `image` E carry of the other side's.

        Where the weights sink into rounding error, a solver may return any vectors at all. They
        would put noise on histories that damping has made tiny, and the metric would blow it up.
        Bᵀ E carry is made of the block's own rows, so it is as small there as they are. What the
        RTM cannot see at all goes to the leading rows, through a trace of fixed random vectors.
        """
        size = image[:, :, :1].abs().amax(1, keepdim=True)
        trace = _TRACE * torch.finfo(image.dtype).eps
        image = torch.addcmul(image, size, probes(image.mT, image.shape[2]), value=trace)
        return self.orthonormal(torch.bmm(block.mT, image))


def compress_pair(
    environments: Environments,
    truncation: Truncation,
    symmetric: bool,
    future: Future | None = None,
) -> Compressed:
    """⟨L|E and E|R⟩ of two columns between two boundaries, compressed by `truncation.method`.

    Args:
        symmetric: Whether the two are mirror images, so that one vector stands for both.
        future: Where an RTM cut looks for its directions.
    """
    (left, right), space = environments.columns, future or Future()
    products = [(left.mirrored(), environments.left), (right, environments.right)]
    if symmetric and truncation.method != "rtm":
        products = products[1:]
    if truncation.method == "rdm":
        parts = [compress_alone(*product, truncation) for product in products]
        shares = [torch.stack(both).amax(0) for both in zip(*(part.shares for part in parts))]
        return Compressed([part.vectors[0] for part in parts], parts[-1].weights, shares)
    if truncation.direction == "from_final":
        forwards = replace(truncation, direction="from_initial")
        return compress_pair(environments.flipped(), forwards, symmetric, space).flipped()

    def cut(t: int, blocks: list[Tensor]) -> Cut:
        (batch, rows, _), bond = blocks[-1].shape, environments.right.tensors[t].shape[1]
        past = environments.past(t).view(-1, rows // bond, bond).mT.reshape(batch, -1, rows)
        if truncation.method == "rtm_eig":
            return _cut_rtm_eig(past, blocks, truncation)
        return space.cut(t, past, blocks, truncation)

    compressed = _descend(products, cut)
    for vector in compressed.vectors:
        vector.tensors[:1] = map(space.closed, vector.tensors[:1])
    return compressed


def compress_alone(column: Column, vector: Boundary, truncation: Truncation) -> Compressed:
    """E|R⟩, compressed by its own RDM. A left vector takes the mirrored column."""
    if truncation.direction == "from_final":
        forwards = replace(truncation, direction="from_initial")
        return compress_alone(column.flipped(), vector.flipped(), forwards).flipped()
    if uses_subspace(truncation) and vector.bond_dim >= truncation.max_bond:
        return compress_squared(column, vector, truncation)

    factors = [column.bottom[:, None]]  # P[batch, n, (bond, vertical leg)], with P†P the past
    for block, tensor in zip(column.blocks[:-1], vector.tensors):
        factor = factors[-1].unflatten(2, (tensor.shape[1], -1))
        factor = torch.einsum("bnai,barc->bnirc", factor, tensor)  # P ← P A W, made triangular
        factor = block.upward @ factor.flatten(2, 3)  # n, (left, out), bond
        factor = factor.unflatten(2, (block.tensor.shape[2], -1)).mT.flatten(3, 4).flatten(1, 2)
        factors.append(triangular(factor / vector_norm(factor, dim=(1, 2), keepdim=True)))
    return _descend([(column, vector)], lambda t, blocks: _cut_rdm(factors[t], blocks, truncation))


def compress_squared(column: Column, vector: Boundary, truncation: Truncation) -> Compressed:
    """The faster `compress_alone` for a full bond, which hides the digits that squaring loses.

    The RDM is the RTM of a vector with its own conjugate, under a metric of ones.
    """
    plain = {block: _euclidean(block) for block in set(column.blocks)}
    right = column._replace(blocks=[plain[block] for block in column.blocks])
    bra = vector._replace(tensors=[tensor.conj() for tensor in vector.tensors])
    environments = Environments(bra, (_conjugate(right).mirrored(), right), vector)
    both = compress_pair(
        environments, replace(truncation, method="auto"), not column.top.is_complex()
    )
    return both._replace(vectors=both.vectors[-1:])


def _descend(
    products: Sequence[tuple[Column, Boundary]], cut: Callable[[int, list[Tensor]], Cut]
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
            carries[side] = carry
            tensors[side].append(tensor)

    vectors = []
    for (column, vector), made, scales in zip(products, tensors, norms):
        scales = scales or [(column.bottom * column.top).sum(1).abs()[:, None, None]]
        vectors.append(
            Boundary(made[::-1], vector.log_scale + torch.cat(scales, 1).log().sum((1, 2)))
        )
    return Compressed(vectors, weights[::-1], shares[::-1])


def _block(block: Block, tensor: Tensor, carry: Tensor) -> Tensor:
    """One site of E|R⟩ times the carry: [batch, (bond, in), (left, future)]."""
    batch, past, _, bond = tensor.shape
    future = carry.shape[2]
    x = torch.bmm(tensor.flatten(1, 2), carry.reshape(batch, bond, -1))
    x = block.downward @ x.view(batch, past, -1, future)
    return x.view(batch, past * block.tensor.shape[1], -1)


def sketched_bases(
    past: Tensor, blocks: Sequence[Tensor], count: int, basis_of: Callable[[Tensor], Tensor]
) -> list[Tensor]:
    """For each block, a basis of its future from the RTM's images of `count` random vectors."""
    left, right = blocks[0], blocks[-1]
    image = torch.bmm(past, torch.bmm(right, probes(right, count)))
    bases = [basis_of(torch.bmm(left.mT, image))]
    if len(blocks) == 2:
        image = torch.bmm(past.mT, torch.bmm(left, bases[0].conj()))
        bases.append(basis_of(torch.bmm(right.mT, image)))
    return bases


def _cut_rtm_eig(past: Tensor, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
    """Keep the leading eigenvectors of the symmetric RTM, Bᵀ E B = O Λ Oᵀ."""
    (block,) = blocks
    rtm = torch.bmm(block.mT, past @ block)
    limits = _limits(truncation, rtm, block.shape[1])
    values, vectors, discarded = orthogonal_eig((rtm + rtm.mT) / 2, *limits)
    return Cut([torch.bmm(block, vectors)], [vectors.mT], values, discarded)


def _cut_rdm(factor: Tensor, blocks: Sequence[Tensor], truncation: Truncation) -> Cut:
    """Keep the leading eigenvectors of the RDM, (P B)† (P B), where P†P is the past."""
    (block,) = blocks
    cutoff = _rounding(block) ** 2 if truncation.cutoff is None else truncation.cutoff
    _, s, vh, discarded = svd(torch.bmm(factor, block), truncation.max_bond, cutoff)
    if len(s) > 1:  # a member of lower rank than the others must not keep arbitrary directions
        vh = vh * (s > min(_rounding(block), cutoff**0.5) * s[:, :1])[:, :, None]
    return Cut([torch.bmm(block, vh.mH)], [vh], s**2, discarded)


def _limits(truncation: Truncation, like: Tensor, *ranks: int) -> tuple[int, float]:
    cutoff = _rounding(like) if truncation.cutoff is None else truncation.cutoff
    return min(truncation.max_bond, *ranks), cutoff


def _rounding(like: Tensor) -> float:
    """The share of a spectrum that rounding errors make up: they grow with the matrix's size."""
    return (4 + min(like.shape[1:]) / 4) * torch.finfo(like.dtype).eps


def _euclidean(block: Block) -> Block:
    return Block(block.tensor, torch.ones_like(block.left), block.right)


def _conjugate(column: Column) -> Column:
    blocks = {b: Block(b.tensor.conj(), b.left, b.right) for b in set(column.blocks)}
    return Column(column.bottom.conj(), [blocks[b] for b in column.blocks], column.top.conj())
