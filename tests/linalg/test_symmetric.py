import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from tests.oracles.random_arrays import (
    close,
    complex_orthogonal,
    generators,
    seeded,
    unitary,
)
from torch_transverse.linalg import orthogonal_eig, takagi

X = np.array([[0, 1], [1, 0]])
JORDAN = np.array([[1, 1j], [1j, -1]])
SPECIAL = [np.eye(3), -np.eye(3), 1j * np.eye(2), X, np.kron(X, X), np.zeros((3, 3))]
SPECIAL += [np.ones((n, n)) * phase for n in (1, 4, 9, 16, 33) for phase in (1, 1 + 2j)]
precisions = st.sampled_from([(torch.complex128, 1e-13), (torch.complex64, 2e-5)])


@pytest.mark.parametrize("a", [*SPECIAL, JORDAN])
def test_takagi_of_special_matrices(device, a):
    u, s, _ = takagi(torch.tensor(a * 1.0, device=device))
    close(u * s @ u.mT, a)
    close(u.mH @ u, np.eye(len(a)))


@settings(seeded, max_examples=150)
@given(
    generators,
    st.lists(st.sampled_from([0, 1e-17, 1e-15, 1e-8, 1 - 1e-9, 1, 2]), min_size=1, max_size=9),
    precisions,
)
def test_takagi_with_repeated_and_zero_values(device, rng, values, precision):
    dtype, tolerance = precision
    a = np.stack([w * values @ w.T for w in (unitary(rng, len(values)) for _ in range(2))])
    u, s, _ = takagi(torch.tensor(a, dtype=dtype, device=device))
    close(u * s[:, None] @ u.mT, a, tolerance)
    close(u.mH @ u, [np.eye(len(values))] * 2, tolerance)
    close(s, [sorted(values, reverse=True)] * 2, tolerance)


@pytest.mark.parametrize("power, discarded", [(1, 1 / 6), (2, 1 / 14)])
def test_takagi_truncates(device, power, discarded):
    w = unitary(np.random.default_rng(0), 3)
    result = takagi(torch.tensor(w * [3, 2, 1] @ w.T, device=device), cutoff=0.2, power=power)
    close(result.u * result.s @ result.u.mT, w * [3, 2, 0] @ w.T)
    close(result.discarded, discarded)


@pytest.mark.parametrize("a", SPECIAL)
def test_orthogonal_eig_of_special_matrices(device, a):
    values, o, _ = orthogonal_eig(torch.tensor(a * 1.0, device=device))
    close(o * values @ o.mT, a, 5e-13)
    close(o.mT @ o, np.eye(len(a)), 1e-13)


@settings(seeded, max_examples=150)
@given(
    generators,
    st.lists(st.sampled_from([0, 1e-9, 1, 1 + 1e-9, -1, 1j, 2 - 1j]), min_size=1, max_size=9),
    st.integers(1, 9),
    precisions,
)
def test_orthogonal_eig_with_repeated_values(device, rng, spectrum, bond, precision):
    dtype, tolerance = precision[0], 100 * precision[1]  # the eigenvectors are not unitary
    a = np.stack([w * spectrum @ w.T for w in [complex_orthogonal(rng, len(spectrum))] * 2])
    a = torch.tensor(a, dtype=dtype, device=device)
    values, o, _ = orthogonal_eig(a, bond)
    close(a @ o, o * values[:, None], tolerance)
    close(o.mT @ o, [np.eye(o.shape[-1])] * 2, tolerance)
    close(values[0].abs(), sorted(np.abs(spectrum), reverse=True)[:bond], tolerance)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("seed", range(5))
def test_only_a_kept_jordan_block_is_an_error(device, dtype, seed):
    w = complex_orthogonal(np.random.default_rng(seed), 4) if seed else np.eye(4)
    a = w @ block_diag(5, 4j, JORDAN + seed / 4 * np.eye(2)) @ w.T
    a = torch.tensor(a, dtype=dtype, device=device)
    with pytest.raises(ArithmeticError, match="defective"):
        orthogonal_eig(a)
    close(orthogonal_eig(a, max_bond=2).values, [5, 4j], 1e-5)


def test_near_an_exceptional_point(device):
    a = torch.tensor(JORDAN + 1e-6 * X, device=device)
    values, o, _ = orthogonal_eig(a)
    close(o * values @ o.mT, a, 5e-12)
    close(o.mT @ o, np.eye(2), 5e-12)


@pytest.mark.parametrize("factorise", [takagi, orthogonal_eig])
def test_a_single_row_is_not_broadcast_to_a_square(factorise):
    with pytest.raises(ValueError, match="square"):
        factorise(torch.ones(1, 3, dtype=torch.complex128))
