import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import chain, close, gaussian, generators, seeded, vector
from torch_transverse.tensors import MPS, Index, contract

dimensions = st.lists(st.integers(1, 3), min_size=1, max_size=5)


@seeded
@given(generators, dimensions, st.integers(1, 4), st.integers(0, 4))
def test_every_form_is_the_same_vector(device, rng, dims, bond, center):
    arrays, center = chain(rng, dims, bond), center % len(dims)
    mps, exact = MPS(arrays, log_scale=0.3 + 2j).to(device), np.exp(0.3 + 2j) * vector(arrays)
    close(mps.dense(), exact)
    close(mps.conj().dense(), exact.conj())
    close(vector(mps.to_numpy()), exact)
    close(contract(*mps).array(*mps.sites).ravel(), vector(arrays))
    close(mps.norm(), np.linalg.norm(exact))
    close(mps.normalized().dense(), exact / np.linalg.norm(exact))
    close(MPS.from_dense(mps.dense(), dims).dense(), exact)

    canonical = mps.canonical(center)
    close(canonical.dense(), exact)
    for a in canonical.arrays[:center]:
        close(torch.einsum("lsa,lsb->ab", a.conj(), a), np.eye(a.shape[-1]))
    for a in canonical.arrays[center + 1 :]:
        close(torch.einsum("asr,bsr->ab", a.conj(), a), np.eye(a.shape[0]))
    for cut, s in enumerate(mps.schmidt_values(), 1):
        values = np.linalg.svd(exact.reshape(np.prod(dims[:cut]), -1), compute_uv=False)
        close(s, values[: len(s)] / np.linalg.norm(exact))


def test_a_batch_broadcasts_over_shared_arrays(device):
    rng = np.random.default_rng(0)
    first, *rest = chain(rng, [2, 3, 2], 2)
    heads = gaussian(rng, 3, *first.shape)
    mps = MPS([heads, *rest], log_scale=[0, 1, 1j]).to(device)
    exact = np.array([vector([h, *rest]) * np.exp(s) for h, s in zip(heads, [0, 1, 1j])])
    close(mps.canonical(-1).dense(), exact)
    close(MPS.from_dense(exact, mps.sites).dense(), exact)
    close(mps.log_norm(), np.log(np.linalg.norm(exact, axis=1)))
    assert mps[-1].batch_shape == (3,) and "3 sites, largest bond 2, batch of 3" in repr(mps)


def test_constructors(device):
    close(MPS.product([[1, 2], [0.1, 1j, 0]]).dense(), np.kron([1, 2], [0.1, 1j, 0]))
    random = MPS.random([2] * 6, 5, seed=1, device=device, dtype=torch.complex64)
    assert random.bond_dims == (2, 4, 5, 4, 2)
    assert {random.log_scale.dtype, random.dense().dtype, random.dtype} == {torch.complex64}
    close(random.dense().norm(), 1, 1e-6)
    ghz = [0.8, 0, 0, 0, 0, 0, 0, 0.6]
    assert MPS.from_dense(ghz, [2] * 3, cutoff=1e-20).bond_dims == (2, 2)
    close(MPS.from_dense(ghz, [2] * 3, max_bond=1).dense(), [0.8] + [0] * 7)
    assert not any(array.is_conj() for array in random.conj().arrays)


def test_a_long_norm_lives_in_its_logarithm(device):
    mps = MPS.product([[3e100, 4e100j]] * 500).to(device)
    close(mps.log_norm(), 500 * np.log(5e100))


def test_no_sites(device):
    empty = MPS([], log_scale=[1 + 1j, 2]).to(device, torch.complex64)
    assert (len(empty), empty.bond_dims, empty.schmidt_values()) == (0, (), [])
    assert empty.dtype == torch.complex64
    close(empty.canonical().conj().dense(), np.exp([[1 - 1j], [2]]), 1e-6)
    close(empty.log_norm(), [1, 2])


def test_the_zero_vector(device):
    zero = MPS.product([[1, 1], [0, 0], [1, 0]]).to(device)
    close(zero.norm(), 0)
    close(zero.canonical(2).dense(), np.zeros(8))
    with pytest.raises(ValueError, match="zero"):
        zero.normalized()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: MPS(3), "one array per site"),
        (lambda: MPS([]), "log_scale"),
        (lambda: MPS([], log_scale=0).to_numpy(), "no sites"),
        (lambda: MPS([np.ones((1, 2))]), r"arrays\[0\]"),
        (lambda: MPS([np.ones((1, 2, 3)), np.ones((1, 2, 1))]), "left bond of 3"),
        (lambda: MPS([np.ones((1, 2, 3))]), "right bond of 1"),
        (lambda: MPS([np.ones((2, 1, 2, 1))], log_scale=[0, 0, 0]), "batch"),
        (lambda: MPS([torch.ones(1, 2, 1), torch.ones(1, 2, 1, device="meta")]), "is on meta"),
        (lambda: MPS([np.ones((1, 2, 1))], [Index(3)]), "sites must have"),
        (lambda: MPS.product([1, 0]), "each factor"),
        (lambda: MPS.random(4, 2), "sites must list"),
        (lambda: MPS.from_dense(np.ones(7), [2] * 3), "vector must"),
        (lambda: MPS.product([[1, 0]]).canonical(1), "center"),
        (lambda: MPS.product([[1, 0]] * 40).dense(), "too many"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
