"""The layers that a time step is made of. Every array has a leading batch axis, of size 1 or B.

Each row repeats along the chain: site (or bond) x takes entry x modulo the row's `cell`.
"""

from dataclasses import dataclass

import torch


@dataclass(frozen=True, eq=False)
class OnSite:
    """One matrix [batch, out, in] on each site."""

    operators: tuple[torch.Tensor, ...]

    @property
    def cell(self) -> int:
        return len(self.operators)


@dataclass(frozen=True, eq=False)
class Gates:
    """One matrix [batch, d², d²], or None, on each bond (x, x + 1); gates that touch commute."""

    gates: tuple[torch.Tensor | None, ...]

    @property
    def cell(self) -> int:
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
