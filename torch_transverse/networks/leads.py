"""A finite chain between two leads, whose gates at the junctions are woven into its own steps.

    lead ─── 0 ─── 1 ─── … ─── L - 1 ─── lead

The rows get two more sites, L and L + 1 ≡ -1, which stand for the leads and are never contracted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_transverse.models.arrays import common_batch, identity, kron, largest, tolerance
from torch_transverse.models.chain import Chain, repeated
from torch_transverse.models.model import Model
from torch_transverse.models.rows import Channel, Gates, MPORow, OnSite, Row
from torch_transverse.models.splitting import between_fields, with_edges
from torch_transverse.models.states import State
from torch_transverse.models.step import parse_jumps, step_rows
from torch_transverse.networks.layer import ends_of
from torch_transverse.networks.quench import Quench
from torch_transverse.networks.recipe import Recipe, Step


class Junction(NamedTuple):
    """What a lead does at its bond during one step.

    Attributes:
        gates: For each of the lead's rows of gates, its gate [batch, d², d²] there, or None.
        field: The part [batch, d, d] of the bond that acts on the chain's end and is not in them.
    """

    gates: Sequence[Tensor | None]
    field: Tensor | None


NO_LEAD = Junction((), None)


@dataclass(frozen=True, eq=False)
class _Slot(OnSite):
    """Where the junctions go between two half steps."""


class _Joined(Model):
    """With the leads' fields on its ends; if `halved`, as two half steps round a `_Slot`."""

    def __init__(self, model: Model, halved: bool) -> None:
        self.model, self.halved = model, halved
        self._stand_in_for(model)

    def rows(self, time: float, dt: complex, chain: Chain) -> list[Row]:
        if self.halved:
            first, second = (
                self.model.rows(time + s * dt.real / 4, dt / 2, chain) for s in (-1, 1)
            )
            rows = [*first, _Slot(()), *second]
        else:
            rows = self.model.rows(time, dt, chain)
        if self.model._takes_edges or not (
            given := [e for e in chain.edges or () if e is not None]
        ):
            return rows
        return between_fields(rows, with_edges((0 * given[0],), chain), dt)


def joined(
    quench: Quench,
    recipe: Recipe,
    junctions: Sequence[tuple[Junction, Junction]],
    batch: int | None,
) -> Recipe:
    """The recipe of a finite chain with the left and the right junction of each step."""
    sites, model = cast(int, quench.sites), quench.model
    jumps = parse_jumps(quench.jumps, model._site, recipe.chain, quench.dt)
    keys = [(own, *map(id, both)) for own, both in zip(recipe.steps, junctions)]
    distinct = {key: index for index, key in enumerate(keys)}

    def rows(index: int, halved: bool) -> Sequence[Row]:
        left, right = (junction.field for junction in junctions[index])
        if not (halved or model._takes_edges) and left is None and right is None:
            return recipe.steps[index]
        chain = replace(recipe.chain, edges=(left, right))
        return step_rows(_Joined(model, halved), index, quench.dt, quench.order, jumps, chain)

    own = {index: rows(index, False) for index in distinct.values()}
    if not all(_fits(own[index], junctions[index], sites, recipe.dim) for index in own):
        if quench.order != 2 or model.is_circuit:
            raise ValueError(
                "the gates of the leads do not fit into the chain's own step; use the same kind "
                "of model for both, or a Hamiltonian at order=2"
            )
        own = {index: rows(index, True) for index in own}
    woven = {index: _woven(own[index], junctions[index], sites, recipe.dim) for index in own}
    return replace(
        recipe,
        state=_with_spare_sites(recipe.state, sites),
        steps=[woven[distinct[key]] for key in keys],
        batch=common_batch([("the quench", recipe.batch), ("the leads", batch)]),
        joined=True,
    )


def _fits(rows: Sequence[Row], both: Sequence[Junction], sites: int, dim: int) -> bool:
    """Whether the leads' gates can go into the chain's own rows, beside gates that commute."""
    own = [row for row in rows if isinstance(row, Gates)]
    if any(row.width > 2 for row in own) or {len(j.gates) for j in both} - {0, len(own)}:
        return False
    for n, row in enumerate(own):
        left, right = (j.gates[n] if j.gates else None for j in both)
        gates = [left, *repeated(row.gates, sites - 1), right]
        if not (_commute(gates[0], gates[1], dim) and _commute(gates[-2], gates[-1], dim)):
            return False
    return True


def _woven(rows: Sequence[Row], both: Sequence[Junction], sites: int, dim: int) -> Step:
    def with_gates(
        inner: Sequence[Tensor | None], left: Tensor | None, right: Tensor | None
    ) -> Gates:
        return Gates((*inner, right, None, left))

    woven: list[Row] = []
    gates = [iter(() if any(isinstance(row, _Slot) for row in rows) else j.gates) for j in both]
    for row in rows:
        if isinstance(row, _Slot):
            woven += [
                with_gates([None] * (sites - 1), *pair) for pair in _in_order(both, sites, dim)
            ]
        elif isinstance(row, Gates) and row.width == 2:
            woven.append(
                with_gates(repeated(row.gates, sites - 1), *(next(each, None) for each in gates))
            )
        elif isinstance(row, Gates):
            woven.append(Gates((*repeated(row.gates, sites), None, None), row.width))
        elif isinstance(row, MPORow):
            one = identity(dim, row.bulk)[:, :, None, None]
            each = (*(row.tensor(x, ends_of(x, sites)) for x in range(sites)), one, one)
            woven.append(replace(row, each=each))
        else:
            cell = row.maps if isinstance(row, Channel) else row.operators
            woven.append(type(row)(repeated(cell, sites + 2) if len(cell) > 1 else cell))
    return tuple(woven)


def _in_order(
    both: Sequence[Junction], sites: int, dim: int
) -> list[tuple[Tensor | None, Tensor | None]]:
    """The gates of both leads by the middles of their rows, which keeps the step symmetric."""
    left, right = (
        {(2 * n + 1) / len(j.gates): gate for n, gate in enumerate(j.gates) if gate is not None}
        for j in both
    )
    pairs = [(left.get(time), right.get(time)) for time in sorted(left | right)]
    if sites == 1 and not all(_commute(*pair, dim) for pair in pairs):
        raise ValueError(
            "the two leads act on the one site at once, and do not commute; take two sites"
        )
    return pairs


@torch.no_grad()
def _commute(first: Tensor | None, second: Tensor | None, dim: int) -> bool:
    """On the site where one ends and the other begins."""
    if first is None or second is None:
        return True
    a, b = kron(first, identity(dim, first)), kron(identity(dim, first), second)
    return largest(a @ b - b @ a) <= tolerance(a) * 1e-3


def _with_spare_sites(state: State, sites: int) -> State:
    if state.is_product:
        return State(state.batch, densities=repeated(state.densities, sites + 2))
    kets, lefts, rights = (
        repeated(cell, sites) for cell in (state.kets, state.left_fixed, state.right_fixed)
    )
    spare = (identity(kets[0].shape[2], kets[0])[:, :1, :, None],) * 2
    ones = (kets[0].new_ones(1, 1, 1),) * 2
    return State(state.batch, kets + spare, (), lefts + ones, rights + ones)
