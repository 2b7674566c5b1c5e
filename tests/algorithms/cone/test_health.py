"""A plain run warns before its error is large, and a larger bond lowers the error."""

import warnings

import numpy as np
import pytest
import torch

import torch_transverse as tt
from benchmarks.problems import OTHERS
from tests.oracles.free_fermions import exact_z
from torch_transverse.boundary import policy

CONFINED = OTHERS["Ising g=0.5, h=0.2, +, 80 steps"]


def errors_and_trust(quench, steps, name, bond, exact):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tt.LightCone(quench, steps, name, tt.Truncation(bond)).run()
    trusted = round(result.trusted_until / quench.dt)
    assert len(caught) == (trusted < steps)
    return abs(result.values[name][1:].numpy(force=True) - exact), trusted


@pytest.mark.parametrize("bond", [6, 8])
def test_small_losses_that_add_up_to_a_percent_warn(device, bond):
    quench = tt.Quench(CONFINED.model, "+", 0.1, device)
    errors, trusted = errors_and_trust(quench, 80, "X", bond, CONFINED.exact()[:, 0])
    assert errors[:trusted].max() < 6e-3 < errors.max() and trusted > 20


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "bond"), [(120, 8), (300, 24)])
def test_a_long_run_warns_in_time(device, steps, bond):
    quench = tt.Quench(tt.Ising(1, 0.7), "up", 0.2, device)
    errors, trusted = errors_and_trust(quench, steps, "Z", bond, exact_z(1, 0.7, 0.2, steps))
    assert errors[:trusted].max() < 6e-3 and steps / 6 < trusted < steps


def neel_z(g, dt, steps):
    """⟨Z⟩ of site 0, from the covariance matrix of the Majorana fermions on a ring."""
    sites, turn = 2 * steps + 2, np.array([[0, 1], [-1, 0]])

    def turned(angle):
        return np.kron(np.eye(sites), np.cos(angle) * np.eye(2) + np.sin(angle) * turn)

    step = turned(g * dt) @ np.roll(turned(2 * dt), (1, 1), (0, 1)) @ turned(g * dt)
    rows, first = np.eye(2 * sites)[:2], np.kron(np.diag((-1.0) ** np.arange(sites)), turn)
    return np.array([(rows := rows @ step)[0] @ first @ rows[1] for _ in range(steps)])


@pytest.mark.parametrize("bond", [16, 24, 32])
def test_the_neel_state_has_no_floor(bond):
    quench = tt.Quench(tt.Ising(1, 0.7), "neel", 0.1, "cpu")
    errors, trusted = errors_and_trust(quench, 45, "Z", bond, neel_z(0.7, 0.1, 45))
    assert errors.max() < 1e-6 and trusted == 45


def test_single_precision_waits_for_a_coarse_truncation(device, monkeypatch, tmp_path):
    """The user sees double precision throughout, and no more error than without the shortcut."""
    problem = OTHERS["Ising g=0.9, h=0.8, up, 45 steps"]
    quench, exact = tt.Quench(problem.model, "up", 0.1, device), problem.exact()[:, 0]
    cone = tt.LightCone(quench, 40, "Z", tt.Truncation(32), checkpoint=tmp_path / "cone.pt")
    stages = [cone._position.state.boundaries.single for _ in cone]
    assert not stages[0] and stages[-1]
    result = tt.LightCone.resume(tmp_path / "cone.pt", steps=45, device=device).run()
    assert result.values["Z"].dtype == cone.right.arrays[0].dtype == torch.complex128
    assert result.discarded_weights.dtype == torch.float64
    monkeypatch.setattr(policy, "_COARSE", 1)
    double, _ = errors_and_trust(quench, 45, "Z", 32, exact)
    errors = abs(result.values["Z"][1:].numpy(force=True) - exact)
    assert errors.max() < 3 * double.max() and double.max() < 1.5e-3
