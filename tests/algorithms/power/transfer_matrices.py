"""Dense transfer matrices in space, built without the library."""

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigs

from benchmarks.peers.ising import step_tensors


def unit(vector):
    return np.asarray(vector, dtype=complex) / np.linalg.norm(vector)


def ising_column(J, g, h, dt, steps, state, final, cooling=0):
    """The Ising amplitude's column, as a map on 2^(steps + 2 cooling) entries."""
    times = [-1j * abs(dt)] * cooling + [dt] * steps + [-1j * abs(dt)] * cooling
    tensors = [step_tensors(J, g, h, time)[0] for time in times]

    def apply(vector):
        x = np.outer(unit(state), vector.ravel())
        for w in tensors:  # the leading leg is used up, and its image goes to the back
            x = np.tensordot(x.reshape(2, 2, -1), w, ([0, 1], [0, 2])).transpose(2, 0, 1)
        return unit(final).conj() @ x.reshape(2, -1)

    return LinearOperator((2 ** len(times),) * 2, apply, dtype=complex)


def dominant(column):
    size = column.shape[0]
    if size <= 256:
        values = np.linalg.eigvals(column @ np.eye(size))
    else:
        start = np.random.default_rng(0).normal(size=size) + 0j
        values = eigs(column, 4, ncv=40, v0=start, return_eigenvectors=False)
    return values[abs(values).argmax()]


def two_site_eigenvalue(layers, state, final):
    """λ of two sites, differentiably. A layer is a gate on (0, 1), then one on (1, 2)."""
    column = (state / state.norm()).reshape(1, 1, 4)
    for inner, outer in layers:
        # The outer gate acts on site 1, and hands its legs for site 2 to the next cell.
        column = (column @ inner.T).unflatten(2, (2, 2))
        gate, one = outer.reshape(2, 2, 2, 2), torch.eye(2, dtype=outer.dtype)
        column = torch.einsum("LRab,ka,pj,qmbn->LjkRmnpq", column, one, one, gate)
        column = column.flatten(6, 7).flatten(3, 5).flatten(0, 2)
    values = torch.linalg.eigvals(column @ (final / final.norm()).conj())
    return values[values.abs().argmax()]
