"""A drive is called only at times inside the run."""

import math

import numpy as np
import pytest
from scipy.interpolate import interp1d

import torch_transverse as tt
from tests.oracles.dense import X, Z, kron
from tests.oracles.free_fermions import exact_z
from tests.oracles.random_arrays import close

RUNS = {
    "cone": lambda q: tt.LightCone(q(), 6, "energy").run().values["energy"][-1],
    "TEBD": lambda q: tt.TEBD(q(), 6, "energy").run().values["energy"][-1],
    "order 4": lambda q: tt.TEBD(q(order=4), 6, "energy").run().values["energy"][-1],
    "finite": lambda q: tt.FiniteChain(q(sites=3), 6, "energy").run().values["energy"][-1],
    "power": lambda q: tt.PowerMethod(q().expectation("energy", 6)).run().value,
    "converge": lambda q: tt.converge(q(), 6, "energy", 1e30, trotter=True).values["energy"][-1],
}


@pytest.mark.parametrize("unit", [1, 1e-12, -1e-18])
@pytest.mark.parametrize("name", RUNS)
def test_a_table_that_ends_with_the_run_in_any_units(name, unit):
    table = interp1d([0, 0.6 * unit], [0.4 / unit, 1.0 / unit])

    def energy(J, g, dt):
        return RUNS[name](lambda **options: tt.Quench(tt.Ising(J, g), "up", dt, **options))

    close(energy(1 / unit, table, 0.1 * unit) * unit, energy(1, lambda t: 0.4 + t, 0.1), 1e-13)


@pytest.mark.parametrize("dt", [1e-13, -0.1])
def test_every_kind_of_drive_stays_inside(dt):
    times = []

    def noted(value):
        return lambda t: times.append(t / dt) or value / abs(dt)

    for model in (
        tt.NearestNeighbor(noted(kron(X, X)), noted(Z)),
        tt.LongRange(pairs=[(noted(0.1), X, X, 1)]),
    ):
        jumps = [noted(X * dt**0.5)] if dt > 0 else ()
        tt.TEBD(tt.Quench(model, "up", dt, jumps=jumps), 3, "energy").run()
    assert min(times) == 0 and 2.99 < max(times) < 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sine", [math.sin, np.sin])
def test_a_drive_need_not_be_defined_at_zero(sine):
    def g(t):
        return 0.7 * sine(t) / sine(t)

    for model in (tt.Ising(1, g), tt.NearestNeighbor(-kron(X, X), lambda t: -g(t) * Z)):
        values = tt.TEBD(tt.Quench(model, "up", 0.1), 6, "Z").run().values["Z"]
        close(values[1:], exact_z(1, 0.7, 0.1, 6))


def test_a_batch_of_pulses_may_be_a_plain_zero_at_the_start():
    model = tt.Ising(1, lambda t: [0.3, 0.7] if t > 0 else 0)
    values = tt.TEBD(tt.Quench(model, "up", 0.1), 6, "Z").run().values["Z"]
    close(values[:, 1:], [exact_z(1, g, 0.1, 6) for g in (0.3, 0.7)])
    noisy = tt.Quench(tt.Ising(1, 1), "up", 0.1, jumps=[lambda t: [X, Z] if t > 0 else 0 * X])
    assert noisy.batch == 2 and tt.TEBD(noisy, 1).run().values["Z"].shape == (2, 2)
