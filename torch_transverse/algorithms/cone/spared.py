"""The members of a batch that the bond still holds exactly, after others have outgrown it.

A member of exactly low rank, such as g = 0 in a scan, often owes that to a conserved operator. The
same operator blinds the RTM, so such a member goes on being pruned, as it would be on its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_transverse.networks.column import Block, Column, Vector
from torch_transverse.truncation.kernel import Compressed, compress_pair
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation, pruning


def lossless(truncation: Truncation, dtype: torch.dtype) -> Truncation:
    """Pruning that drops only rounding errors; damping would hide real weight under more."""
    limits = pruning(truncation, dtype)
    return replace(limits, cutoff=min(limits.cutoff or 1, (1e3 * torch.finfo(dtype).eps) ** 2))


def exact_members(discarded: Tensor, limits: Truncation) -> tuple[int, ...]:
    """Those that lost no more than the cutoff, up to its own rounding."""
    most = 1.001 * (limits.cutoff or 0)
    return tuple(n for n, share in enumerate(discarded.tolist()) if share <= most)


def with_spared(
    pair: Compressed,
    sandwich: Sandwich,
    members: Sequence[int],
    limits: Truncation,
    symmetric: bool,
) -> tuple[Compressed, tuple[int, ...]]:
    """`pair` with pruned vectors for those of `members` that still fit, and which these are."""
    index = torch.tensor(members, device=pair.discarded.device)
    pruned = compress_pair(_part(sandwich, index), limits, symmetric)
    if not (fit := exact_members(pruned.discarded, limits)):
        return pair, ()
    chosen = index.new_tensor(fit)

    def mixed(whole: Tensor, part: Tensor) -> Tensor:
        shape = list(map(max, whole.shape[1:], part.shape[1:]))
        return _padded(whole, shape).index_copy(0, index[chosen], _padded(part[chosen], shape))

    vectors = [
        Vector(list(map(mixed, a.tensors, b.tensors)), mixed(a.log_scale, b.log_scale))
        for a, b in zip(pair.vectors, pruned.vectors, strict=True)
    ]
    pair = pair._replace(vectors=vectors, shares=[mixed(pair.discarded, pruned.discarded)])
    return pair, tuple(members[n] for n in fit)


def _part(sandwich: Sandwich, index: Tensor) -> Sandwich:
    """The sandwich of some members."""

    def rows(array: Tensor) -> Tensor:
        return array if len(array) == 1 else array[index]

    def vector(whole: Vector) -> Vector:
        return Vector(list(map(rows, whole.tensors)), rows(whole.log_scale))

    def column(whole: Column) -> Column:
        blocks = {b: Block(rows(b.tensor), rows(b.left), rows(b.right)) for b in set(whole.blocks)}
        return Column(rows(whole.bottom), [blocks[b] for b in whole.blocks], rows(whole.top))

    columns = list(map(column, sandwich.columns))
    return Sandwich(vector(sandwich.left), columns, vector(sandwich.right))


def _padded(array: Tensor, shape: Sequence[int]) -> Tensor:
    """With zeros up to `shape`, on all axes but the batch."""
    gaps = [size - own for size, own in zip(shape, array.shape[1:])]
    return pad(array, [side for gap in reversed(gaps) for side in (0, gap)])
