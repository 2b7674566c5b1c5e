"""Short chains and rings as dense vectors and matrices, in NumPy and SciPy only.

Site 0 is the slowest index. A state is a vector [d^n] or a density matrix [d^n, d^n].
"""

from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

I = np.eye(2, dtype=complex)
X = np.array([[0, 1], [1, 0]], dtype=complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1]).astype(complex)
PAULI = {"I": I, "X": X, "Y": Y, "Z": Z}
SIGMA = np.diag(np.exp(2j * np.pi * np.arange(3) / 3))
TAU = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]], dtype=complex)


def kron(*factors):
    return reduce(np.kron, factors)


def spin_matrices(spin=0.5):
    """Sx, Sy, Sz from m = spin down."""
    ms = np.arange(spin, -spin - 1, -1)
    up = np.array([[np.sqrt((spin - m) * (spin + m + 1)) * (k == m + 1) for m in ms] for k in ms])
    return (up + up.T) / 2 + 0j, (up - up.T) / 2j, np.diag(ms) + 0j


def random_matrix(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_hermitian(rng, size):
    a = random_matrix(rng, size, size)
    return (a + a.conj().T) / (2 * np.sqrt(size))


def random_unitary(rng, size):
    return np.linalg.qr(random_matrix(rng, size, size))[0]


def random_density(rng, size):
    a = random_matrix(rng, size, size)
    return a @ a.conj().T / np.sum(abs(a) ** 2)


def product_state(cell, n):
    """The normalised product of a repeating cell of vectors, or of density matrices."""
    state = kron(*(np.asarray(cell[x % len(cell)], dtype=complex) for x in range(n)))
    return state / (np.linalg.norm(state) if state.ndim == 1 else np.trace(state))


def act(operator, sites, array, d=2):
    """operator on `sites`, times a vector or matrix; sites wrap round the ring."""
    n, k = round(np.log(len(array)) / np.log(d)), len(sites)
    sites = [x % n for x in sites]
    legs = np.moveaxis(array.reshape([d] * n + [-1]), sites, range(k))
    legs = (operator @ legs.reshape(d**k, -1)).reshape(legs.shape)
    return np.moveaxis(legs, range(k), sites).reshape(array.shape)


def embed(operator, sites, n, d=2):
    return act(operator, sites, np.eye(d**n, dtype=complex), d)


def apply_gate(gate, sites, state, d=2):
    """Gψ or GρG†."""
    state = act(gate, sites, state, d)
    return state if state.ndim == 1 else act(gate, sites, state.conj().T, d).conj().T


def apply_channel(channel, site, rho, d=2):
    """A map [d², d²] on one site's density matrix, flattened row by row."""
    n = round(np.log(len(rho)) / np.log(d))
    return act(channel, [site, n + site], rho.reshape(-1), d).reshape(rho.shape)


def expectation(state, operators, site=0, d=2):
    """⟨O⟩/⟨1⟩ from `site` on, for a Pauli string, one matrix, or a list of matrices."""
    if isinstance(operators, str):
        operators = [PAULI[letter] for letter in operators]
    matrix = kron(*operators) if isinstance(operators, list | tuple) else operators
    sites = range(site, site + round(np.log(len(matrix)) / np.log(d)))
    acted = act(matrix, sites, state, d)
    if state.ndim == 1:
        return np.vdot(state, acted) / np.vdot(state, state)
    return np.trace(acted) / np.trace(state)


def bonds(n, ring=False):
    return [(x, x + 1) for x in range(n if ring else n - 1)]


def on_site(value, x):
    """A list is a cell that repeats; anything else is uniform."""
    return value[x % len(value)] if isinstance(value, list) else value


def nearest_neighbor(bond, field, n, ring=False):
    d = round(np.sqrt(len(on_site(bond, 0))))
    total = sum(embed(on_site(bond, x), [x, y], n, d) for x, y in bonds(n, ring))
    if field is None:
        return total
    return total + sum(embed(on_site(field, x), [x], n, d) for x in range(n))


def ising(J, g, h, n, ring=False):
    bond = [-on_site(J, x) * kron(X, X) for x in range(n)]
    field = [-on_site(g, x) * Z - on_site(h, x) * X for x in range(n)]
    return nearest_neighbor(bond, field, n, ring)


def potts(J, g, n, ring=False):
    pair = kron(SIGMA, SIGMA.conj().T) + kron(SIGMA.conj().T, SIGMA)
    field = [-on_site(g, x) * (TAU + TAU.conj().T) for x in range(n)]
    return nearest_neighbor([-on_site(J, x) * pair for x in range(n)], field, n, ring)


def xxz(J, delta, h, n, ring=False, spin=0.5):
    sx, sy, sz = spin_matrices(spin)
    hopping = kron(sx, sx) + kron(sy, sy)
    bond = [-on_site(J, x) * (hopping + on_site(delta, x) * kron(sz, sz)) for x in range(n)]
    return nearest_neighbor(bond, [-on_site(h, x) * sz for x in range(n)], n, ring)


def long_range(onsite, pairs, decaying, n):
    """Terms (c, P), (c, P, Q, distance) and (c, P, Q, decay) on an open chain."""
    pairs = [*pairs, *((c * k ** (r - 1), P, Q, r) for c, P, Q, k in decaying for r in range(1, n))]
    d = len(pairs[0][1])
    total = sum(c * embed(P, [x], n, d) for c, P in onsite for x in range(n))
    return total + sum(
        c * embed(kron(P, Q), [x, x + r], n, d) for c, P, Q, r in pairs for x in range(n - r)
    )


def mpo_matrix(left, bulk, right, n):
    """The matrix of an open MPO whose tensors have the legs [in, left, right, out]."""
    total = np.ones((1, 1, 1))
    for tensor in [left, *[bulk] * (n - 2), right]:
        total = np.einsum("pql,ilro->poqir", total, tensor)
        total = total.reshape(total.shape[0] * total.shape[1], -1, total.shape[-1])
    return total[:, :, 0]


def ising_gates(J, g, h, dt, n, ring=False):
    """One step of the Ising chain, as a list of (gate, sites)."""
    half = [(expm(0.5j * dt * on_site(g, x) * Z), [x]) for x in range(n)]
    along = [(expm(1j * dt * on_site(h, x) * X), [x]) for x in range(n)]
    pairs = [(expm(1j * dt * on_site(J, x) * kron(X, X)), [x, y]) for x, y in bonds(n, ring)]
    return half + along + pairs + half


def kicked_ising_gates(J, g, h, n, ring=False):
    kick = [(expm(1j * on_site(g, x) * Z), [x]) for x in range(n)]
    return ising_gates(J, 0, h, 1, n, ring) + kick


def brickwork_gates(gate, n, ring=False):
    pairs = bonds(n, ring)
    return [(on_site(gate, x), [x, y]) for x, y in pairs[::2] + pairs[1::2]]


def apply_gates(gates, state, d=2):
    for gate, sites in gates:
        state = apply_gate(gate, sites, state, d)
    return state


def circuit_matrix(gates, n, d=2):
    total = np.eye(d**n, dtype=complex)
    for gate, sites in gates:
        total = act(gate, sites, total, d)
    return total


def evolve(hamiltonian, state, duration, jumps=(), start=0.0):
    """Schrödinger or Lindblad evolution. H and the (embedded) jumps may be functions of time."""

    def slope(t, flat):
        h = hamiltonian(t) if callable(hamiltonian) else hamiltonian
        if state.ndim == 1:
            return -1j * h @ flat
        rho = flat.reshape(state.shape)
        change = -1j * (h @ rho - rho @ h)
        for jump in jumps(t) if callable(jumps) else jumps:
            loss = jump.conj().T @ jump
            change += jump @ rho @ jump.conj().T - (loss @ rho + rho @ loss) / 2
        return change.ravel()

    span, flat = (start, start + duration), state.astype(complex).ravel()
    solution = solve_ivp(slope, span, flat, method="DOP853", rtol=1e-12, atol=1e-14)
    return solution.y[:, -1].reshape(state.shape)
