import numpy as np
import pytest
import torch

from tests.models.rows_as_matrices import apply_rows, chain_on, layout
from tests.oracles import dense, free_fermions
from torch_transverse.models.circuits import Brickwork
from torch_transverse.models.couplings import PerSite
from torch_transverse.models.ising import Ising
from torch_transverse.models.model import Model
from torch_transverse.models.rows import Channel, Gates, OnSite
from torch_transverse.models.sites import parse_site
from torch_transverse.models.step import parse_jumps, step_rows
from torch_transverse.models.xxz import XXZ

LOWER = np.array([[0, 0], [1, 0]])


@pytest.mark.parametrize("order", [2, 4])
def test_jumps_solve_the_lindblad_equation(order, device):
    rng, n, chain = np.random.default_rng(0), 3, chain_on(device, 3)
    driven, *by_site = 0.3 * dense.random_matrix(rng, 4, 2, 2)
    jumps = parse_jumps([lambda t: (1 + t) * driven, PerSite(by_site)], parse_site(2), chain)
    rho = dense.random_density(rng, 2**n)

    def embedded(t):
        return [dense.embed(op, [x], n) for x in range(n) for op in ((1 + t) * driven, by_site[x])]

    exact = dense.evolve(lambda t: dense.ising(-1, np.cos(t), 0.4, n), rho, 0.4, embedded)
    errors = []
    for steps in (4, 8):
        evolved = rho
        for index in range(steps):
            rows = step_rows(Ising(-1, np.cos, 0.4), index, 0.4 / steps, order, jumps, chain)
            evolved = apply_rows(rows, evolved, n)
        errors.append(np.linalg.norm(evolved - exact))
    assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.05)


@pytest.mark.parametrize("given", [LOWER, LOWER.tolist(), [LOWER], LOWER[None], (LOWER.tolist(),)])
def test_forms_of_one_jump(given, device):
    chain = chain_on(device)
    rows = step_rows(Ising(0, 0), 0, 0.3, 2, parse_jumps(given, parse_site(2), chain), chain)
    assert isinstance(rows[0], Channel)
    rho = apply_rows(rows, dense.product_state([np.diag([1, 0])], 2), 2)
    assert dense.expectation(rho, "Z") == pytest.approx(2 * np.exp(-0.3) - 1, abs=1e-13)


def test_gradient_of_a_jump(device):
    def channel(jump):
        chain = chain_on(device)
        return step_rows(Ising(1, 1), 0, 0.3, 2, parse_jumps([jump], parse_site(2), chain), chain)[
            0
        ].maps[0]

    jump = torch.tensor(dense.random_matrix(np.random.default_rng(0), 2, 2), requires_grad=True)
    assert torch.autograd.gradcheck(channel, jump, fast_mode=True)


def test_stages_share_their_outer_rows(device):
    models = [Ising(1, 1), XXZ(1, 0.5), XXZ(np.cos, 0.5), XXZ(1, 0.5, scheme="axes")]
    assert [len(step_rows(m, 0, 0.1, 4, (), chain_on(device))) for m in models] == [11, 11, 11, 21]


def test_a_pulse_that_is_zero_keeps_its_rows(device):
    model = XXZ(lambda t: float(t > 1), lambda t: 0, lambda t: 0)
    steps = [step_rows(model, k, 0.1, 4, (), chain_on(device)) for k in (0, 20)]
    assert layout(steps[0]) == layout(steps[1])


def test_refusals(device):
    chain = chain_on(device)
    jumps = parse_jumps([LOWER], parse_site(2), chain)
    assert parse_jumps(None, parse_site(2), chain) == parse_jumps([], parse_site(2), chain) == ()
    with pytest.raises(ValueError, match=r"jumps\[0\] must have shape \[3, 3\]"):
        parse_jumps([LOWER], parse_site(3), chain)
    with pytest.raises(ValueError, match="order must be 2 for Brickwork"):
        step_rows(Brickwork(np.eye(4)), 0, 1, 4, (), chain)
    for dt in (-0.1, -0.1j):
        with pytest.raises(ValueError, match="forwards in real time"):
            step_rows(Ising(1, 1), 0, dt, 2, jumps, chain)
    with pytest.raises(ValueError, match=r"the model has 2, jumps\[0\] has 3"):
        step_rows(
            Ising(1, [1, 2]), 0, 0.1, 2, parse_jumps([[LOWER] * 3], parse_site(2), chain), chain
        )


def test_a_new_model_needs_only_rows(device):
    class Idle(Model):
        dim = 2

        def __init__(self):
            pass

        def rows(self, time, dt, chain):
            one = torch.eye(2, device=chain.device, dtype=chain.dtype)[None]
            return [OnSite((one,)), Gates((None,)), OnSite((one,))]

    assert len(step_rows(Idle(), 0, 0.1, 4, (), chain_on(device))) == 11
    assert (repr(Idle()), Idle().speed(0, chain_on(device))) == ("Idle()", np.inf)


def test_rows_agree_with_free_fermions(device):
    """The front does not get round a ring of 12 sites in this time."""
    for model, cell, exact in [
        (Ising(1, 0.7), [[1, 0]], free_fermions.continuous_z(1, 0.7, 0.4)),
        (XXZ(1, 0), [[1, 0], [0, 1]], 2 * free_fermions.xx_neel_sz(1, 0.4)),
    ]:
        rows = step_rows(model, 0, 0.05, 4, (), chain_on(device))
        state = apply_rows(8 * rows, dense.product_state(cell, 12), 12)
        assert dense.expectation(state, "Z") == pytest.approx(exact, abs=1e-6)
