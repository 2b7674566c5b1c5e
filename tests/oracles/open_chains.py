"""Random problems on short open chains: each a quench, and the same step on dense states."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.linalg import expm

import torch_transverse as tt
from tests.oracles import dense

DT = 0.3
KINDS = ("ising", "driven", "order4", "kicked", "brickwork", "xxz", "spin1", "potts", "bond")
PURE_KINDS = (*KINDS, "dimers", "tensors")
ALL_KINDS = (*PURE_KINDS, "mixed", "jumps")


def slow_for_spin_1(kinds):
    return [pytest.param(k, marks=pytest.mark.slow) if k == "spin1" else k for k in kinds]


class Problem(NamedTuple):
    quench: tt.Quench
    state: np.ndarray
    gates: object  # gates(index) lists the (gate, sites) of a step
    d: int = 2
    channels: tuple = ()  # one per site, for half a step before and after the gates

    def step(self, state, index):
        """One step of a vector, or of a matrix that need not be Hermitian."""
        return self._damped(dense.apply_gates(self.gates(index), self._damped(state), self.d))

    def history(self, steps, state=None, first=0):
        states = [self.state if state is None else state]
        for index in range(first, steps):
            states.append(self.step(states[-1], index))
        return states

    def profile(self, steps, operator, width=1):
        """⟨O⟩ [time, position]."""
        sites = range(self.quench.sites - width + 1)
        states = self.history(steps)
        return np.array(
            [[dense.expectation(s, operator, x, self.d) for x in sites] for s in states]
        )

    def _damped(self, state):
        for x, channel in enumerate(self.channels):
            state = dense.apply_channel(channel, x, state, self.d)
        return state


def brick_gates(bonds, fields, dt):
    """The symmetric splitting: fields, even bonds, odd bonds, and back."""
    half = [(expm(-0.5j * dt * field), [x]) for x, field in enumerate(fields)]
    even = [(expm(-0.5j * dt * bond), [x, x + 1]) for x, bond in enumerate(bonds)][::2]
    odd = [(expm(-1j * dt * bond), [x, x + 1]) for x, bond in enumerate(bonds)][1::2]
    return half + even + odd + even + half


def xxz_gates(J, delta, h, dt, n, spin=0.5):
    J, delta = ([dense.on_site(c, x) for x in range(n - 1)] for c in (J, delta))
    bonds = [dense.xxz(a, b, 0, 2, spin=spin) for a, b in zip(J, delta)]
    fields = [-dense.on_site(h, x) * dense.spin_matrices(spin)[2] for x in range(n)]
    return brick_gates(bonds, fields, dt)


def random_problem(kind, n, device, seed=0, **options):
    rng = np.random.default_rng(seed)
    d = 3 if kind in ("spin1", "potts") else 2
    J, delta = (list(rng.uniform(-1.5, 1.5, max(n - 1, 1))) for _ in range(2))
    g, h = (list(rng.uniform(-1.5, 1.5, n)) for _ in range(2))
    cell = list(dense.random_matrix(rng, n, d))
    if kind == "mixed":
        cell = [dense.random_density(rng, d) for _ in range(n)]
    given, state, channels = tt.PerSite(cell), dense.product_state(cell, n), ()
    model = tt.Ising(*map(tt.PerSite, (J, g, h)))
    gates, drive = dense.ising_gates(J, g, h, DT, n), None
    if kind == "driven":
        model = tt.Ising(tt.PerSite(J), lambda t: np.cos(3 * t), tt.PerSite(h))

        def drive(index):
            return dense.ising_gates(J, np.cos(3 * (index + 0.5) * DT), h, DT, n)
    elif kind == "order4":
        p = 1 / (4 - 4 ** (1 / 3))
        gates = [x for s in (p, p, 1 - 4 * p, p, p) for x in dense.ising_gates(J, g, h, s * DT, n)]
        options["order"] = 4
    elif kind == "kicked":
        model = tt.KickedIsing(*map(tt.PerSite, (J, g, h)))
        gates = dense.kicked_ising_gates(J, g, h, n)
    elif kind == "brickwork":
        unitaries = [dense.random_unitary(rng, 4) for _ in J]
        model, gates = tt.Brickwork(tt.PerSite(unitaries)), dense.brickwork_gates(unitaries, n)
    elif kind in ("xxz", "spin1"):
        model = tt.XXZ(*map(tt.PerSite, (J, delta, h)), spin=(d - 1) / 2, scheme="brickwork")
        gates = xxz_gates(J, delta, h, DT, n, (d - 1) / 2)
    elif kind == "potts":
        model = tt.Potts(tt.PerSite(J), tt.PerSite(g))
        bonds = [dense.potts(c, 0, 2) for c in J[: n - 1]]
        gates = brick_gates(bonds, [-c * (dense.TAU + dense.TAU.T) for c in g], DT)
    elif kind == "bond":
        paulis = [np.kron(dense.PAULI[a], dense.PAULI[b]) for a in "XYZ" for b in "XYZ"]
        bonds = [np.tensordot(rng.normal(size=9) / 3, paulis, 1) for _ in J]
        fields = [dense.random_hermitian(rng, 2) for _ in range(n)]
        model = tt.NearestNeighbor(tt.PerSite(bonds), tt.PerSite(fields))
        gates = brick_gates(bonds[: n - 1], fields, DT)
    elif kind == "dimers":
        pair = dense.random_matrix(rng, 4)
        given, state = tt.UniformMPS.from_cell(pair), dense.product_state([pair], n // 2)
    elif kind == "tensors":  # a staircase of controlled phases and a kick, as an MPO
        phases, kick = np.exp(1j * rng.normal(size=(2, 2))), dense.random_unitary(rng, 2)
        bulk = np.einsum("li,ir,oi->ilro", phases, np.eye(2), kick)
        tensors = np.einsum("ir,oi->iro", np.eye(2), kick)[:, None], bulk, bulk.sum(2)[:, :, None]
        model, gates = tt.StepTensors(*tensors), [(dense.mpo_matrix(*tensors, n), range(n))]
    elif kind == "jumps":
        jumps = list(dense.random_matrix(rng, n, 2, 2) / 2)
        options["jumps"], state = [tt.PerSite(jumps)], np.outer(state, state.conj())
        channels = tuple(expm(DT / 2 * _dissipator(jump)) for jump in jumps)
    quench = tt.Quench(model, given, DT, device, sites=n, **options)
    return Problem(quench, state, drive or (lambda index: gates), d, channels)


def _dissipator(jump):
    loss = jump.conj().T @ jump
    return np.kron(jump, jump.conj()) - (np.kron(loss, dense.I) + np.kron(dense.I, loss.T)) / 2
