import itertools

import numpy as np
import pytest
import torch

import torch_transverse as tt
from tests.oracles.free_fermions import exact_rate, exact_z
from tests.oracles.random_arrays import close, gaussian
from torch_transverse import linalg

# Each factorisation: the torch routine under it, and how its factors multiply back.
CASES = {
    "svd": ("svd", lambda u, s, vh, _: u * s[:, None] @ vh),
    "eigh": ("eigh", lambda w, v, _: v * w[:, None] @ v.mH),
    "eig": ("eig", lambda w, v, _: v * w[:, None] @ v.inverse()),
    "takagi": ("eigh", lambda u, s, _: u * s[:, None] @ u.mT),
    "qr": ("qr", lambda q, r: q @ r),
}


def sample(name, device):
    a = 50 * gaussian(np.random.default_rng(0), 2, 4, 4)
    a = torch.tensor(a, dtype=torch.complex64, device=device)
    return {"eigh": a + a.mH, "takagi": a + a.mT}.get(name, a)


def sabotage(monkeypatch, routine, failures, silent):
    """Make the first calls raise, or return NaN in one vector; gives the list of calls."""
    original, calls = getattr(torch.linalg, routine), []

    def faulty(a, **options):
        calls.append(a.dtype)
        factors = [factor.clone() for factor in original(a, **options)]
        if len(calls) <= failures:
            if not silent:
                raise torch.linalg.LinAlgError("did not converge")
            factors[1 if routine.startswith("eig") else 0][-1, 0, -1] = torch.nan
        return factors

    monkeypatch.setattr(torch.linalg, routine, faulty)
    return calls


@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize(
    "name, failures", [(name, n) for name in CASES for n in range(3 if name == "qr" else 5)]
)
def test_every_link_of_the_chain_factorises(device, monkeypatch, name, failures, silent):
    routine, product = CASES[name]
    a = sample(name, device)[: 1 if name == "qr" else None]  # a card takes a batch by `geqrf`
    calls = sabotage(monkeypatch, routine, failures, silent)
    factors = getattr(linalg, name)(a)
    assert len(calls) == failures + 1
    assert all(f.device == device and f.dtype.to_real() == torch.float32 for f in factors)
    close(product(*factors), a, 1e-5)


@pytest.mark.parametrize("name", CASES)
def test_an_exhausted_chain_raises(device, monkeypatch, name):
    calls = sabotage(monkeypatch, CASES[name][0], 99, silent=True)
    with pytest.raises(ArithmeticError, match="every attempt"):
        getattr(linalg, name)(sample(name, device)[:1])
    assert calls[-1].to_real() == torch.float64


@pytest.mark.parametrize("name", [*CASES, "orthogonal_eig", "expm"])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, complex(0, torch.inf)])
@pytest.mark.parametrize("where", [(0, 3), (3, 0), (2, 2)])
def test_input_that_is_not_finite(device, name, bad, where):
    a = sample(name, device)
    a[1][where] = bad
    with pytest.raises(ArithmeticError, match="entries that are not finite"):
        getattr(linalg, name)(a)


def failing(monkeypatch, error, share):
    """Let the first of every `share` calls of each solver raise `error`."""
    for name in ("qr", "svd", "svdvals", "eigh", "eig"):
        original, calls = getattr(torch.linalg, name), itertools.count()

        def faulty(*arguments, original=original, calls=calls, **options):
            if next(calls) % share == 0:
                raise error
            return original(*arguments, **options)

        monkeypatch.setattr(torch.linalg, name, faulty)


def test_every_algorithm_survives_the_plain_errors_of_cusolver(device, monkeypatch):
    failing(monkeypatch, RuntimeError("cusolver error: CUSOLVER_STATUS_EXECUTION_FAILED"), 3)
    quench, z = tt.Quench(tt.Ising(1, 0.7), "up", 0.1, device), exact_z(1, 0.7, 0.1, 12)
    for algorithm in (tt.LightCone, tt.TEBD):
        close(algorithm(quench, 12, "Z", tt.Truncation(12)).run().values["Z"][1:], z, 1e-9)
    close(tt.PowerMethod(quench.expectation("Z", 6)).run().value, z[5], 1e-9)
    close(tt.PowerMethod(quench.amplitude(12)).run().rate, exact_rate(1, 0.7, 0.1, 12), 3e-13)


def test_a_lack_of_memory_or_a_wrong_shape_is_no_failure_of_the_solver(monkeypatch):
    with pytest.raises(RuntimeError, match="square"):
        linalg.eigh(torch.ones(2, 3))
    failing(monkeypatch, torch.OutOfMemoryError("out of memory"), 2)
    with pytest.raises(torch.OutOfMemoryError):
        linalg.svd(sample("svd", "cpu"))
