"""The layers that a time step is made of. Every array has a leading batch axis, of size 1 or B.

Each row repeats along the chain: site (or bond) x takes entry x modulo the row's `cell`.
"""

from collections.abc import Collection
from dataclasses import dataclass

import torch


@dataclass(frozen=True, eq=False)
class OnSite:
    """A row of one matrix on each site.

    Args:
        operators: One array [batch, out, in] for each site of the unit cell.

    Examples:
        >>> chain = tt.models.Chain(torch.device("cpu"), torch.complex128)
        >>> kick = tt.KickedIsing(J=1, g=tt.PerSite([0.1, 0.2])).rows(0.0, 1.0, chain)[-1]
        >>> [round(u[0, 0, 0].angle().item(), 6) for u in kick.operators]  # ⟨up|exp(igZ)|up⟩
        [0.1, 0.2]
    """

    operators: tuple[torch.Tensor, ...]

    @property
    def cell(self) -> int:
        """The period of the row along the chain."""
        return len(self.operators)


@dataclass(frozen=True, eq=False)
class Gates:
    """A row of gates on neighbouring sites, in which gates that overlap commute.

    Args:
        gates: For each site x of the unit cell, the matrix [batch, d^width, d^width] of the gate
            that starts there, or None.
        width: The number of sites that each gate covers.

    Examples:
        >>> swap = torch.eye(4, dtype=torch.complex128)[None, [0, 2, 1, 3]]
        >>> tt.models.Gates((swap, None)).cell  # swaps do not commute, so only the even bonds
        2
    """

    gates: tuple[torch.Tensor | None, ...]
    width: int = 2

    @property
    def cell(self) -> int:
        """The period of the row along the chain."""
        return len(self.gates)


@dataclass(frozen=True, eq=False)
class Channel:
    """One map [batch, d², d²] on each site's density matrix, flattened row by row."""

    maps: tuple[torch.Tensor, ...]

    @property
    def cell(self) -> int:
        return len(self.maps)


@dataclass(frozen=True, eq=False)
class MPORow:
    """An MPO. Legs [batch, in, left, right, out]; an edge's outer leg has size 1.

    Attributes:
        each: The tensors of all sites of a finite chain, if they differ. `bulk` is then the widest.
    """

    left: torch.Tensor
    bulk: torch.Tensor
    right: torch.Tensor
    each: tuple[torch.Tensor, ...] = ()

    @property
    def cell(self) -> int:
        return len(self.each) or 1

    def tensor(self, site: int, ends: Collection[str]) -> torch.Tensor:
        """That of a site, where the chain `ends` on the "left", on the "right", or not at all."""
        if self.each:
            return self.each[site % self.cell]
        if len(ends) == 2:
            raise ValueError("sites must be at least 2 for a step that is given as an MPO")
        return self.left if "left" in ends else self.right if ends else self.bulk


Row = OnSite | Gates | Channel | MPORow
