import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import close, gaussian, generators, seeded, unitary
from torch_transverse import linalg

sizes = st.integers(1, 7)


@seeded
@given(generators, sizes, sizes, sizes, st.sampled_from([1, 2]), st.booleans())
def test_svd_is_the_best_approximation(device, rng, m, n, bond, power, real):
    a = rng.normal(size=(2, m, n)) if real else gaussian(rng, 2, m, n)
    u, s, vh, discarded = linalg.svd(torch.tensor(a, device=device), bond, power=power)
    x, exact, y = np.linalg.svd(a, full_matrices=False)
    close(u * s[:, None] @ vh, x[..., :bond] * exact[:, None, :bond] @ y[:, :bond])
    close(discarded, (exact[:, bond:] ** power).sum(-1) / (exact**power).sum(-1))
    assert u.is_complex() != real and not vh.is_conj()


@seeded
@given(generators, sizes, sizes, sizes)
def test_qr_of_any_rank(device, rng, m, n, rank):
    a = gaussian(rng, 2, m, rank - 1) @ gaussian(rng, 2, rank - 1, n)
    q, r = linalg.qr(torch.tensor(a, device=device))
    close(q @ r, a)
    close(q[1].mH @ q[1], np.eye(min(m, n)))
    close(r, r.triu())


def test_eigh_orders_an_indefinite_spectrum_by_modulus(device):
    u = unitary(np.random.default_rng(0), 5)
    spectra = np.array([[-5, 3, -1.5, 0.4, 0.1], [6, -3, 0.7, -0.3, 0]])
    a = torch.tensor(u * spectra[:, None] @ u.conj().T, device=device)
    values, vectors, discarded = linalg.eigh(a, cutoff=0.11)
    close(values, spectra[:, :3])
    close(a @ vectors, vectors * values[:, None])
    close(vectors[0].mH @ vectors[0], np.eye(3))
    close(discarded, [0.05, 0.03])
    close(linalg.eigh(a[0], max_bond=2, cutoff=0.11).discarded, 0.2)


@seeded
@given(generators, sizes, sizes)
def test_eig_keeps_the_largest_moduli(device, rng, n, bond):
    a = torch.tensor(gaussian(rng, 2, n, n), device=device)
    values, vectors, _ = linalg.eig(a, bond)
    close(values.abs(), -np.sort(-abs(np.linalg.eigvals(a.cpu().numpy())))[:, :bond])
    close(a @ vectors, vectors * values[:, None])


@pytest.mark.parametrize("name", ["svd", "eigh", "eig", "takagi", "orthogonal_eig"])
@pytest.mark.parametrize(
    "dtype, scale",
    [(torch.complex128, s) for s in (1e-300, 1, 1e300, 2.5e307)]
    + [(torch.complex64, s) for s in (1e-30, 1e30)],
)
def test_rank_and_dtype_do_not_depend_on_scale(device, name, dtype, scale):
    a = torch.diag(torch.tensor([3, -4, 1e-4, 2], dtype=dtype, device=device)) * scale
    result = getattr(linalg, name)(a, cutoff=1e-3)
    values = result.s if name in ("svd", "takagi") else result.values
    close(values.abs() / scale, [4, 3, 2], 1e-6)
    assert all(part.dtype in (dtype, dtype.to_real()) for part in result)


@pytest.mark.parametrize("name", ["svd", "eigh", "eig", "takagi", "orthogonal_eig"])
def test_zero_matrix(device, name):
    result = getattr(linalg, name)(torch.zeros(2, 3, 3, device=device), 10**9, 0)
    assert all(part.isfinite().all() for part in result)
    assert not result.discarded.any()


def test_gradient_of_singular_values(device):
    a = torch.tensor(gaussian(np.random.default_rng(0), 3, 4), device=device, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: linalg.svd(x, 2).s, a)
