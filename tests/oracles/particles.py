"""Particles and terms on short chains as dense matrices, with no help of the library."""

from functools import reduce

import numpy as np
from scipy.linalg import expm

from tests.oracles import dense

LOWER, PARITY = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])


def modes(count):
    """The annihilators of so many fermions; mode 0 is the slowest index, and 1 is occupied."""
    return [
        reduce(np.kron, [PARITY] * m + [LOWER] + [np.eye(2)] * (count - m - 1))
        for m in range(count)
    ]


def electrons(sites):
    """(c↑, c↓) on each site, in the basis empty, up, down, full = c†↑ c†↓ |empty⟩ of each."""
    order = reduce(np.kron, [np.eye(4)[[0, 2, 1, 3]]] * sites)
    c = [order @ mode @ order.T for mode in modes(2 * sites)]
    return list(zip(c[::2], c[1::2]))


def summed(terms, n, d=2, ring=False):
    """Σ coupling × matrix over the positions; a list of couplings is a cell."""
    total = 0
    for coupling, matrix in terms:
        width = round(np.log(len(matrix)) / np.log(d))
        for x in range(n if ring else n - width + 1):
            total = total + dense.on_site(coupling, x) * dense.embed(
                matrix, range(x, x + width), n, d
            )
    return total


def history(hamiltonian, ket, dt, steps):
    """The exact kets at the times 0, dt, …."""
    step, kets = expm(-1j * dt * hamiltonian), [ket]
    for _ in range(steps):
        kets.append(step @ kets[-1])
    return kets


def values(kets, operator):
    return np.array([np.vdot(ket, operator @ ket) for ket in kets])


def hopping_step(t, mu, dt, sites):
    """c(dt) = step @ c for the brickwork of H = Σ -t c†c + h.c. - mu n on a ring."""
    parts = []
    for parity in (0, 1):
        h = -mu / 2 * np.eye(sites, dtype=complex)
        for x in range(parity, sites, 2):
            h[x, (x + 1) % sites], h[(x + 1) % sites, x] = -t, -np.conj(t)
        parts.append(h)
    half = expm(-0.5j * dt * parts[0])
    return half @ expm(-1j * dt * parts[1]) @ half
