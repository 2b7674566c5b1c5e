import numpy as np
import pytest
import torch

import torch_transverse as tt
from tests.algorithms.power.transfer_matrices import two_site_eigenvalue
from tests.oracles import dense
from tests.oracles.free_fermions import exact_rate

X, Z, ONE = (torch.tensor(matrix) for matrix in (dense.X, dense.Z, dense.I))


def leaf(value):
    return torch.tensor(np.asarray(value), requires_grad=True)


def assert_same_gradients(result, exact, leaves):
    for ours, theirs in [(result.rate, -exact.abs().log()), (result.eigenvalue, exact)]:
        ours, theirs = ((x * (0.3 + 1j)).real for x in (ours, theirs))
        found, expected = (
            torch.autograd.grad(x, leaves, retain_graph=True) for x in (ours, theirs)
        )
        for a, b in zip(found, expected):
            assert (a - b).abs().max() < 1e-7 < b.abs().max()


@pytest.mark.parametrize("g, steps, cooling", [(0.0, 20, 2), (0.5, 15, 0), (1.0, 40, 2)])
def test_the_slope_of_the_rate(g, steps, cooling, device):
    J, field = leaf(1.0), leaf(g)
    network = tt.Quench(tt.Ising(J, field), "up", 0.1, device=device).amplitude(
        steps, None, cooling
    )
    tt.PowerMethod(network).run().rate.backward()
    for ours, (dJ, dg) in ((J.grad, (1e-5, 0)), (field.grad, (0, 1e-5))):
        up, down = (exact_rate(1 + s * dJ, g + s * dg, 0.1, steps, cooling, 4000) for s in (1, -1))
        assert abs(ours - (up - down) / 2e-5) < 1e-5


@pytest.mark.parametrize("method", ["auto", "rtm"])
def test_gates_states_and_final_states(method, device):
    rng = np.random.default_rng(1)
    generator, (a, b, c, d) = (
        leaf(dense.random_matrix(rng, 4, 4)),
        map(leaf, dense.random_matrix(rng, 4, 2)),
    )
    gate = torch.matrix_exp(0.1j * (generator + generator.mH))
    network = tt.Quench(tt.Brickwork(gate), [a, b], device=device).amplitude(3, [c, d])
    result = tt.PowerMethod(
        network, tt.Truncation(method=method), 1e-10 if method == "auto" else 1e-8
    )
    exact = two_site_eigenvalue([(gate, gate)] * 3, torch.kron(a, b), torch.kron(c, d))
    assert_same_gradients(result.run().to("cpu"), exact, [generator, a, b, c, d])


@pytest.mark.parametrize("coupling", [0.0, 0.9])
def test_a_drive_and_a_state_that_is_its_own_final_state(coupling, device):
    J, pulse, a, b = leaf(coupling), leaf([0.4, 0.7]), leaf([1, 0.5j]), leaf([0.3 + 0j, 1])

    def g(time):
        return pulse[0] + pulse[1] * time

    network = tt.Quench(tt.Ising(J, g), [a, b], 0.3, device=device).amplitude(3)
    bond = (0.3 * J).cos() * torch.kron(ONE, ONE) + 1j * (0.3 * J).sin() * torch.kron(X, X)
    turns = [torch.diag((0.15j * g(0.3 * n + 0.15) * Z.diag()).exp()) for n in range(3)]
    turns = [torch.kron(turn, turn) for turn in turns]
    inner = [turns[0], turns[1] @ turns[0], turns[2] @ turns[1]]
    state = torch.kron(a, b)
    exact = two_site_eigenvalue([(bond @ x, bond) for x in inner], state, turns[2].mH @ state)
    result = tt.PowerMethod(network, tol=1e-10).run().to("cpu")
    assert_same_gradients(result, exact, [J, pulse, a, b])


def test_each_member_of_a_batch_has_its_own_slope(device):
    g = leaf([0.3, 0.9])
    network = tt.Quench(tt.Ising(1, g), "up", 0.1, device=device).amplitude(12)
    tt.PowerMethod(network).run().rate[1].backward()
    up, down = (exact_rate(1, 0.9 + s, 0.1, 12, modes=2000) for s in (1e-5, -1e-5))
    assert g.grad[0] == 0 and abs(g.grad[1] - (up - down) / 2e-5) < 1e-9


def test_a_gradient_that_cannot_be_given_is_an_error(device):
    g, operator = leaf(0.7), leaf(dense.Z)
    quench = tt.Quench(tt.Ising(1, g), "up", 0.1, device=device)
    method = tt.PowerMethod(quench.amplitude(5))
    step, result = next(method), method.run()
    (slope,) = torch.autograd.grad(result.rate, g, create_graph=True)
    fixed = tt.Quench(tt.Ising(1, 0.7), "up", 0.1, device=device)
    state = tt.Quench(tt.Ising(1, 0.7), leaf([1.0, 0]), 0.1, device=device)
    for tensor, text in [
        (slope, "first derivatives"),
        (step.rate, "result of run"),
        (tt.entropies.rdm(result.right).sum(), "left and right"),
        (tt.PowerMethod(quench.expectation("Z", 3)).run().value.real, "LightCone"),
        (tt.PowerMethod(fixed.expectation(operator, 3)).run().value.real, "LightCone"),
        (tt.PowerMethod(state.amplitude(0, "down")).run().rate, "is zero"),
    ]:
        with pytest.raises(NotImplementedError, match=text):
            tensor.backward()
    with torch.no_grad():
        assert not method.result.rate.requires_grad


def test_the_default_tolerance_serves_a_gradient(device):
    g = leaf(0.9144)
    network = tt.Quench(tt.Ising(1.1165, g), "up", 0.15, device=device).amplitude(37)
    tt.PowerMethod(network).run().rate.backward()
    up, down = (exact_rate(1.1165, 0.9144 + s, 0.15, 37, modes=4000) for s in (1e-5, -1e-5))
    assert abs(g.grad - (up - down) / 2e-5) < 3e-5


def test_a_bond_that_serves_only_the_rate_warns_of_the_gradient(device, recwarn):
    network = tt.Quench(tt.Ising(1.1165, leaf(0.9144)), "up", 0.15, device=device).amplitude(37)
    rate = tt.PowerMethod(network, tt.Truncation(12)).run().rate
    assert abs(rate - exact_rate(1.1165, 0.9144, 0.15, 37, modes=4000)) < 1e-4 and not recwarn.list
    with pytest.warns(tt.AccuracyWarning, match="gradient"):
        rate.backward()
