"""Rows turned sideways: a layer is one temporal site of every column.

Every array has the legs [batch, in, left, right, out], with time running from `in` to `out`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial, reduce
from typing import Literal, NamedTuple

import torch

from torch_transverse.linalg.autograd import uncast
from torch_transverse.linalg.schmidt import schmidt
from torch_transverse.machine import memory
from torch_transverse.models.rows import Channel, Gates, MPORow, OnSite, Row
from torch_transverse.networks.column import Halves
from torch_transverse.networks.space import Space
from torch_transverse.tensors import Index, Tensor

Side = Literal["left", "right"]
SIDES: tuple[Side, Side] = ("left", "right")
Split = tuple[torch.Tensor, torch.Tensor]  # the tensors to the left and the right of a cut
PairEnds = tuple[tuple[Side, ...], tuple[Side, ...]]  # where the chain ends, for two sites


class Layer(ABC):
    """The tensors of all sites at one temporal site. Cut x lies between sites x - 1 and x."""

    cell: int
    space: Space
    vertical: int  # the size of the plain legs in and out, together
    has_halves = False

    @abstractmethod
    def tensor(self, site: int, ends: tuple[Side, ...] = ()) -> torch.Tensor:
        """The tensor of a site, without a graph; the chain ends on the sides in `ends`."""

    def parts(self, site: int, ends: tuple[Side, ...] = ()) -> torch.Tensor | list[Halves]:
        """The same as a `Block` takes it: as its halves, where it has any."""
        return self.tensor(site, ends)

    def entries(self, left: int, right: int) -> int:
        """The size of the largest plain array in `parts`, between legs of these sizes."""
        return self.vertical * (max(left, right) if self.has_halves else left * right)

    @abstractmethod
    def tangent(self, cut: int, ends: PairEnds = ((), ())) -> Split:
        """The two tensors at a cut, whose graph reaches the cut's gate and the right-hand site.

        Summed over all cuts, their derivatives count every factor of the layer once.
        """

    @abstractmethod
    def strengths(self, cut: int) -> torch.Tensor:
        """[batch, k]: the weight of each plain (not folded) channel through a cut."""


class _Factor(NamedTuple):
    """What one row does to a site: half a gate with its leg on `side`, or anything else."""

    tensor: torch.Tensor
    side: Side | None = None
    folded: bool = False


class RowLayer(Layer):
    """Consecutive rows of which at most one crosses each cut."""

    def __init__(self, rows: Sequence[Row], dim: int, space: Space) -> None:
        self.rows, self.dim, self.space, self.vertical = rows, dim, space, dim**2
        self.cell = math.lcm(*(row.cell for row in rows))
        self._splits: dict[torch.Tensor, tuple[Split, torch.Tensor]] = {}
        self.has_halves = not any(isinstance(row, MPORow) for row in rows)

    @torch.no_grad()
    def tensor(self, site: int, ends: tuple[Side, ...] = ()) -> torch.Tensor:
        return self._product(site, ends).detach()

    @torch.no_grad()
    def parts(self, site: int, ends: tuple[Side, ...] = ()) -> torch.Tensor | list[Halves]:
        if not self.has_halves:
            return self.tensor(site, ends)
        factors = self._factors(site, ends)
        places = {factor.side: n for n, factor in enumerate(factors) if factor.side}
        if len(places) < 2:  # the missing half is the identity, which commutes with the other
            whole = self._folded(factors)
            one = _on_site(torch.eye(whole.shape[1], device=whole.device, dtype=whole.dtype)[None])
            left, right = (one, whole) if "right" in places else (whole, one)
            return [Halves(left[:, :, :, 0], right[:, :, 0], first) for first in (True, False)]
        first, second = sorted(places.values())
        orders = [factors]
        if any(_gate(r, site) is not None and _gate(r, site + 1) is not None for r in self.rows):
            orders += [[*factors[:first], factors[second], factors[first], *factors[second + 1 :]]]
        found = []
        for order in orders:
            lower, upper = self._folded(order[:second]), self._folded(order[second:])
            left_first = order[first].side == "left"
            left, right = (lower, upper) if left_first else (upper, lower)
            found.append(Halves(left[:, :, :, 0], right[:, :, 0], left_first))
        return found

    def tangent(self, cut: int, ends: PairEnds = ((), ())) -> Split:
        return self._product(cut - 1, ends[0], cut), self._product(cut, ends[1], cut)

    def strengths(self, cut: int) -> torch.Tensor:
        for row in self.rows:
            if isinstance(row, MPORow):
                left, right = row.left.detach().abs(), row.right.detach().abs()
                return left.amax((1, 2, 4)) * right.amax((1, 3, 4))
            if (gate := _gate(row, cut)) is not None:
                return self._split(gate)[1]
        return self.space.eye(1).real

    def half_gate(self, cut: int, side: Side) -> torch.Tensor | None:
        """The plain operators [batch, leg, in, out] on one side of the gate at a cut, if any."""
        for gate in (_gate(row, cut) for row in self.rows):
            if gate is not None:
                return self._split(gate)[0][side == "right"].flatten(2, 3).transpose(1, 2)
        return None

    def splits(self) -> list[tuple[Split, torch.Tensor]]:
        """The two tensors and the Schmidt values of each gate."""
        return [self._split(gate) for gate in self._gates()]

    def adopt(self, splits: Sequence[tuple[Split, torch.Tensor]]) -> None:
        """Use the `splits` of an equal layer from now on."""
        self._splits = dict(zip(self._gates(), splits, strict=True))

    def _gates(self) -> list[torch.Tensor]:
        rows = [row for row in self.rows if isinstance(row, Gates)]
        return [gate for row in rows for gate in row.gates if gate is not None]

    def _product(self, site: int, ends: tuple[Side, ...], live: int | None = None) -> torch.Tensor:
        return self._folded(self._factors(site, ends, live))

    def _factors(self, site: int, ends: tuple[Side, ...], live: int | None = None) -> list[_Factor]:
        """A site's factors, the first one first; `live` is the cut whose derivative is wanted."""

        def own(array: torch.Tensor) -> torch.Tensor:
            return array if site == live else array.detach()

        factors = []
        for row in self.rows:
            if isinstance(row, OnSite):
                factors.append(_Factor(_on_site(own(row.operators[site % row.cell]))))
            elif isinstance(row, MPORow):
                factors.append(_Factor(own(_mpo_tensor(row, ends))))
            elif isinstance(row, Channel):  # the only row that is not of the form W ⊗ W*
                channel = self.space.rotate(_on_site(own(row.maps[site % row.cell])))
                factors.append(_Factor(channel, folded=True))
            else:
                for side, cut, half in zip(SIDES, (site, site + 1), (1, 0)):
                    if side not in ends and (gate := _gate(row, cut)) is not None:
                        split = self._linear(gate) if cut == live else self._split(gate)[0]
                        factors.append(_Factor(split[half], side))
        return factors

    def _folded(self, factors: Sequence[_Factor]) -> torch.Tensor:
        """Their product in the layer's space."""
        done, plain = [], [_on_site(self.space.eye(self.dim)[None])]
        for tensor, _, folded in factors:
            if folded:
                done += [self.space.fold(_stacked(plain)), tensor]
                del plain[1:]
            else:
                plain.append(tensor)
        return _stacked([*done, self.space.fold(_stacked(plain))])

    def _split(self, gate: torch.Tensor) -> tuple[Split, torch.Tensor]:
        """G = Σ_k A_k ⊗ B_k and its Schmidt values; A = B if G is symmetric under a swap."""
        if gate not in self._splits:
            u, v, values = schmidt(self._reshuffled(gate.detach()))
            self._splits[gate] = self._as_tensors(u, v), values
        return self._splits[gate]

    def _linear(self, gate: torch.Tensor) -> Split:
        """A split that is linear in the gate, and so has a derivative in every direction."""
        if not gate.requires_grad:
            return self._split(gate)[0]
        return self._as_tensors(self._reshuffled(gate), self.space.eye(self.dim**2)[None])

    def _reshuffled(self, gate: torch.Tensor) -> torch.Tensor:
        """G[(out₀ out₁), (in₀ in₁)] as a matrix from (in₀ out₀) to (in₁ out₁)."""
        d = self.dim
        return gate.reshape(-1, d, d, d, d).permute(0, 3, 1, 4, 2).reshape(-1, d * d, d * d)

    def _as_tensors(self, u: torch.Tensor, v: torch.Tensor) -> Split:
        """The tensors to the left and right of a cut, from two arrays [batch, (in out), k]."""
        u, v = (half.unflatten(1, (self.dim, self.dim)).mT for half in (u, v))
        return u[:, :, None], v[:, :, :, None]


def layers_of(rows: Sequence[Row], dim: int, space: Space) -> list[Layer]:
    """The rows of a step in as few layers as can be had without widening a temporal leg."""
    cuts = range(math.lcm(*(row.cell for row in rows)))
    groups: list[list[Row]] = [[]]
    taken: set[int] = set()
    for row in rows:
        crossed = {x for x in cuts if isinstance(row, MPORow) or _gate(row, x) is not None}
        if crossed & taken:
            groups.append([])
            taken = set()
        groups[-1].append(row)
        taken |= crossed
    return [RowLayer(group, dim, space) for group in groups]


def _gate(row: Row, cut: int) -> torch.Tensor | None:
    return row.gates[(cut - 1) % row.cell] if isinstance(row, Gates) else None


def _on_site(matrix: torch.Tensor) -> torch.Tensor:
    return matrix.mT[:, :, None, None]


def _mpo_tensor(row: MPORow, ends: tuple[Side, ...]) -> torch.Tensor:
    if len(ends) == 2:
        raise ValueError("sites must be at least 2 for a step that is given as an MPO")
    return getattr(row, ends[0]) if ends else row.bulk


def _stacked(factors: Sequence[torch.Tensor]) -> torch.Tensor:
    """The factors applied one after another, the first one first."""
    return reduce(partial(uncast, _then), factors)


def _then(first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    i, l1, r1, between = map(Index, first.shape[1:])
    l2, r2, o = map(Index, second.shape[2:])
    entries = first[0].numel() * second[0].numel() // between.dim**2
    memory.require(2 * entries, first, "the tensor of one step", "use order=2, or smaller sites")
    product = Tensor(first, (i, l1, r1, between)) * Tensor(second, (between, l2, r2, o))
    return product.array(i, l1, l2, r1, r2, o).flatten(4, 5).flatten(2, 3)
