"""The factorisations on the pretended card."""

import numpy as np
import pytest
import torch

import torch_transverse as tt
from tests.oracles.free_fermions import exact_z
from tests.oracles.random_arrays import close, gaussian
from tests.test_batches_on_a_card import Cuda
from tests.test_devices import CARD, numpy_is_on_the_host, on_host  # noqa: F401
from torch_transverse import linalg
from torch_transverse.linalg import card


def sample(*shape, dtype=torch.complex128):
    a = gaussian(np.random.default_rng(0), *shape)
    return torch.tensor(a if dtype.is_complex else a.real, dtype=dtype)


def awkward_batch(rows, columns, dtype):
    """Generic, graded, of rank one, with a zero column, triangular already (τ = 0), and zero."""
    a = sample(6, rows, columns, dtype=dtype)
    a[1] *= torch.logspace(0, -12, rows)[:, None]
    a[2] = a[2, :, :1] * a[2, :1]
    a[3, :, 0] = 0
    a[4] = a[4].real.triu()
    a[5] = 0
    return a


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("shape", [(40, 12), (9, 9), (5, 11), (7, 1), (1, 4)])
def test_batched_qr_is_the_product_of_the_reflectors(shape, dtype):
    a, tolerance = awkward_batch(*shape, dtype), 50 * torch.finfo(dtype).eps
    with Cuda(dtype.to_complex()) as cuda:
        q, r = linalg.qr(a)
    assert not cuda.loops and not cuda.faults and cuda.waits == 1
    close(q, torch.linalg.householder_product(*geqrf_of_leading_columns(a)), tolerance)
    close(q.mH @ q, torch.eye(min(shape), dtype=dtype).expand(6, -1, -1), tolerance)
    close(q @ r, a, tolerance)
    assert torch.equal(r, r.triu())


def geqrf_of_leading_columns(a):
    packed, tau = torch.geqrf(a)
    return packed[..., : tau.shape[-1]], tau


def test_qr_keeps_its_gradient_on_the_card():
    a = sample(2, 4, 3).requires_grad_()
    with Cuda():
        q, r = linalg.qr(a)
    assert not on_host(q)
    (gradient,) = torch.autograd.grad((q @ r).real.sum(), a)
    close(gradient, torch.ones_like(a), 1e-12)


def test_autocast_does_not_reach_the_reflectors():
    a = sample(2, 9, 4, dtype=torch.float32)
    with torch.autocast("cpu"), Cuda(torch.complex64) as cuda:
        q, r = linalg.qr(a)
    assert cuda.waits == 1
    close(q @ r, a, 1e-5)


@pytest.mark.parametrize(
    ("shape", "drivers"), [((32, 32), [None]), ((33, 8), []), ((260, 257), ["gesvd"])]
)
def test_an_svd_takes_the_solver_for_its_size(shape, drivers):
    a = sample(2, *shape, dtype=torch.float64)
    with Cuda() as cuda:
        u, s, vh, _ = linalg.svd(a)
    assert cuda.drivers == drivers and not cuda.faults and not on_host(u)
    close(u * s[:, None] @ vh, a, 1e-12)


@pytest.mark.parametrize("is_batched", [False, True])
def test_eigh_goes_to_the_host_only_where_torch_would_loop(monkeypatch, is_batched):
    monkeypatch.setattr(card, "_EIGH_IS_BATCHED", is_batched)
    a = sample(3, 33, 33)
    with Cuda(eigh_is_batched=is_batched) as cuda:
        values, vectors, _ = linalg.eigh(a := a + a.mH)
    assert not cuda.loops and not cuda.faults and cuda.reads == (1 if is_batched else 2)
    close(vectors * values[:, None] @ vectors.mH, a, 1e-12)


def skew(monkeypatch, module, name, factor):
    """On the card, a solver's `factor` is finite but has a first column that is too long."""
    solve = getattr(module, name)

    def faulty(a, **options):
        factors = list(solve(a, **options))
        if not on_host(a):
            factors[factor][-1, ..., 0] *= 1.001
        return factors

    monkeypatch.setattr(module, name, faulty)


@pytest.mark.parametrize(
    ("name", "solver", "product"),
    [
        ("eigh", (torch.linalg, "eigh", 1), lambda w, v, _: v * w[:, None] @ v.mH),
        ("svd", (torch.linalg, "svd", 0), lambda u, s, vh, _: u * s[:, None] @ vh),
        ("svd", (torch.linalg, "svd", 2), lambda u, s, vh, _: u * s[:, None] @ vh),
        ("qr", (torch, "geqrf", 1), lambda q, r: q @ r),
    ],
    ids=["eigh", "u", "vh", "qr"],
)
def test_factors_that_are_not_orthonormal_are_made_again(monkeypatch, name, solver, product):
    a = sample(3, 5, 5)
    a = a + a.mH
    skew(monkeypatch, *solver)
    with Cuda():
        factors = getattr(linalg, name)(a)
    close(product(*factors), a, 1e-12)


def test_a_cone_survives_eigenvectors_that_are_not_orthonormal(monkeypatch):
    def evolve():
        with Cuda():
            quench = tt.Quench(tt.Ising(1, 0.7), "up", 0.1, CARD)
            return tt.LightCone(quench, 12, "Z", tt.Truncation(12)).run().values["Z"]

    skew(monkeypatch, torch.linalg, "eigh", 1)
    close(evolve()[1:], exact_z(1, 0.7, 0.1, 12), 1e-9)
