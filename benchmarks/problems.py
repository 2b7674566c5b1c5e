"""The quenches of the benchmarks, each with its tolerance and its reference values."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torch_transverse as tt
from benchmarks.peers import ising
from benchmarks.peers.ising import exact_z
from benchmarks.timing import evolution

HERE = Path(__file__).parent


class Problem(NamedTuple):
    model: object
    state: object
    dt: float
    steps: int
    names: list[str] | dict
    tolerance: float
    exact: Callable[[], np.ndarray]

    def runner(self, device, **options):
        quench = tt.Quench(self.model, self.state, self.dt, device)
        return evolution(quench, self.steps, self.names, **options)


def free(J, g, state, dt, steps, tolerance):
    def exact():
        return exact_z(J, g, dt, steps, state)[:, None]

    return Problem(tt.Ising(J, g), state, dt, steps, ["Z"], tolerance, exact)


def stored(name, columns=slice(1, 2)):
    return np.loadtxt(HERE / f"{name}.csv", delimiter=",")[:, columns]


def interacting(model, state, dt, steps, name, tolerance, reference):
    return Problem(model, state, dt, steps, [name], tolerance, partial(stored, reference))


def _integrable():
    return np.stack([np.zeros(100), exact_z(1, 0.7, 0.1, 100)], 1)


def _rotated(problem):
    """The integrable chain typed as matrices, in a basis in which no symmetry is diagonal."""
    u = ising.rotation(0.4, ising.X) @ ising.rotation(0.7, ising.Y) @ ising.rotation(0.2, ising.Z)
    x, z = (u @ pauli @ u.conj().T for pauli in (ising.X, ising.Z))
    model = tt.NearestNeighbor(-np.kron(x, x), field=-0.7 * z)
    return problem._replace(model=model, state=u @ ising.STATES["up"], names={"X": x, "Z": z})


_chaotic = partial(stored, "peers/chaotic", slice(1, 3))
INTEGRABLE = Problem(tt.Ising(1, 0.7), "up", 0.1, 100, ["X", "Z"], 1e-4, _integrable)
CHAOTIC = Problem(tt.Ising(1, -1.05, 0.5), "+y", 0.1, 80, ["X", "Z"], 1.5e-3, _chaotic)
ROTATED = _rotated(INTEGRABLE)
NEEL, SHORT = (
    Problem(tt.XXZ(1, 0.5), "neel", 0.25, n, ["Sz"], 1.5e-3, lambda n=n: stored("peers/xxz")[:n])
    for n in (56, 32)
)
HUBBARD = Problem(
    tt.FermiHubbard(1, -2),
    "neel",
    0.2,
    30,
    ["Sz", "NupNdown"],
    0.007,
    lambda: stored("peers/hubbard", slice(2))[1:],
)
XXZ = interacting(tt.XXZ(1, 0.5), "neel", 0.1, 80, "Sz", 1e-3, "references/xxz")
POTTS = interacting(tt.Potts(1, 1), "+", 0.1, 25, "tau", 1e-3, "references/potts")
OTHERS = {
    "Ising g=1.5, +, 80 steps": free(1, 1.5, "+", 0.1, 80, 1e-4),
    "Ising g=1, up, dt=0.2, 60 steps": free(1, 1, "up", 0.2, 60, 1e-4),
    "Ising J=-0.8, g=0.4, up, dt=0.05, 200 steps": free(-0.8, 0.4, "up", 0.05, 200, 1e-4),
    "Ising g=0.5, h=0.2, +, 80 steps": interacting(
        tt.Ising(1, 0.5, 0.2), "+", 0.1, 80, "X", 1e-3, "references/confined"
    ),
    "Ising g=0.9, h=0.8, up, 45 steps": interacting(
        tt.Ising(1, 0.9, 0.8), "up", 0.1, 45, "Z", 3e-3, "references/tilted"
    ),
    "XXZ Δ=0.5, Néel, 80 steps": XXZ,
    "Potts g=1, +, 25 steps": POTTS,
}
