import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import chain, close, gaussian, generators, seeded, vector
from torch_transverse.tensors import MPS, generalized_canonical, log_overlap

directions = st.sampled_from(["from_initial", "from_final"])


def ranks(left, right, direction):
    """Assert that each environment is diag(1, ..., 1, 0, ..., 0), and count the ones."""
    step = 1 if direction == "from_initial" else -1
    equation = "ab,asc,bsd->cd" if step == 1 else "ab,csa,dsb->cd"
    environment, found = np.ones((1, 1)), []
    for a, b in list(zip(left.arrays, right.arrays))[::step]:
        environment = np.einsum(equation, environment, a.cpu().numpy(), b.cpu().numpy())
        found.append(round(np.trace(environment).real))
        identity = np.eye(*environment.shape)
        identity[found[-1] :] = 0
        close(environment, identity, 1e-9)
    return found


@seeded
@given(generators, st.integers(1, 6), st.integers(1, 4), st.integers(0, 4), directions)
def test_environments_become_identities(device, rng, length, bond, other_bond, direction):
    left = MPS(chain(rng, [2] * length, bond), log_scale=1j).to(device)
    right = MPS(chain(rng, [2] * length, other_bond)).to(device) if other_bond else left
    l, r = generalized_canonical(left, right if other_bond else None, direction)
    assert (l is r) == (right is left) and l.sites == left.sites
    close(l.dense(), left.dense(), 1e-11)
    close(r.dense(), right.dense(), 1e-11)
    assert ranks(l, r, direction)[-1] == 1
    close((l.log_scale + r.log_scale).exp(), left.dense() @ right.dense(), 1e-11)


def test_a_singular_environment_loses_nothing(device):
    # (1, i, 0) is orthogonal to itself, so the first environment has rank 1.
    arrays = [np.array([[[1, 0], [1j, 0], [0, 2]]]), gaussian(np.random.default_rng(0), 2, 3, 1)]
    l, r = generalized_canonical(MPS.from_numpy(arrays, device))
    assert ranks(l, r, "from_initial") == [1, 1]
    close(l.dense(), vector(arrays))


def test_batches_long_chains_and_no_sites(device):
    rng = np.random.default_rng(0)
    left = MPS.from_numpy(chain(rng, [3] * 300, 2), device)
    right = MPS.from_numpy(chain(rng, [3] * 300, 3, batch=(2,)), device)
    l, r = generalized_canonical(left, right)
    close((l.log_scale + r.log_scale - log_overlap(left, right)).exp(), [1, 1], 1e-11)
    close(generalized_canonical(MPS([], log_scale=2))[1].log_scale, 2)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("seed", range(5))
def test_orthogonal_vectors_are_refused(device, dtype, seed):
    a, b = gaussian(np.random.default_rng(seed), 2, 64)
    b -= a.conj() * (a @ b) / (a @ a.conj())
    left, right, near = (
        MPS.from_dense(v, [2] * 6).to(device, dtype) for v in (a, b, b + a.conj() / 99)
    )
    generalized_canonical(left, near)
    for pair in [(left, right), (MPS.product([[1, 1j]] * 2),), (MPS.product([[0, 0]]),)]:
        with pytest.raises(ValueError, match="orthogonal"):
            generalized_canonical(*pair)
