"""The operators and states of each kind of site, as the manual defines them."""

from collections import namedtuple
from functools import lru_cache, reduce
from itertools import count
from operator import matmul

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from tests.oracles import dense
from tests.random_problems.problems import Cluster, Dimer, Filled, Random, Skipping, Tilted

Site = namedtuple("Site", "dim operators states parity")


def site(operators, labels, parity=None, **states):
    dim = len(next(iter(operators.values())))
    states = dict(zip(labels, np.eye(dim))) | states
    states.pop(None, None)
    parity = np.ones(dim) if parity is None else np.array(parity, float)
    return Site(dim, operators | {"I": np.eye(dim)}, states, parity)


def spin(x, y, z):
    return {"Sz": z, "Sx": x, "Sy": y, "S+": x + 1j * y, "S-": x - 1j * y}


def electron():
    """The basis is empty, up, down, full = c†↑ c†↓ |empty⟩."""
    up, down = np.zeros((2, 4, 4))
    up[0, 1] = up[2, 3] = down[0, 2] = 1
    down[1, 3] = -1
    n_up, n_down, plus = up.T @ up, down.T @ down, up.T @ down
    numbers = {"N": n_up + n_down, "Nup": n_up, "Ndown": n_down, "NupNdown": n_up @ n_down}
    ladders = {"Cup": up, "Cdagup": up.T, "Cdown": down, "Cdagdown": down.T}
    return numbers | ladders | spin((plus + plus.T) / 2, (plus - plus.T) / 2j, (n_up - n_down) / 2)


def rung(*spins):
    """Two spins as one site. "X1" is 2 Sx of the first."""
    first, second = (2 * np.array(dense.spin_matrices(s)) for s in spins)
    operators = {f"{axis}1": np.kron(a, np.eye(len(second[0]))) for axis, a in zip("XYZ", first)}
    operators |= {f"{axis}2": np.kron(np.eye(len(first[0])), a) for axis, a in zip("XYZ", second)}
    return site(operators, "012345")


QUBIT = {"Z": dense.Z, "X": dense.X, "Y": dense.Y} | spin(*dense.spin_matrices(0.5))
AXES = {"+": [1, 1], "-": [1, -1], "+y": [1, 1j], "-y": [1, -1j]}
CLOCK = {"sigma": dense.SIGMA, "tau": dense.TAU}
C, B = np.diag([1.0], 1), np.diag([1, 2**0.5], 1)
SITES = {
    "spin": site(QUBIT, ["up", "down"], **AXES),
    "spin 1": site(spin(*dense.spin_matrices(1)), ["up", None, "down"], **{"+": [1, 1, 1]}),
    "fermion": site({"N": C.T @ C, "C": C, "Cdag": C.T}, "01", [1, -1]),
    "electron": site(electron(), ["empty", "up", "down", "full"], [1, -1, -1, 1]),
    "boson": site({"N": B.T @ B, "B": B, "Bdag": B.T}, "012"),
    "rydberg": site({"N": np.diag([1.0, 0]), "P": np.diag([0, 1.0])} | QUBIT, ["up", "down"]),
    "clock": site(
        CLOCK | {name + "dag": a.conj().T for name, a in CLOCK.items()}, "012", **{"+": [1, 1, 1]}
    ),
}
RUNGS = {"2 x 2": rung(0.5, 0.5), "2 x 3": rung(0.5, 1), "3 x 2": rung(1, 0.5)}
SITES |= RUNGS
PARTICLES = ("fermion", "electron", "boson")
FILLING = 0.3
SINGLETS = {
    "spin": np.fliplr(np.diag([1, -1])),
    "spin 1": np.fliplr(np.diag([1, -1, 1])),
    "electron": np.fliplr(np.diag([0, 1, -1, 0])),
}
CZ = np.diag([1.0, 1, 1, -1])


def one_site(kind, name):
    """A product such as "Sx*Sz". "dN" is TeNPy's N less the filling."""
    known = SITES[kind].operators
    known = known | {"dN": known.get("N", 0) - FILLING * known["I"]}
    return reduce(matmul, [known[part] for part in name.split("*")]) + 0j


def fermionic(kind, *names):
    """Whether a product of operators changes the parity."""
    return sum(part[0] == "C" for name in names for part in name.split("*")) % 2 == 1


@lru_cache(maxsize=500)
def on_sites(kind, names, places, n):
    """The product of operators on `places` of n sites, each with its Jordan-Wigner string."""
    dim, parity = SITES[kind].dim, SITES[kind].parity
    total = sparse.identity(dim**n, complex, "csr")
    for name, x in zip(names, places):
        string = reduce(np.kron, [parity ** fermionic(kind, name)] * x, np.ones(1))
        head = sparse.kron(sparse.diags(string), one_site(kind, name), "csr")
        total = total @ sparse.kron(head, sparse.identity(dim ** (n - x - 1)), "csr")
    total.eliminate_zeros()
    return total


def matrix(kind, names):
    return on_sites(kind, names, tuple(range(len(names))), len(names)).toarray()


def norm(kind, names):
    return float(np.prod([np.linalg.norm(one_site(kind, name), 2) for name in names]))


def hermitian(kind, names):
    return np.allclose(matrix(kind, names), matrix(kind, names).conj().T)


def mpo_tensor(strings, dim):
    """W for a sum of strings of matrices, each with channels of its own."""
    size, free = 2 + sum(len(string) - 1 for string in strings), count(1)
    w = np.zeros((size, size, dim, dim), complex)
    w[0, 0] = w[-1, -1] = np.eye(dim)
    for string in strings:
        path = [0, *(next(free) for _ in string[1:]), -1]
        w[path[:-1], path[1:]] += string
    return w


def block(kind, state):
    """A vector or a density matrix. A random one has a parity, and no bosons in the top level."""
    dim = SITES[kind].dim
    if state == "infinite_temperature":
        return np.eye(dim, dtype=complex) / dim
    if isinstance(state, str):
        vector = np.array(SITES[kind].states[state], complex)
        return vector / np.linalg.norm(vector)
    if isinstance(state, Tilted):
        first, second = summands(kind, state)
        return dense.product_state([first + state.amount * second], 1)
    if isinstance(state, Dimer):
        return dense.product_state([SINGLETS[kind].ravel()], 1)
    if isinstance(state, Cluster):
        return block(kind, Random(state.seed))
    if isinstance(state, Skipping):
        ends = block(kind, Random(state.seed, span=2)).reshape(dim, dim)
        between = dense.product_state([block(kind, Random(state.seed))], state.span - 2)
        return np.einsum("ac,b->abc", ends, between).ravel()
    if isinstance(state, Filled):
        rho = expm(state.mu * one_site(kind, state.charge))
        return rho / np.trace(rho)
    rng = np.random.default_rng(state.seed)
    parity = dense.kron(*[SITES[kind].parity] * state.span)
    room = dense.kron(*[np.arange(dim) < dim - (kind == "boson")] * state.span)
    if state.mixed:
        rho = dense.random_density(rng, dim) * np.outer(room, room)
        rho = rho * np.equal.outer(parity, parity)
        return rho / np.trace(rho)
    vector = dense.random_matrix(rng, len(room)) * room * (parity == rng.choice(parity))
    return vector / np.linalg.norm(vector)


def summands(kind, tilted):
    pair = block(kind, tilted.state), block(kind, Random(tilted.seed))
    return tuple(map(density, pair)) if tilted.mixed else pair


def parent(cluster):
    """The term on three sites of a Hamiltonian with the gap 1 and this ground state."""
    gates = np.kron(CZ, np.eye(2)) @ np.kron(np.eye(2), CZ)
    return -gates @ dense.kron(np.eye(2), density(block("spin", cluster)), np.eye(2)) @ gates


def density(state):
    return state if state.ndim == 2 else np.outer(state, state.conj())
