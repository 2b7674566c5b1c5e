"""A sweep that reads nothing back at its sites still survives a solver that fails."""

import pytest
import torch

import torch_transverse as tt
from tests.oracles.free_fermions import exact_z
from tests.oracles.random_arrays import close


@pytest.mark.parametrize("part", [0, 1])
@pytest.mark.parametrize("call", [40, 41, 75])
def test_a_nan_in_one_factorisation_is_made_good(device, monkeypatch, part, call):
    eigh, calls = torch.linalg.eigh, []

    def failing(a, *arguments, **options):
        factors = list(eigh(a, *arguments, **options))
        calls.append(a)
        if len(calls) == call:
            factors[part] = factors[part] * torch.nan
        return tuple(factors)

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    result = tt.LightCone(
        tt.Quench(tt.Ising(1, 0.7), "up", 0.2, device), 15, "Z", tt.Truncation(12)
    ).run()
    assert len(calls) > call
    close(result.values["Z"][1:], exact_z(1, 0.7, 0.2, 15), 1e-5)
