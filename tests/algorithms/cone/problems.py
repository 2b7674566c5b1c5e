"""Quenches of every kind, each beside its dense evolution on a ring that holds the light cone.

A problem is a function of `knob`, a 0-d tensor that moves its parameters in a random direction.
So one table serves the tests of values and, by finite differences, those of gradients.
"""

from functools import partial

import numpy as np
import torch
from scipy.linalg import expm, sqrtm

import torch_transverse as tt
from tests.algorithms.cone.dense_twin import (
    Problem,
    bricks,
    coupling,
    ising_terms,
    moved,
    per_site,
    plain,
    split_gates,
)
from tests.oracles import dense
from tests.oracles.dense import X, Y, Z, kron
from tests.oracles.random_arrays import close, gaussian

AMPLE = tt.Truncation(10**9)
PROBLEMS = {}


def make(name, knob=0.0):
    knob = torch.as_tensor(knob, dtype=torch.float64)
    return PROBLEMS[name](np.random.default_rng(list(name.encode())), knob)


def agree(problem, device, truncation=AMPLE, observables=None, **options):
    """Assert that a cone gives the dense values, and return its result."""
    observables, tolerance = observables or problem.observables(), options.pop("tolerance", 1e-12)
    quench = problem.quench(device, dtype=options.pop("dtype", torch.complex128))
    result = tt.LightCone(quench, problem.steps, observables, truncation, **options).run()
    for name, values in problem.exact(observables).items():
        close(result.values[name], values, tolerance)
    return result


def problem(**variants):
    """Enter a function into the table, once for each named set of its arguments."""

    def enter(function):
        for name, arguments in variants.items():
            PROBLEMS[name] = partial(function, **arguments)
        return function

    return enter


@problem(
    ising={"J": 0.9, "g": -0.6, "h": 0.4, "dt": 0.3},
    ising_small_dt={"J": -1.1, "g": 0.8, "h": -0.5, "dt": 0.05},
    ising_large_dt={"J": -0.7, "g": 1.3, "h": 0.6, "dt": 1.7},
    ising_negative_dt={"J": 1, "g": 0.5, "h": 0.3, "dt": -0.4},
    ising_no_J={"J": 0, "g": 0.7, "h": 0.5, "dt": 0.4},
    ising_no_g={"J": 1, "g": 0, "h": 0.5, "dt": 0.3},
    ising_no_h={"J": 1, "g": 0.7, "h": 0, "dt": 0.3},
    ising_half_pi={"J": 1, "g": 0.4, "h": 0.1, "dt": np.pi / 2},
    ising_quarter_pi={"J": 1, "g": 0.6, "h": 0.1, "dt": np.pi / 4},
    ising_cell_2={"J": [1, -0.5], "g": [0.3, 0.8], "h": 0.2, "dt": 0.4},
    ising_cell_3={"J": [1, -0.5, 0.7], "g": 0.6, "h": [0.2, -0.4, 0.1], "dt": 0.4},
    ising_cell_4={"J": [1, -0.5, 0.7, 0.4], "g": [0.3, 0.8], "h": 0.2, "dt": 0.4},
    ising_cut_bonds={"J": [1, 0], "g": 0.6, "h": 0.2, "dt": 0.4},
)
def ising(rng, knob, J, g, h, dt):
    couplings, vector = [coupling(rng, knob, c) for c in (J, g, h)], gaussian(rng, 2)
    gates = dense.ising_gates(*plain(couplings), dt, 12, ring=True)
    model, start = tt.Ising(*map(per_site, couplings)), dense.product_state([vector], 12)
    terms = ising_terms(*plain(couplings))
    return Problem(model, vector, dt, 4, start, lambda _: gates, lambda _: terms)


@problem(
    state_complex={"cell": 1},
    state_cell_2={"cell": 2},
    state_cell_3={"cell": 3},
    state_mixed={"cell": 1, "mixed": True},
    state_mixed_cell_2={"cell": 2, "mixed": True},
)
def product(rng, knob, cell, mixed=False):
    draw = dense.random_density if mixed else gaussian
    states, (n, steps) = (
        [moved(knob, draw, rng, 2) for _ in range(cell)],
        (6, 2) if mixed else (12, 3),
    )
    gates, terms = (
        dense.ising_gates(-0.8, 0.6, 0.3, 0.4, n, ring=True),
        ising_terms(-0.8, 0.6, 0.3, 6),
    )
    model, start = tt.Ising(-0.8, 0.6, 0.3), dense.product_state(plain(states), n)
    return Problem(model, tt.PerSite(states), 0.4, steps, start, lambda _: gates, lambda _: terms)


@problem(state_entangled_cell={})
def entangled_cell(rng, knob):
    vector = moved(knob, gaussian, rng, 8)
    gates = dense.ising_gates(1, 0.6, 0.3, 0.4, 12, ring=True)
    state, start = tt.UniformMPS.from_cell(vector), dense.product_state([plain(vector)], 4)
    return Problem(tt.Ising(1, 0.6, 0.3), state, 0.4, 2, start, lambda _: gates)


@problem(state_mps={"cell": 1}, state_mps_cell_2={"cell": 2}, state_mps_and_g={"cell": 1, "g": 1})
def uniform_mps(rng, knob, cell, g=0):
    """An open piece of eight sites, whose two outer bonds are purified by one more site each."""
    tensors = [moved(knob * (1 - g), gaussian, rng, 2, 2, 2) for _ in range(cell)]
    g, block = 0.6 + g * knob, np.eye(2)
    for tensor in plain(tensors) * (8 // cell):
        block = np.tensordot(block, tensor, 1)
    block = block.reshape(2, -1, 2)
    transfer = np.einsum("asb,csd->acbd", block, block.conj()).reshape(4, 4)
    fixed = [
        v[:, np.argmax(abs(w))].reshape(2, 2) for w, v in map(np.linalg.eig, (transfer.T, transfer))
    ]
    left, right = (sqrtm(f / np.trace(f)) for f in fixed)
    start = np.einsum("ax,asb,by->xsy", left, block, right).ravel()
    gates = dense.ising_gates(1, plain(g), 0.3, 0.4, 8)
    gates = [(gate, [x + 1 for x in sites]) for gate, sites in gates]
    return Problem(
        tt.Ising(1, g, 0.3), tt.UniformMPS(tensors), 0.4, 2, start, lambda _: gates, site=3
    )


@problem(potts={})
def potts(rng, knob):
    J, g, vector = coupling(rng, knob, -0.8), coupling(rng, knob, 0.5), gaussian(rng, 3)
    bond, onsite = dense.potts(plain(J), 0, 2), -plain(g) * (dense.TAU + dense.TAU.T)
    gates, terms = split_gates([(bond, 1, None)], onsite, 0.3, 8), [bond + kron(onsite, np.eye(3))]
    start = dense.product_state([vector], 8)
    return Problem(tt.Potts(J, g), vector, 0.3, 3, start, lambda _: gates, lambda _: terms)


@problem(
    xxz={"steps": 2, "n": 12},
    xxz_neel={"steps": 2, "n": 12, "state": "neel"},
    xxz_dimer={"steps": 2, "n": 14, "state": "dimer"},
    xxz_free={"steps": 2, "n": 12, "delta": 0, "state": "neel"},
    xxz_axes={"steps": 1, "n": 12, "scheme": "axes"},
    xxz_axes_neel={"steps": 1, "n": 12, "scheme": "axes", "state": "neel"},
    xxz_spin_1={"steps": 1, "n": 8, "spin": 1},
    xxz_spin_1_axes={"steps": 1, "n": 8, "spin": 1, "scheme": "axes", "delta": None},
)
def xxz(rng, knob, steps, n, state=None, delta=-0.6, spin=0.5, scheme="brickwork"):
    J, h = coupling(rng, knob, -1.1), coupling(rng, knob, 0.4)
    delta = 0 if delta is None else coupling(rng, knob, delta)
    model, (sx, sy, sz) = tt.XXZ(J, delta, h, spin, scheme), dense.spin_matrices(spin)
    J, delta, h = plain([J, delta, h])
    xx, yy, zz = -J * kron(sx, sx), -J * kron(sy, sy), -J * delta * kron(sz, sz)
    axes = [(xx, 0.5, None), (yy, 0.5, None), (zz, 1, None), (yy, 0.5, None), (xx, 0.5, None)]
    gates = split_gates(axes if scheme == "axes" else bricks(xx + yy + zz), -h * sz, 0.5, n)
    state = gaussian(rng, len(sz)) if state is None else state
    pair = {"neel": [0, 1, 0, 0], "dimer": [0, 1, -1, 0]}[state] if isinstance(state, str) else None
    start = dense.product_state([pair or np.kron(state, state)], n // 2)
    terms = [xx + yy + zz - h * kron(sz, np.eye(len(sz)))] * 2
    return Problem(model, state, 0.5, steps, start, lambda _: gates, lambda _: terms)


def interaction(rng, d):
    """A Hermitian matrix on two sites without partial traces, and without any symmetry."""
    sides = [[dense.random_hermitian(rng, d) for _ in range(2)] for _ in range(d * d)]
    return sum(kron(*(a - np.trace(a) * np.eye(d) / d for a in pair)) for pair in sides)


@problem(
    bond_generic={"d": 2, "steps": 2, "n": 12},
    bond_symmetric_moved_generically={"d": 2, "steps": 2, "n": 12, "base": kron(X, X) + kron(Z, Z)},
    bond_chiral={"d": 2, "steps": 2, "n": 12, "base": kron(X, Y) - kron(Y, X)},
    bond_cell_2={"d": 2, "steps": 2, "n": 12, "cell": 2},
    bond_qutrits={"d": 3, "steps": 1, "n": 8},
)
def bonds(rng, knob, d, steps, n, base=None, cell=1):
    pairs = [moved(knob, interaction, rng, d) for _ in range(cell)]
    if base is not None:
        pairs = [torch.as_tensor(base) + knob * torch.as_tensor(interaction(rng, d))]
    onsite, vector = moved(knob, dense.random_hermitian, rng, d), gaussian(rng, d)
    gates = split_gates(bricks(plain(pairs)), plain(onsite), 0.3, n)
    terms = [bond + kron(plain(onsite), np.eye(d)) for bond in plain(pairs) * 2]
    model, start = tt.NearestNeighbor(tt.PerSite(pairs), onsite), dense.product_state([vector], n)
    return Problem(model, vector, 0.3, steps, start, lambda _: gates, lambda _: terms)


@problem(
    bond_commuting={"d": 2, "steps": 4, "n": 10},
    bond_commuting_qutrits={"d": 3, "steps": 2, "n": 6},
)
def commuting_bonds(rng, knob, d, steps, n):
    """Diagonal in a random basis; for d = 3 it differs from its mirror image."""
    table, u = rng.normal(size=(d, d)), kron(*[dense.random_unitary(rng, d)] * 2)
    table = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean()
    bond, vector = u @ np.diag(table.ravel()) @ u.conj().T, gaussian(rng, d)
    onsite = moved(knob, dense.random_hermitian, rng, d)
    gates = split_gates([(bond, 1, None)], plain(onsite), 0.4, n)
    terms, start = [bond + kron(plain(onsite), np.eye(d))], dense.product_state([vector], n)
    model = tt.NearestNeighbor(bond, onsite)
    return Problem(model, vector, 0.4, steps, start, lambda _: gates, lambda _: terms)


@problem(
    brickwork={"steps": 2},
    brickwork_cell_4={"steps": 2, "cell": 4},
    brickwork_swap={"steps": 2, "base": np.eye(4)[[0, 2, 1, 3]]},
    brickwork_cnot={"steps": 2, "base": np.eye(4)[[0, 1, 3, 2]]},
    brickwork_identity={"steps": 2, "base": np.eye(4)},
)
def brickwork(rng, knob, steps, base=None, cell=1):
    gates = []
    for _ in range(cell):
        first = dense.random_unitary(rng, 4) if base is None else base + 0j
        turn = torch.matrix_exp(1j * knob * torch.as_tensor(dense.random_hermitian(rng, 4)))
        gates.append(turn @ torch.as_tensor(first))
    states, circuit = list(gaussian(rng, 2, 2)), dense.brickwork_gates(plain(gates), 12, ring=True)
    model, start = tt.Brickwork(tt.PerSite(gates)), dense.product_state(states, 12)
    return Problem(model, tt.PerSite(states), None, steps, start, lambda _: circuit)


@problem(
    kicked={"angles": [0.5, -0.9, 0.3]},
    kicked_self_dual={"angles": [np.pi / 4, np.pi / 4, 0.3]},
    kicked_clifford={"angles": [np.pi / 4, -np.pi / 4, 0]},
)
def kicked(rng, knob, angles):
    angles, vector = coupling(rng, knob, angles), gaussian(rng, 2)
    gates, start = (
        dense.kicked_ising_gates(*plain(angles), 10, True),
        dense.product_state([vector], 10),
    )
    return Problem(tt.KickedIsing(*angles), vector, None, 4, start, lambda _: gates)


class Wave(torch.nn.Module):
    def __init__(self, amplitude):
        super().__init__()
        self.amplitude = amplitude

    def forward(self, time):
        return 0.3 + self.amplitude * torch.sin(2 * time)


@problem(drive={})
def drive(rng, knob):
    """J passes through zero in the middle of the second step."""
    wave, vector = Wave(coupling(rng, knob, 0.8)), gaussian(rng, 2)

    def J(t):
        return 2 * (t - 0.75) + knob * t

    def at(t):
        return plain([J(t), wave(torch.tensor(t, dtype=torch.float64)), 0.3])

    def gates(index):
        return dense.ising_gates(*at(0.5 * index + 0.25), 0.5, 10, ring=True)

    model, start = tt.Ising(J, wave, 0.3), dense.product_state([vector], 10)
    return Problem(model, vector, 0.5, 4, start, gates, lambda t: ising_terms(*at(t), 1))


@problem(order_4={})
def fourth_order(rng, knob):
    couplings, vector = coupling(rng, knob, [0.9, -0.6, 0.4]), gaussian(rng, 2)
    outer = 0.6 / (4 - 4 ** (1 / 3))
    stages = [outer, outer, 0.6 - 4 * outer, outer, outer]
    gates = [g for dt in stages for g in dense.ising_gates(*plain(couplings), dt, 12, ring=True)]
    start = dense.product_state([vector], 12)
    return Problem(tt.Ising(*couplings), vector, 0.6, 1, start, lambda _: gates, None, {"order": 4})


@problem(jumps={"cell": 1}, jumps_cell_2={"cell": 2})
def jumps(rng, knob, cell):
    operators, rho = [moved(knob, gaussian, rng, 2, 2) / 2 for _ in range(cell)], (dense.I + Y) / 2

    def channel(jump):
        loss = jump.conj().T @ jump
        return expm(
            0.2 * kron(jump, jump.conj()) - 0.1 * (kron(loss, dense.I) + kron(dense.I, loss.T))
        )

    half = [(channel(plain(operators[x % cell])), x) for x in range(6)]
    gates, terms = dense.ising_gates(1, 0.6, 0.3, 0.4, 6, ring=True), ising_terms(1, 0.6, 0.3, 2)
    start, options = dense.product_state([rho], 6), {"jumps": [tt.PerSite(operators)]}
    model = tt.Ising(1, 0.6, 0.3)
    return Problem(
        model, "+y", 0.4, 2, start, lambda _: half + gates + half, lambda _: terms, options
    )


@problem(step_tensors={})
def step_tensors(rng, knob):
    """The MPO of the commuting gates c + i s XX and a rotation, in a random gauge."""
    u, gauge, vector = dense.random_unitary(rng, 2), gaussian(rng, 2, 2), gaussian(rng, 2)
    inverse, angle = np.linalg.inv(gauge), coupling(rng, knob, 0.4)

    def mixture(table):
        """cos × the MPO's first row, which is the identity, plus i sin × the rest."""
        cosine, sine = (torch.as_tensor(table(c, s)) for c, s in ((1, 0), (0, 1)))
        return angle.cos() * cosine + 1j * angle.sin() * sine

    def bulk(c, s):
        table = np.array([[c * dense.I, s * X], [c * X, s * dense.I]])
        return np.einsum("lrji,oj,rn->ilno", table, u, gauge)

    left = mixture(lambda c, s: bulk(c, s)[:, :1])
    middle = mixture(lambda c, s: np.einsum("ml,ilro->imro", inverse, bulk(c, s)))
    right = np.einsum("ml,lji,oj->imo", inverse, np.array([dense.I, X]), u)[:, :, None]
    gates = [(expm(1j * plain(angle) * kron(X, X)), bond) for bond in dense.bonds(8, ring=True)]
    gates += [(u, [x]) for x in range(8)]
    start = dense.product_state([vector], 8)
    return Problem(tt.StepTensors(left, middle, right), vector, None, 3, start, lambda _: gates)
