import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import (
    chain,
    close,
    generators,
    reduced,
    regauged,
    seeded,
    vector,
)
from torch_transverse.analysis import entropies
from torch_transverse.tensors import MPS

DIMS = [2, 3, 2, 2, 3]
PASTS = [range(cut) for cut in range(1, 5)]
FUTURES = [range(cut, 5) for cut in range(1, 5)]
bonds, orders = st.integers(1, 4), st.sampled_from([0.5, 1, 2, 3.5])


def renyi(values, alpha):
    p = values[abs(values) > 1e-11] / values.sum()
    return -(p * np.log(p)).sum() if alpha == 1 else np.log((p**alpha).sum()) / (1 - alpha)


def sample(rng, bond, other_bond, device):
    """Two MPS, and their dense transition matrix as a function of the open sites."""
    a = chain(rng, DIMS, bond)
    b = chain(rng, DIMS, other_bond) if other_bond else a
    left = MPS.from_numpy(a, device)
    right = MPS.from_numpy(b, device) if other_bond else left
    return left, right, lambda sites: reduced(vector(a), vector(b), DIMS, sites)


def everything(left, right):
    parts = [entropies.generalized(left, right), entropies.tsallis(left, right)]
    parts += [entropies.rdm(right), entropies.svd(left, right), entropies.spectrum(left, right)[1]]
    parts += [entropies.mutual_information(left, right, (0, 2), (3, 4))[..., None]]
    return torch.cat(parts, -1)


@seeded
@given(generators, bonds, orders)
def test_rdm(device, rng, bond, alpha):
    arrays = chain(rng, DIMS, bond)
    v, mps = vector(arrays), MPS.from_numpy(arrays, device)
    exact = [renyi(np.linalg.eigvalsh(reduced(v.conj(), v, DIMS, s)), alpha) for s in PASTS]
    close(entropies.rdm(mps, alpha), exact, 1e-9)
    close(entropies.generalized(mps.conj(), mps, alpha), exact, 1e-9)


@seeded
@given(generators, bonds, st.integers(0, 4), orders)
def test_entropies_of_the_rtm(device, rng, bond, other_bond, alpha):
    left, right, rtm = sample(rng, bond, other_bond, device)
    spectra = [np.linalg.eigvals(rtm(sites)) for sites in PASTS]
    exact = np.array([renyi(values, alpha) for values in spectra])
    close(entropies.generalized(left, right, alpha), exact, 1e-9)
    tsallis = exact if alpha == 1 else (1 - np.exp((1 - alpha) * exact)) / (alpha - 1)
    close(entropies.tsallis(left, right, alpha), tsallis, 1e-9)
    for found, values in zip(entropies.spectrum(left, right), spectra):
        close(found, values[np.argsort(-abs(values))][: len(found)], 1e-9)
    for direction, cuts in [("from_initial", FUTURES), ("from_final", PASTS)]:
        exact = [renyi(np.linalg.svd(rtm(sites), compute_uv=False), alpha) for sites in cuts]
        close(entropies.svd(left, right, alpha, direction), exact, 1e-9)


@seeded
@given(generators, bonds, st.integers(0, 4), st.lists(st.integers(0, 5), min_size=4, max_size=4))
def test_segments(device, rng, bond, other_bond, ends):
    left, right, rtm = sample(rng, bond, other_bond, device)
    a, b, c, d = sorted(min(end, 3) for end in ends)
    first, second = range(a, b + 1), range(c + 1, d + 2)
    s = [-np.log(np.trace(rtm(x) @ rtm(x))) for x in (first, second, [*first, *second])]
    close(entropies.segment(left, right, first), s[0], 1e-9)
    close(entropies.mutual_information(left, right, second, first), s[0] + s[1] - s[2], 1e-9)


@pytest.mark.parametrize("condition", [3, 1e4])
def test_gauge_invariance(device, condition):
    rng = np.random.default_rng(0)
    a, b = chain(rng, DIMS, 3), chain(rng, DIMS, 4)
    plain = everything(MPS.from_numpy(a, device), MPS.from_numpy(b, device))
    gauged = (MPS(regauged(rng, x, condition), log_scale=900 + 1j).to(device) for x in (a, b))
    close(everything(*gauged), plain, 1e-14 * condition**2 + 1e-11)


def test_a_batch_equals_its_members_in_either_precision(device):
    rng = np.random.default_rng(1)
    left, arrays = MPS.from_numpy(chain(rng, DIMS, 2), device), chain(rng, DIMS, 3, batch=(2,))
    members = [everything(left, MPS.from_numpy([a[n] for a in arrays], device)) for n in range(2)]
    close(everything(left, MPS.from_numpy(arrays, device)), torch.stack(members))
    single = everything(left.to(torch.complex64), MPS.from_numpy(arrays, device, torch.complex64))
    assert single.dtype == torch.complex64
    close(single, torch.stack(members), 2e-4)


@pytest.mark.slow
def test_a_long_chain_of_pairs(device):
    # Each pair has the RTM diag(3, -1) / 2, and the overlap per pair is far below the norms.
    first, second = np.eye(2)[None], np.eye(2)[..., None]
    left = MPS.from_numpy([1e30 * first, second] * 400, device)
    right = MPS.from_numpy([first * [3j, -1j], second] * 400, device)
    inside = -1.5 * np.log(1.5) + 0.5 * (np.log(0.5) + 1j * np.pi)
    close(entropies.generalized(left, right), ([inside, 0] * 400)[:-1])
    close(entropies.segment(left, right, (1, 799)), -2 * np.log(2.5), 3e-12)


def test_high_orders_do_not_underflow(device):
    bell = MPS.from_dense([1, 0, 0, 1], [2, 2]).to(device)
    close(entropies.rdm(bell, 5000), [np.log(2)])


@pytest.mark.parametrize("length", [0, 1, 3])
def test_shapes_and_dtypes(device, length):
    mps = MPS([np.ones((2, 1, 2, 1))] * length, log_scale=[0, 0]).to(device)
    found = [entropies.rdm(mps), entropies.svd(mps, mps), entropies.generalized(mps, mps)]
    assert [x.dtype for x in found] == [torch.float64, torch.float64, torch.complex128]
    close(torch.stack(found), np.zeros((3, 2, max(length - 1, 0))))


def test_gradient(device):
    rng = np.random.default_rng(0)
    left, (head, *rest) = MPS.from_numpy(chain(rng, DIMS, 2), device), chain(rng, DIMS, 2)
    rest = [torch.tensor(array, device=device) for array in rest]
    head = torch.tensor(head, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: everything(left, MPS([x, *rest])), head, fast_mode=True
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: entropies.rdm(m, alpha=0), "alpha"),
        (lambda m: entropies.rdm(m.arrays), "mps must be"),
        (lambda m: entropies.svd(m, m, direction="left"), "from_initial"),
        (lambda m: entropies.generalized(m, MPS.product([[0, 1]] * 3)), "orthogonal"),
        (lambda m: entropies.segment(m, m, (1, 4)), "stop <= 3"),
        (lambda m: entropies.segment(m, m, range(0, 3, 2)), "step 1"),
        (lambda m: entropies.mutual_information(m, m, (0, 2), (1, 3)), "share a site"),
        (lambda m: entropies.segment(*[MPS.random([130] * 2, 130, seed=0)] * 2, (0, 1)), "smaller"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(MPS.product([[1, 0]] * 3))
