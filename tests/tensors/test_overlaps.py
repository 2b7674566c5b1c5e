import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import chain, close, generators, matrix, seeded, vector
from torch_transverse.tensors import MPO, MPS, log_overlap, overlap


@seeded
@given(generators, st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(0, 3))
def test_overlaps_conjugate_nothing(device, rng, dims, columns):
    left, right = chain(rng, dims, 2), chain(rng, dims, 3, batch=(2,))
    middle = [chain(rng, dims, 2 + n, legs=2) for n in range(columns)]
    bra = vector(left) * np.exp(1 + 9j)
    for arrays in middle:
        bra = bra @ matrix(arrays)
    exact = np.array([bra @ vector([a[member] for a in right]) for member in range(2)])
    chains = [MPS(left, log_scale=1 + 9j), *map(MPO, middle), MPS(right)]
    close(overlap(*(c.to(device) for c in chains)), exact)
    close(log_overlap(*(c.to(device) for c in chains)), np.log(exact))


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_two_thousand_sites(device, size):
    left = MPS.product([[size, 2 * size]] * 2000).to(device)
    right = MPS.product([[size, 1j * size]] * 2000).to(device)
    log = log_overlap(left, right)
    close(log.real, 2000 * (2 * np.log(size) + np.log(5) / 2))
    close(log.imag, np.angle(np.exp(2000j * np.arctan(2))), 1e-11)


def test_zero_and_empty(device):
    up, down = (MPS.product([v] * 3).to(device) for v in ([1e200, 0], [0, 1e200]))
    close(overlap(up, down), 0)
    assert log_overlap(up, down).real == -np.inf
    empty = MPS([], log_scale=1j).to(device)
    close(overlap(empty, MPO([], log_scale=1).to(device), empty), np.exp(1 + 2j))


def test_gradient_even_at_zero_overlap(device):
    left = MPS.product([[1, 0], [1, 2j]]).to(device)
    for start in ([[0, 1], [3, 1j]], [[2, 1], [3, 1j]]):
        x = torch.tensor(start, dtype=torch.complex128, device=device, requires_grad=True)
        assert torch.autograd.gradcheck(lambda x: overlap(left, MPS.product(x)), x)


def test_single_precision_stays_single(device):
    mps = MPS.random([2] * 4, 2, seed=0, device=device, dtype=torch.complex64)
    assert overlap(mps, mps).dtype == log_overlap(mps, mps).dtype == torch.complex64


def test_bad_input():
    mps = MPS.product([[1, 0]] * 2)
    for arguments, message in [
        ((mps,), "right"),
        ((mps, mps, mps), "between"),
        ((mps, MPS.product([[1, 0]])), "sites must match"),
        ((mps, mps.to("meta")), "devices must match"),
        ((MPS.product([np.ones((2, 2))]), MPS.product([np.ones((3, 2))])), "batch sizes"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            overlap(*arguments)


def test_the_logarithm_of_zero_has_no_nan():
    log = log_overlap(MPS.product([[1, 0]]), MPS.product([[0, 1]]))
    assert log.real == -torch.inf and log.exp() == 0
