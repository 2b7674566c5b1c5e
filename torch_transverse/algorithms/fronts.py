"""The left and right vectors of an infinite chain, grown from the middle outwards."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_transverse.networks.column import Vector
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.layer import Side
from torch_transverse.truncation.discount import Discount
from torch_transverse.truncation.kernel import Compressed, compress_pair
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation

SIDES: tuple[Side, Side] = ("left", "right")


@dataclass(frozen=True, eq=False)
class Fronts:
    """A left and a right vector for each cut of the unit cell.

    A generation puts two more columns in the middle: the pair at cut c is made from L at c - 1 and
    R at c + 1. In a cell of even length the even and the odd cuts take turns.

    Attributes:
        fresh: The cuts that the latest generation renewed.
        discarded: The largest share [batch] that it dropped at a bond.
    """

    lefts: tuple[Vector, ...]
    rights: tuple[Vector, ...]
    fresh: tuple[int, ...]
    discarded: Tensor

    @classmethod
    def empty(cls, grid: Grid) -> "Fronts":
        """No columns yet."""
        nothing = (grid.empty(),) * grid.cell
        fresh = tuple(range(0, grid.cell, 2 - grid.cell % 2))
        return cls(nothing, nothing, fresh, nothing[0].log_scale)

    @property
    def bond_dim(self) -> int:
        return max(vector.bond_dim for vector in self.lefts + self.rights)

    @property
    def next_cuts(self) -> tuple[int, ...]:
        """The cuts that the next generation renews."""
        return tuple((cut + 1) % len(self.lefts) for cut in self.fresh)

    def around(self, site: int, width: int) -> tuple[Vector, Vector]:
        """The vectors on both sides of `width` sites."""
        return self.lefts[site % len(self.lefts)], self.rights[(site + width) % len(self.rights)]

    def sandwich(
        self, grid: Grid, site: int, width: int, height: int, spacing: int = 1
    ) -> Sandwich:
        """`width` ≥ 2 columns from `site` on. Above a vector's own height, the chain ends there."""
        left, right = self.around(site, width)
        columns = [
            grid.column(site, height, "left", len(left.tensors)),
            *(grid.column(x, height) for x in range(site + 1, site + width - 1)),
            grid.column(site + width - 1, height, "right", len(right.tensors)),
        ]
        like = columns[0].bottom
        return Sandwich(left.padded(height, like), columns, right.padded(height, like), spacing)

    def regauged(self, old: Grid, new: Grid) -> "Fronts":
        """The same vectors, in the gauge of `new` in place of that of `old`."""

        def moved(vector: Vector, cut: int) -> Vector:
            ratios = zip(vector.tensors, old.weights(cut), new.weights(cut))
            return vector._replace(tensors=[a * (w / v)[:, None, :, None] for a, v, w in ratios])

        rights = tuple(moved(vector, cut) for cut, vector in enumerate(self.rights))
        lefts = tuple(
            rights[cut] if vector is self.rights[cut] else moved(vector, cut)
            for cut, vector in enumerate(self.lefts)
        )
        return Fronts(lefts, rights, self.fresh, self.discarded)

    def renewed(self, pairs: Sequence[Compressed]) -> "Fronts":
        """The next generation, from the compressed pair at each of `next_cuts`."""
        lefts, rights = list(self.lefts), list(self.rights)
        for cut, pair in zip(self.next_cuts, pairs):
            lefts[cut], rights[cut] = pair.vectors[0], pair.vectors[-1]
        discarded = torch.stack([pair.discarded for pair in pairs]).amax(0)
        return Fronts(tuple(lefts), tuple(rights), self.next_cuts, discarded)


def compress_cut(
    sandwich: Sandwich,
    grid: Grid,
    cut: int,
    truncation: Truncation,
    rates: Sequence[float] = (),
    operator: Tensor | None = None,
    parities: Sequence[Tensor] = (),
) -> Compressed:
    """The new pair of vectors in the middle of a sandwich of two columns.

    Args:
        rates: The discount of each layer, if any.
        operator: The top [batch, n] of the column that each vector is optimised against.
        parities: Those of each layer's leg, if a Z₂ symmetry is to be kept exact.
    """

    def compressed(bread: Sandwich, symmetric: bool) -> Compressed:
        discounts = [Discount(grid.idles(cut, side), rates) for side in SIDES] if rates else ()
        refined = grid.damping < 1 or truncation.method == "auto"
        return compress_pair(bread, truncation, symmetric, discounts, parities, refined)

    if operator is None or truncation.method == "rdm":
        return compressed(sandwich, grid.symmetric)

    def against(side: int) -> Compressed:
        columns = list(sandwich.columns)
        columns[side] = columns[side]._replace(top=operator)
        return compressed(Sandwich(sandwich.left, columns, sandwich.right, sandwich.spacing), False)

    right = against(0)
    left = right.vectors[1] if grid.symmetric else against(1).vectors[0]
    return right._replace(vectors=[left, right.vectors[1]])


def require_suitable(truncation: Truncation, grid: Grid, operator: bool) -> None:
    """Refuse a truncation that cannot work on this network, with the reason."""
    method = truncation.method
    if method in ("rtm_sym", "rtm_eig") and (operator or not grid.symmetric):
        culprit = "an operator on one side" if operator else "this step or this state"
        culprit = culprit if grid.sites is None else "the end of a finite chain"
        raise ValueError(
            f"method={method!r} needs a left vector that mirrors the right one, but {culprit} "
            "breaks the mirror symmetry; use 'rtm' or 'auto'"
        )
    if grid.space.folded and method == "rtm_eig":
        raise ValueError(
            "method='rtm_eig' cannot compress a folded network: by causality its RTM has a single "
            "eigenvalue that is not zero; use 'rtm_sym', which goes by singular values"
        )
    backwards = truncation.direction == "from_final" and method != "rdm"
    if grid.space.folded and backwards and not operator:
        raise ValueError(
            "direction='from_final' needs an operator to optimise for: without one, the future of "
            "a folded network is the identity, and its RTM has rank 1; use 'from_initial'"
        )
