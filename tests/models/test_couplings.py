import math

import numpy as np
import pytest
import torch

from tests.models.rows_as_matrices import chain_on
from torch_transverse.models.couplings import Batch, Coupling, PerSite
from torch_transverse.models.ising import Ising


def read(value, device, time=0.5):
    return torch.cat(Coupling(value, "g").at(time, chain_on(device))).tolist()


@pytest.mark.parametrize(
    "value",
    [
        2,
        2.0,
        2 + 0j,
        np.int64(2),
        np.float32(2),
        np.array(2),
        torch.tensor(2),
        torch.tensor(2.0),
        lambda t: 4 * t,
        lambda t: math.sqrt(8 * t),
        lambda t: torch.sqrt(8 * t),
        lambda t: (4 * t).abs(),
        lambda t: np.array([4 * t]),
        lambda t: 1 / t,
    ],
)
def test_forms_of_a_number(value, device):
    assert read(value, device) == [2]
    assert Coupling(value, "g").batch is None
    assert Coupling(value, "g").driven == callable(value)


@pytest.mark.parametrize(
    "value",
    [
        [0.1, 2],
        (0.1, torch.tensor(2.0)),
        np.array([2, 0.1])[::-1],
        torch.tensor([0.1, 2], dtype=torch.float64),
        Batch([0.1, 2]),
        lambda t: [0.1, 4 * t],
    ],
)
def test_forms_of_a_batch(value, device):
    assert read(value, device) == [0.1, 2]
    assert Coupling(value, "g").batch == 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_is_a_drive(dtype, device):
    layer = torch.nn.Linear(1, 1, dtype=dtype, device=device)
    (value,) = Coupling(layer, "g").at(0.25, chain_on(device))
    assert value.shape == (1,)
    value.real.sum().backward()
    assert layer.weight.grad.item() == 0.25
    assert read(torch.nn.Tanh(), device) == pytest.approx([math.tanh(0.5)], abs=1e-15)


@pytest.mark.parametrize("wrap", [lambda p: p, PerSite, lambda p: [p[0], p[1]], Batch])
def test_parameters_follow_the_optimiser(wrap, device):
    parameter = torch.nn.Parameter(torch.tensor([1.0, 2.0], device=device))
    coupling, optimiser = Coupling(wrap(parameter), "g"), torch.optim.SGD([parameter], lr=0.25)
    for _ in range(2):
        optimiser.zero_grad()
        torch.cat(coupling.at(0, chain_on(device))).real.square().sum().backward()
        optimiser.step()
    assert torch.cat(coupling.at(0, chain_on(device))).tolist() == [0.25, 0.5]
    assert not coupling.is_fixed


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (math.nan, ValueError, "g must be finite"),
        (torch.tensor([1, math.inf]), ValueError, "g must be finite"),
        (lambda t: math.nan, ValueError, "g at t = 0 must be finite"),
        (PerSite([1, math.nan]), ValueError, r"g\[1\] must be finite"),
        (1j, ValueError, "g must be real"),
        ([], ValueError, "g is empty"),
        ([[1, 2], [3, 4]], ValueError, "g must be a number or a batch"),
        ([1, [2, 3]], ValueError, "entries of g differ"),
        ([torch.ones(2), 1], ValueError, "entries of g differ"),
        ([1, 2, 3], ValueError, "J has 2, g has 3"),
        (PerSite([[1], [1, 2]]), ValueError, "same size"),
        ("1", TypeError, "g must be made of numbers"),
        (None, TypeError, "g must be made of numbers"),
        (True, TypeError, "g must be made of numbers"),
        (torch.tensor(True), TypeError, "g must be made of numbers"),
    ],
)
def test_bad_couplings(value, error, message):
    with pytest.raises(error, match=message):
        Ising([1, 2], value)


def test_a_drive_is_checked_at_every_time(device):
    with pytest.raises(ValueError, match="g at t = 1.5 must be finite"):
        read(lambda t: math.nan if t > 1 else 0, device, 1.5)
    with pytest.raises(ValueError, match="g must keep its shape and batch size"):
        read(lambda t: [1, 2] if t > 1 else 0, device, 1.5)


def test_lists_by_site_must_fit_a_finite_chain(device):
    chain = chain_on(device, 6)
    for J, g in [(5, 6), (2, 3), (6, 1)]:
        gates = Ising(PerSite([1] * J), PerSite([1] * g)).rows(0, 0.1, chain)[1].gates
        assert [gate is None for gate in gates] == [False] * 5 + [True]
    with pytest.raises(ValueError, match="g has 5 entries.*one per site"):
        Ising(1, PerSite([1] * 5)).rows(0, 0.1, chain)
    with pytest.raises(ValueError, match=r"J has 7 entries.*one per bond \(5\)"):
        Ising(PerSite([1] * 7), 1).rows(0, 0.1, chain)


@pytest.mark.parametrize("entries", [[], "up", 1, torch.tensor(1.0)])
def test_markers_need_entries(entries):
    with pytest.raises((TypeError, ValueError), match="PerSite takes a list"):
        PerSite(entries)
