"""Random matrices and chains in NumPy, and their dense forms."""

import numpy as np
import torch
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from scipy.linalg import expm

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
generators = st.integers(0, 2**31).map(np.random.default_rng)


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def unitary(rng, n):
    return np.linalg.qr(gaussian(rng, n, n))[0]


def complex_orthogonal(rng, n):
    generator = 0.2 * gaussian(rng, n, n)
    return expm(generator - generator.T)


def chain(rng, dims, bond, legs=1, batch=()):
    """MPS arrays (legs=1) or MPO arrays (legs=2)."""
    bonds = [1, *[bond] * (len(dims) - 1), 1]
    return [gaussian(rng, *batch, l, *[d] * legs, r) for l, d, r in zip(bonds, dims, bonds[1:])]


def regauged(rng, arrays, condition):
    """The same vector, with a random matrix of the given condition number on each bond."""
    arrays = list(arrays)
    for n in range(len(arrays) - 1):
        size = arrays[n].shape[-1]
        gauge = unitary(rng, size) * np.geomspace(1, condition, size) @ unitary(rng, size)
        arrays[n] = arrays[n] @ gauge
        arrays[n + 1] = np.tensordot(np.linalg.inv(gauge), arrays[n + 1], 1)
    return arrays


def vector(arrays):
    product = np.ones(1)
    for array in arrays:
        product = np.tensordot(product, array, 1)
    return product.ravel()


def matrix(arrays):
    blocks = [np.ones((1, 1))]
    for w in arrays:
        blocks = [
            sum(np.kron(block, w[l, :, :, r]) for l, block in enumerate(blocks))
            for r in range(w.shape[-1])
        ]
    return blocks[0]


def reduced(left, right, dims, sites):
    """|right><left| / <left|right> on `sites`, from dense vectors, without conjugation."""
    size = int(np.prod([dims[site] for site in sites]))
    l, r = (
        np.moveaxis(v.reshape(dims), list(sites), range(len(sites))).reshape(size, -1)
        for v in (left, right)
    )
    return r @ l.T / (left @ right)


def close(actual, expected, tolerance=1e-12):
    """Assert equal shapes, and equal entries relative to the largest expected one or to 1."""
    actual, expected = (
        x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x)
        for x in (actual, expected)
    )
    assert actual.shape == expected.shape
    scale = np.abs(expected).max(initial=1)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)
