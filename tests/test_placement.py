"""Work that is too small for a card is done on the CPU, unless the user has named the device."""

import pytest
import torch

import torch_transverse as tt
from tests.oracles.free_fermions import exact_z
from tests.test_devices import CARD, HOST, Accelerator, faults_of, on_host
from torch_transverse import inputs
from torch_transverse.linalg import subspace
from torch_transverse.networks import space
from torch_transverse.runtime import driver

SMALL = {
    "cone": lambda q: ((run := tt.LightCone(q(), 3)).run(), run.left, next(tt.LightCone(q(), 1))),
    "TEBD": lambda q: tt.TEBD(q(), 3).run(),
    "finite chain": lambda q: tt.FiniteChain(q(sites=3), 2).run(),
    "finite amplitude": lambda q: tt.finite_amplitude(q(sites=3).amplitude(2)),
    "power method": lambda q: tt.PowerMethod(q().amplitude(3, "+", 1)).run(),
    "expectation": lambda q: tt.PowerMethod(q().expectation("Z", 2)).run(),
    "echo": lambda q: [tt.LoschmidtEcho(q(), 2).run(), next(tt.LoschmidtEcho(q(), 1))],
    "correlator": lambda q: tt.correlator(q(), "Z", "X", 2),
    "converge": lambda q: [tt.converge(q(), 3, algorithm=name) for name in ("TEBD", "LightCone")],
    "converge_rate": lambda q: tt.converge_rate(q().amplitude(2)),
    "converge_echo": lambda q: tt.converge_echo(q(), 1),
}


@pytest.fixture
def workplaces(monkeypatch):
    """The default device is the card. The list has the device of each advance of a solver."""
    for cached in (space._hermitian_basis, subspace._gaussian):  # made by others, with no mark
        cached.cache_clear()
    used, advanced, device_of = [], driver.threads_for, inputs.device_of
    monkeypatch.setattr(inputs, "device_of", lambda value: device_of(value or CARD))
    monkeypatch.setattr(driver, "threads_for", lambda n, at: used.append(at) or advanced(n, at))
    return used


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(("device", "workplace"), [(None, HOST), (CARD, CARD)])
def test_small_work_leaves_the_card_unless_it_is_named(workplaces, name, device, workplace):
    def problem(**options):
        return tt.Quench(tt.Ising(1, 0.7), "up", 0.3, device, **options)

    assert not faults_of(lambda dtype: SMALL[name](problem), torch.complex128)
    assert set(workplaces) == {workplace}


@pytest.mark.parametrize(("bond", "members"), [(128, 1), (32, 16)])
def test_large_work_stays_on_the_card(workplaces, bond, members):
    with Accelerator(torch.complex128):
        problem = tt.Quench(tt.Ising(1, [0.7] * members), "up", 0.3)
        tt.LightCone(problem, 2, "Z", tt.Truncation(bond)).run()
    assert set(workplaces) == {CARD}


def test_moved_work_keeps_its_gradient_and_its_checkpoint(workplaces, tmp_path):
    g = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    with Accelerator(torch.complex128) as accelerator:
        problem = tt.Quench(tt.Ising(1, g), "up", 0.3)
        last = tt.LightCone(problem, 3, checkpoint=tmp_path / "run.pt").run().values["Z"][-1]
        longer = tt.LightCone.resume(tmp_path / "run.pt", steps=5).run().values["Z"]
    assert not accelerator.faults and not on_host(longer) and set(workplaces) == {HOST}
    last.real.backward()  # the pretended card cannot follow a copy backwards
    slope = (exact_z(1, 0.70001, 0.3, 3) - exact_z(1, 0.69999, 0.3, 3))[-1] / 2e-5
    assert abs(g.grad - slope) < 1e-7 and abs(longer[-1] - exact_z(1, 0.7, 0.3, 5)[-1]) < 1e-7
