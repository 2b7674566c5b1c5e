"""A chain's model on a graph: its one-site rows on every node, and its gates on every edge.

In these rows, `OnSite` has an entry for each node and `Gates` one for each edge.
"""

from functools import cache
from typing import cast

import torch
from torch import Tensor

from torch_transverse.models.arrays import tolerance
from torch_transverse.models.chain import Chain, repeated
from torch_transverse.models.graphs import Graph, sublattices
from torch_transverse.models.model import Model
from torch_transverse.models.rows import Gates, MPORow, OnSite, Row
from torch_transverse.models.splitting import BondModel, exponentials
from torch_transverse.models.states import State


class OnGraph(Model):
    """Gates that commute share a row. Others go colour by colour, there and back."""

    def __init__(self, model: Model, graph: Graph) -> None:
        self.model, self.graph = model, graph
        self._stand_in_for(model)
        if model._site.parity is not None:
            raise ValueError("fermions need a chain, along which their Jordan-Wigner strings run")
        for coupling in model._couplings:
            require_fit(coupling.cell, coupling.name, graph)

    def rows(self, time: float, dt: complex, chain: Chain) -> list[Row]:
        rows = self.model.rows(time, dt, chain)
        places = [n for n, row in enumerate(rows) if not isinstance(row, OnSite)]
        gates = [cast(Gates, rows[n]) for n in places]
        if any(isinstance(row, MPORow) or row.width > 2 for row in gates):
            raise ValueError(
                f"on a graph, the terms of {type(self.model).__name__} must be on two sites at most"
            )
        if any(gate is None for row in gates for gate in row.gates):
            rows[places[0] : places[-1] + 1] = self._coloured(gates, time, dt, chain)
        else:
            for row in gates:
                _require_commuting(row, self.dim)
        if not isinstance(self.model, BondModel) or not (
            parts := self.model._beside_gates(time, chain)
        ):
            return rows
        if self.model.cell > 1:
            raise ValueError("on a graph, PerSite needs a model whose bonds have no one-site parts")
        (field,) = self.model._fields(time, chain)

        @cache
        def half(firsts: int, seconds: int) -> Tensor:
            return exponentials([field + firsts * parts[0][0] + seconds * parts[0][1]], -0.5j * dt)[
                0
            ]

        sides = [[end for _, end in ends] for ends in self.graph._ends]
        fields = OnSite(tuple(half(ends.count(0), ends.count(1)) for ends in sides))
        return [fields, *(row for row in rows if isinstance(row, Gates)), fields]

    def _coloured(
        self, brickwork: list[Gates], time: float, dt: complex, chain: Chain
    ) -> list[Row]:
        colours, circuit = self.graph._colours, self.model.is_circuit
        if len(brickwork) != 3 - circuit:
            raise ValueError("on a graph, a step must be rows of commuting gates, or a brickwork")
        even, odd = brickwork[:2]
        if not circuit:  # the middle row of half a step has the halves of the odd bonds
            odd = [row for row in self.model.rows(time, dt / 2, chain) if isinstance(row, Gates)][1]
        edges = range(len(colours)) if self.model.cell > 1 else [0] * len(colours)
        gates = [cast(Tensor, (odd if e % 2 else even).gates[e % even.cell]) for e in edges]

        def row(colour: int, every: list[Tensor]) -> Gates:
            return Gates(tuple(g if c == colour else None for g, c in zip(every, colours)))

        *outer, last = (row(colour, gates) for colour in range(max(colours) + 1))
        if circuit:
            return [*outer, last]
        wholes = {gate: gate @ gate for gate in set(gates)}
        return [*outer, row(max(colours), [wholes[gate] for gate in gates]), *reversed(outer)]


def require_fit(length: int, name: str, graph: Graph) -> None:
    """Refuse a list that has an entry neither for each node nor for each edge."""
    if length > 1 and graph.kinds:
        raise ValueError(f"{name} must be the same everywhere on an infinite lattice")
    if length not in (1, len(graph.nodes), len(graph.edges)):
        raise ValueError(
            f"{name} has {length} entries, but the graph needs one for each of its "
            f"{len(graph.nodes)} nodes or {len(graph.edges)} edges"
        )


def state_on(graph: Graph, state: State) -> State:
    """With one density matrix for each node. Two states go to the two sublattices."""
    count, cell = len(graph.nodes), state.densities
    if not state.is_product:
        raise ValueError("on a graph, state must be a product of one-site states")
    if len(cell) == 2 and (count > 2 or graph.kinds):
        return State(
            state.batch, densities=tuple(cell[side] for side in sublattices(graph, "state"))
        )
    if len(cell) > 1 and (len(cell) != count or graph.kinds):
        raise ValueError(
            f"state has {len(cell)} entries, but the graph takes one, two for its sublattices, or "
            "if it is finite one for each node"
        )
    return State(state.batch, densities=repeated(cell, count))


@torch.no_grad()
def _require_commuting(row: Gates, dim: int) -> None:
    """On a chain only a gate's second site meets another's first; on a graph any two can."""
    legs = cast(Tensor, row.gates[0]).view(-1, dim, dim, dim, dim)
    for side in (legs.permute(0, 2, 4, 1, 3), legs.permute(0, 1, 3, 2, 4)):
        blocks = side.flatten(1, 2)
        products = blocks[:, :, None] @ blocks[:, None]
        if (products - products.transpose(1, 2)).abs().max() > tolerance(legs):
            raise ValueError(
                "the model's gates commute on a chain, but not where two edges start or end"
            )
