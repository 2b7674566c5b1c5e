"""The left and right boundaries at the cuts of a chain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_transverse.boundary.boundary import Boundary, Pair
from torch_transverse.boundary.compression import Compressed
from torch_transverse.boundary.environments import Environments
from torch_transverse.machine.memory import environment_spacing
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.layer import Side


@dataclass(frozen=True, eq=False)
class Boundaries:
    """The boundaries by their cuts; cut x lies to the left of site x.

        L_x -- E_x -- R_{x + 1}

    An infinite chain grows by generations, each of which puts two more columns in the middle: the
    pair at cut c is made from L at c - 1 and R at c + 1. In a unit cell of even length the even and
    the odd cuts take turns.

    Attributes:
        dropped: For each cut, the largest share [batch] lost at a bond in its latest renewal.
        cell: The period of the cuts. None is a strip of sites with two ends.
        fresh: The cuts of a unit cell that the latest generation renewed.
        damping: The gauge that the boundaries are in.
        single: Whether they are in single precision, although the network is in double.
        full: Whether `max_bond` has been too small for the RDM, so that the RTM has taken over.
        exact: The members of a batch that the bond still holds exactly, although it is full.
        resolved: The layers at which the latest RTM dropped more than rounding error.
    """

    lefts: dict[int, Boundary]
    rights: dict[int, Boundary]
    dropped: dict[int, Tensor]
    cell: int | None = None
    fresh: tuple[int, ...] = ()
    damping: float = 1.0
    full: bool = False
    exact: tuple[int, ...] = ()
    resolved: tuple[int, ...] = ()
    single: bool = False
    _kept: dict[tuple[int, int], Environments] = field(default_factory=dict, init=False)

    @classmethod
    def of_cell(cls, grid: Grid) -> "Boundaries":
        """Those of an infinite chain before its first column, in the gauge of `grid`."""
        nothing = dict.fromkeys(range(grid.cell), Boundary.edge(grid))
        fresh = tuple(range(0, grid.cell, 2 - grid.cell % 2))
        return cls(nothing, nothing, {0: grid.zeros()}, grid.cell, fresh, grid.damping)

    @classmethod
    def of_edges(cls, grid: Grid, sites: range) -> "Boundaries":
        """Those at the two ends of an open chain."""
        edge = Boundary.edge(grid, grid.height)
        lefts, rights = {sites.start: edge}, {sites.stop: edge}
        return cls(lefts, rights, {sites.start: grid.zeros()}, damping=grid.damping)

    @property
    def bond_dim(self) -> int:
        return max(b.bond_dim for b in (*self.lefts.values(), *self.rights.values()))

    @property
    def discarded(self) -> Tensor:
        """The largest share [batch] of `dropped`."""
        return torch.stack(list(self.dropped.values())).amax(0)

    @cached_property
    def most_discarded(self) -> float:
        """The same in the worst member."""
        return float(self.discarded.max())

    @property
    def next_cuts(self) -> tuple[int, ...]:
        """The cuts that the next generation renews."""
        return tuple(self._cut(cut + 1) for cut in self.fresh)

    def around(self, site: int, width: int = 0) -> Pair:
        """The boundaries on both sides of `width` sites."""
        return self.at(site, False), self.at(site + width, True)

    def at(self, cut: int, on_right: bool) -> Boundary:
        return (self.rights if on_right else self.lefts)[self._cut(cut)]

    def environments(
        self, grid: Grid, site: int, width: int, height: int | None = None, keep: bool = False
    ) -> Environments:
        """`width` columns from `site` on, between their boundaries; above those the chain ends.

        Args:
            keep: Whether to keep them for the next call, which then has their past for nothing.
        """
        key, height = (self._cut(site), width), grid.height if height is None else height
        found = self._kept.pop(key, None)
        if found is None or found.height != height:
            left, right = self.around(site, width)
            columns = [grid.column(x, height) for x in range(site, site + width)]
            if width > 1:
                columns[0] = grid.column(site, height, "left", len(left.tensors))
                columns[-1] = grid.column(site + width - 1, height, "right", len(right.tensors))
            if (
                width == 2 and left is right and grid.symmetric
            ):  # so that one side's work serves both
                columns[0] = columns[1].mirrored()
            spacing = spacing_for(grid, site, width, height, max(left.bond_dim, right.bond_dim))
            left, right = (b.padded(height, columns[0].bottom) for b in (left, right))
            found = Environments(left, columns, right, spacing)
        if keep:
            self._kept[key] = found
        return found

    def renewed(self, pairs: Mapping[int, Compressed]) -> "Boundaries":
        """With new pairs at some cuts; on an infinite chain those are the next generation."""
        dropped = {cut: pair.discarded.to(pair.vectors[0].log_scale) for cut, pair in pairs.items()}
        return replace(
            self,
            lefts=self.lefts | {cut: pair.vectors[0] for cut, pair in pairs.items()},
            rights=self.rights | {cut: pair.vectors[-1] for cut, pair in pairs.items()},
            dropped=dropped if self.cell else self.dropped | dropped,
            fresh=tuple(pairs) if self.cell else (),
            resolved=tuple(set.intersection(*(set(pair.resolved) for pair in pairs.values()))),
        )

    def extended(self, side: Side, cut: int, new: Compressed) -> "Boundaries":
        """With one more boundary of a strip."""
        worst = torch.maximum(new.discarded, self.dropped.get(cut, new.discarded))
        lefts, rights = dict(self.lefts), dict(self.rights)
        (lefts if side == "left" else rights)[cut] = new.vectors[0]
        return replace(self, lefts=lefts, rights=rights, dropped=self.dropped | {cut: worst})

    def scaled(self, log_factors: Mapping[int, Tensor]) -> "Boundaries":
        """With both boundaries of some cuts multiplied by exp(log_factor [batch])."""
        return self._mapped(lambda b, cut: b.scaled(log_factors[cut]) if cut in log_factors else b)

    def regauged(self, old: Grid, new: Grid) -> "Boundaries":
        """The same boundaries, in the gauge and precision of `new` in place of those of `old`."""

        def moved(boundary: Boundary, cut: int) -> Boundary:
            ratios = zip(boundary.tensors, old.weights(cut), new.weights(cut))
            tensors = [new.rounded(a * (w / v)[:, None, :, None]) for a, v, w in ratios]
            return boundary._replace(tensors=tensors)

        return replace(self._mapped(moved), damping=new.damping, single=new.single)

    def _mapped(self, function: Callable[[Boundary, int], Boundary]) -> "Boundaries":
        """Mirror images stay one object."""
        rights = {cut: function(right, cut) for cut, right in self.rights.items()}
        lefts = {
            cut: rights[cut] if left is self.rights.get(cut) else function(left, cut)
            for cut, left in self.lefts.items()
        }
        return replace(self, lefts=lefts, rights=rights)

    def _cut(self, cut: int) -> int:
        return cut % self.cell if self.cell else cut


def spacing_for(grid: Grid, site: int, width: int, height: int, bond: int, pairs: int = 1) -> int:
    """The spacing of `Environments` that leaves room for `pairs` new pairs of boundaries.

    Raises:
        MemoryError: If there is none.
    """
    legs = [w.shape[1] for cut in (site, site + 1) for w in set(grid.weights(cut)[:height])]
    like, vertical = grid.bottoms[0].expand(grid.batch, -1), grid.tops[0].shape[1] ** width
    ways_out = ["measure narrower observables"] * (width > 2)
    ways_out += ["take fewer steps" + " or sites" * (pairs > 1 or grid.sites is not None)]
    leg, split = max(legs, default=1) * pairs, width == 2 and grid.has_halves
    return environment_spacing(like, height, bond, vertical, leg, *ways_out, split=split)
