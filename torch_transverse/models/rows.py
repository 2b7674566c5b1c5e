"""The layers that a time step is made of. Every array has a leading batch axis, of size 1 or B.

Each row repeats along the chain: site (or bond) x takes entry x modulo the row's `cell`.
"""

from dataclasses import dataclass

import torch


@dataclass(frozen=True, eq=False)
class OnSite:
    """A row of one matrix on each site.

    Args:
        operators: One array [batch, out, in] for each site of the unit cell.

    Example:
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
    """A row of two-site gates, in which gates that touch commute.

    Args:
        gates: One matrix [batch, d², d²], or None, for each bond (x, x + 1) of the unit cell.

    Example:
        >>> swap = torch.eye(4, dtype=torch.complex128)[None, [0, 2, 1, 3]]
        >>> tt.models.Gates((swap, None)).cell  # swaps do not commute, so only the even bonds
        2
    """

    gates: tuple[torch.Tensor | None, ...]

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
    """A uniform MPO. Legs [batch, in, left, right, out]; an edge's outer leg has size 1."""

    left: torch.Tensor
    bulk: torch.Tensor
    right: torch.Tensor

    @property
    def cell(self) -> int:
        return 1


Row = OnSite | Gates | Channel | MPORow
