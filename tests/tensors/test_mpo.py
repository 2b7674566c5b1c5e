import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import chain, close, generators, matrix, seeded, vector
from torch_transverse.tensors import MPO, MPS, contract


@seeded
@given(generators, st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(1, 3))
def test_every_form_is_the_same_matrix(device, rng, dims, bond):
    arrays, state = chain(rng, dims, bond, legs=2), chain(rng, dims, 2)
    mpo, exact = MPO(arrays, log_scale=1j).to(device), np.exp(1j) * matrix(arrays)
    close(mpo.dense(), exact)
    close(mpo.transpose().conj().canonical(-1).dense(), exact.conj().T)
    close(mpo.norm(), np.linalg.norm(exact))
    close(MPO.from_dense([exact, exact.T], dims).dense(), [exact, exact.T])
    close((mpo @ MPS(state, log_scale=1).to(device)).dense(), np.e * exact @ vector(state))
    labelled = contract(*mpo).array(*(site.prime() for site in mpo.sites), *mpo.sites)
    close(labelled.reshape(exact.shape), matrix(arrays))


def test_constructors(device):
    a, b = np.array([[0, 1], [0, 0]]), np.diag([1, 2, 3j])
    close(MPO.product([a, b]).dense(), np.kron(a, b))
    assert MPO.from_dense(np.kron(a, b), [2, 3], cutoff=1e-20).bond_dims == (1,)
    assert MPO.random([2] * 4, 9, seed=0, device=device).bond_dims == (4, 9, 4)


def test_bad_input():
    with pytest.raises(ValueError, match="matrix must"):
        MPO.from_dense(np.eye(4), [2, 3])
    with pytest.raises(ValueError, match=r"arrays\[0\]"):
        MPO([np.ones((1, 2, 3, 1))])
    with pytest.raises(ValueError, match="sites must match"):
        MPO.product([np.eye(2)]) @ MPS.product([[1]])
    with pytest.raises(TypeError):
        MPO.product([np.eye(2)]) @ 2
