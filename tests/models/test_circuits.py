import numpy as np
import pytest
import torch

from benchmarks.peers.ising import step_tensors
from tests.models.rows_as_matrices import chain_on, matrix_of
from tests.oracles import dense
from torch_transverse.models.circuits import Brickwork, StepTensors
from torch_transverse.models.couplings import PerSite
from torch_transverse.models.ising import KickedIsing
from torch_transverse.models.step import step_rows

RNG = np.random.default_rng(0)
U, V, U3 = (dense.random_unitary(RNG, size) for size in (4, 4, 9))


@pytest.mark.parametrize(("n", "ring"), [(4, True), (4, False), (5, False)])
@pytest.mark.parametrize(
    ("given", "gate"),
    [
        (U, U),
        (U3, U3),
        (U.reshape(2, 2, 2, 2), U),
        ([V, U], U),
        (PerSite([U, V]), [U, V]),
        (lambda t: U if t == 2.5 else V, U),
    ],
)
def test_brickwork(given, gate, n, ring, device):
    model = Brickwork(given)
    rows = step_rows(model, 2, 1, 2, (), chain_on(device, None if ring else n))
    exact = dense.circuit_matrix(dense.brickwork_gates(gate, n, ring), n, model.dim)
    np.testing.assert_allclose(
        matrix_of(rows, n, model.dim, member=1), exact, rtol=1e-13, atol=1e-13
    )


def test_a_single_precision_gate_is_unitary_in_a_double_precision_run(device):
    gate = (
        Brickwork(torch.tensor(U, dtype=torch.complex64)).rows(0, 1, chain_on(device))[0].gates[0]
    )
    np.testing.assert_allclose((gate.mH @ gate)[0].cpu(), np.eye(4), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(gate[0].cpu(), U, atol=1e-6)


def test_gradient_along_the_unitaries(device):
    generator = torch.tensor(dense.random_hermitian(RNG, 4), device=device)

    def gate(angle):
        model = Brickwork(torch.linalg.matrix_exp(1j * angle * generator))
        return model.rows(0, 1, chain_on(device))[1].gates[1]

    assert torch.autograd.gradcheck(gate, torch.tensor(0.7, dtype=float, requires_grad=True))


@pytest.mark.parametrize("sites", [None, 4])
def test_kicked_ising(sites, device):
    rows = KickedIsing(0.6, PerSite([-0.9, 0.2]), 0.3).rows(0, 1, chain_on(device, sites))
    exact = dense.circuit_matrix(dense.kicked_ising_gates(0.6, [-0.9, 0.2], 0.3, 4, not sites), 4)
    np.testing.assert_allclose(matrix_of(rows, 4), exact, rtol=1e-13, atol=1e-13)


def ising_tensors(dt):
    bulk, right = step_tensors(1, 0.7, 0.2, dt)
    return right.transpose(0, 2, 1, 3), bulk, right


@pytest.mark.parametrize("dt", [0.1, -0.1j])
def test_step_tensors(dt, device):
    model = StepTensors(*ising_tensors(0.1), cooling=ising_tensors(-0.1j))
    rows = StepTensors(**model.settings()).rows(0, dt, chain_on(device))
    exact = dense.circuit_matrix(dense.ising_gates(1, 0.7, 0.2, dt, 4), 4)
    np.testing.assert_allclose(matrix_of(rows, 4), exact, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize(
    "model", [Brickwork(U), KickedIsing(1, 1), StepTensors(*ising_tensors(0.1))]
)
def test_a_circuit_has_no_hamiltonian(model, device):
    assert model.is_circuit and model.speed(0, chain_on(device)) == np.inf
    with pytest.raises(ValueError, match="imaginary.time"):
        model.rows(0, -1j, chain_on(device))
    with pytest.raises(ValueError, match="no 'energy'"):
        model.energy(0, chain_on(device))


def test_bad_arguments():
    left, bulk, right = ising_tensors(0.1)
    for build, message in [
        (lambda: Brickwork(U * (1 + 1e-6)), "gate must be unitary"),
        (lambda: Brickwork(np.eye(3)), "gate must be a d² × d²"),
        (lambda: Brickwork(np.ones((4, 2))), "gate must be a d² × d²"),
        (lambda: StepTensors(right, bulk, left), r"left must have shape \[2, 1, 2, 2\]"),
        (lambda: StepTensors(left, bulk[:1], right), "bulk must have legs"),
        (lambda: StepTensors(left, PerSite([bulk, bulk]), right), "no PerSite"),
        (lambda: StepTensors(left, bulk, right, cooling=bulk), "cooling must be the three"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()
