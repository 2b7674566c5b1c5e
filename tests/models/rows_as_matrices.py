"""The dense action of a list of rows."""

import numpy as np
import torch

from tests.oracles import dense
from torch_transverse.models.model import Chain
from torch_transverse.models.rows import Channel, Gates, MPORow, OnSite
from torch_transverse.networks.recipe import arrays_of


def chain_on(device, sites=None, dtype=torch.complex128):
    return Chain(device, dtype, sites)


def array(tensor, member=0):
    return tensor[member % len(tensor)].detach().cpu().numpy()


def tensors_of(row):
    return list(arrays_of(row))


def gates_of(row, n, member=0):
    """The row on a ring, which is open where the row has no gate."""
    cell, width = (row.operators, 1) if isinstance(row, OnSite) else (row.gates, row.width)
    assert n % row.cell == 0 or width == 1
    placed = [(cell[x % row.cell], range(x, x + width)) for x in range(n)]
    return [(array(gate, member), sites) for gate, sites in placed if gate is not None]


def matrix_of(rows, n, d=2, member=0):
    total = np.eye(d**n, dtype=complex)
    for row in rows:
        if isinstance(row, MPORow):
            total = dense.mpo_matrix(*(array(t, member) for t in tensors_of(row)), n) @ total
        else:
            for gate, sites in gates_of(row, n, member):
                total = dense.act(gate, sites, total, d)
    return total


def apply_rows(rows, state, n, d=2):
    for row in rows:
        if isinstance(row, Channel):
            for x in range(n):
                state = dense.apply_channel(array(row.maps[x % row.cell]), x, state, d)
        else:
            state = dense.apply_gates(gates_of(row, n), state, d)
    return state


def sum_of(terms, n, d=2, member=0):
    return sum(
        dense.embed(array(t.matrix(), member), range(t.site, t.site + t.width(d)), n, d)
        for t in terms
    )


def layout(rows):
    return [
        [gate is None for gate in row.gates] if isinstance(row, Gates) else type(row)
        for row in rows
    ]
