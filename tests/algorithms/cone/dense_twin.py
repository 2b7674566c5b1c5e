"""A quench beside its dense evolution, and the parts from which the problems are made."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from scipy.linalg import expm

import torch_transverse as tt
from tests.oracles import dense
from tests.oracles.dense import X, Z, kron
from tests.oracles.random_arrays import gaussian


@dataclass
class Problem:
    """`gates(index)` lists (gate, sites) or, for a channel, (map, site). `terms(t)` make up H."""

    model: object
    state: object
    dt: float | None
    steps: int
    start: np.ndarray
    gates: Callable
    terms: Callable | None = None
    options: dict = field(default_factory=dict)
    site: int = 0

    def quench(self, device, **options):
        return tt.Quench(self.model, self.state, self.dt, device, **self.options, **options)

    def observables(self):
        """Matrices without any symmetry on one and two sites, and the energy if there is one."""
        rng, d = np.random.default_rng(0), self.model.dim
        named = {"one": gaussian(rng, d, d) / d, "two": gaussian(rng, d * d, d * d) / d**2}
        return named | ({"energy": "energy"} if self.terms else {})

    def exact(self, observables):
        """The values [steps + 1] by name."""
        states, d = [self.start], self.model.dim
        for index in range(self.steps):
            state = states[-1]
            for gate, where in self.gates(index):
                apply = dense.apply_channel if isinstance(where, int) else dense.apply_gate
                state = apply(gate, where, state, d)
            states.append(state)

        def value(operator, index):
            terms = [plain(operator)]
            if isinstance(operator, str) and operator == "energy":
                terms = self.terms(index * self.dt)
            return np.mean(
                [dense.expectation(states[index], a, self.site + x, d) for x, a in enumerate(terms)]
            )

        return {
            name: np.array([value(operator, index) for index in range(self.steps + 1)])
            for name, operator in observables.items()
        }


def plain(value):
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    return value.numpy(force=True)[()] if isinstance(value, torch.Tensor) else value


def moved(knob, draw, *arguments):
    return torch.as_tensor(draw(*arguments)) + knob * torch.as_tensor(draw(*arguments))


def per_site(value):
    return tt.PerSite(value) if isinstance(value, list) else value


def coupling(rng, knob, value):
    if isinstance(value, list):
        return [coupling(rng, knob, entry) for entry in value]
    return value + knob * rng.uniform(0.5, 1.5)


def ising_terms(J, g, h, cell=12):
    J, g, h = (partial(dense.on_site, c) for c in (J, g, h))
    return [-J(x) * kron(X, X) - kron(g(x) * Z + h(x) * X, dense.I) for x in range(cell)]


def split_gates(rows, fields, dt, n):
    """Half a step of the fields, the rows (bonds, share of dt, parity), and the other half."""
    half = [(expm(-0.5j * dt * dense.on_site(fields, x)), [x]) for x in range(n)]
    pairs = [
        (expm(-1j * share * dt * dense.on_site(bonds, x)), [x, y])
        for bonds, share, parity in rows
        for x, y in dense.bonds(n, ring=True)
        if parity in (None, x % 2)
    ]
    return half + pairs + half


def bricks(bonds):
    return [(bonds, 0.5, 0), (bonds, 1, 1), (bonds, 0.5, 0)]
