"""Every truncation against the dense RDM or RTM of short random states."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_transverse as tt
from tests.oracles import random_arrays as ra
from tests.oracles.random_arrays import close

DIMS = [2, 3, 2, 2, 3]
METHODS = ["rdm", "rtm", "rtm_sym", "rtm_eig"]
every_method = pytest.mark.parametrize("method", METHODS)
both_directions = pytest.mark.parametrize("direction", ["from_initial", "from_final"])


def placed(arrays, device, kind=tt.MPS, log_scale=None):
    return kind([torch.tensor(a, device=device) for a in arrays], log_scale=log_scale)


def problem(rng, method, dims=DIMS, bond=4, batch=()):
    """The arrays of left, right and a column, as symmetric as the method needs."""
    left, right = (ra.chain(rng, dims, bond, batch=batch) for _ in range(2))
    column = ra.chain(rng, dims, 2, legs=2)
    if method in ("rtm_sym", "rtm_eig"):
        return right, right, [w + w.transpose(0, 2, 1, 3) for w in column]
    return left, right, column


def truncate(left, right, column, device, *limits, **settings):
    mpo = None if column is None else placed(column, device, tt.MPO)
    truncation = tt.Truncation(*limits, **settings)
    return tt.truncate(placed(right, device), placed(left, device), truncation, mpo)


def products(left, right, column):
    matrix = np.eye(len(ra.vector(right))) if column is None else ra.matrix(column)
    return ra.vector(left) @ matrix, matrix @ ra.vector(right)


def open_sites(cut, dims, direction):
    return range(cut, len(dims)) if direction == "from_initial" else range(cut)


def dense_spectrum(l, r, dims, sites, method):
    matrix = ra.reduced(r.conj() if method == "rdm" else l, r, dims, sites)
    if method != "rtm_eig":
        return np.linalg.svd(matrix, compute_uv=False)
    values = np.linalg.eigvals(matrix)
    return values[np.argsort(-abs(values))]


def padded(spectrum, size):
    return np.pad(spectrum.numpy(force=True), (0, size - len(spectrum)))


@every_method
@both_directions
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("applied", [False, True])
def test_ample_bond_is_exact(device, method, direction, real, applied):
    arrays = problem(np.random.default_rng(0), method)
    left, right, column = ([a.real for a in chain] for chain in arrays) if real else arrays
    column = column if applied else None
    done = truncate(left, right, column, device, 10**9, method=method, direction=direction)
    l, r = products(left, right, column)
    close(done.left.dense(), l, 1e-12)
    close(done.right.dense(), r, 1e-12)
    assert done.right.dtype.is_complex == (not real or method in ("rtm", "rtm_eig"))
    assert len(done.spectra) == len(done.discarded_weights) == 4 and done.discarded_weight < 1e-14
    for cut, spectrum in enumerate(done.spectra, 1):
        expected = dense_spectrum(l, r, DIMS, open_sites(cut, DIMS, direction), method)
        close(padded(spectrum, len(expected)), expected, 2e-12)


@every_method
@both_directions
def test_one_cut_is_optimal(device, method, direction):
    """Only the middle bond is above 3, so the error is that of the best matrix of rank 3."""
    dims = [3, 2, 2, 3]
    left, right, column = problem(np.random.default_rng(1), method, dims, 6)
    done = truncate(left, right, column, device, 3, method=method, direction=direction)
    l, r = products(left, right, column)
    sites = open_sites(2, dims, direction)
    spectrum = dense_spectrum(l, r, dims, sites, method)
    sides = [abs(dense_spectrum(*pair, dims, sites, method)) for pair in ((l, r), (r, l))]
    share = max(weights[3:].sum() / weights.sum() for weights in sides)
    close(done.discarded_weights, [0, share, 0], 1e-13)
    close(done.discarded_weight, share, 1e-13)

    new_l, new_r = (v.dense().numpy(force=True) for v in (done.left, done.right))
    if method == "rdm":
        l, new_l = r.conj(), new_r.conj()
    kept = ra.reduced(new_l, new_r, dims, sites) * (new_l @ new_r) / (l @ r)
    rest = ra.reduced(l, r, dims, sites) - kept
    measure = np.linalg.eigvals(rest) if method == "rtm_eig" else np.linalg.svd(rest)[1]
    close(np.sort(abs(measure))[::-1][:3], abs(spectrum[3:]), 1e-13)
    close(done.spectra[1], dense_spectrum(new_l, new_r, dims, sites, method)[:3], 1e-13)


@both_directions
def test_rtm_returns_the_generalized_canonical_form(device, direction):
    done = truncate(*problem(np.random.default_rng(2), "rtm"), device, 2, direction=direction)
    pairs = [
        (l.numpy(force=True), r.numpy(force=True))
        for l, r in zip(done.left.arrays, done.right.arrays)
    ]
    for l, r in pairs:
        product = np.einsum("asb,asc->bc" if direction == "from_initial" else "bsa,csa->bc", l, r)
        close(product, np.eye(len(product)), 1e-13)


def test_rtm_eigenvalues_ignore_the_gauge_of_bonds_and_sites(device):
    rng = np.random.default_rng(3)
    right = ra.chain(rng, DIMS, 4)
    gauged = [ra.complex_orthogonal(rng, a.shape[1]) @ a for a in ra.regauged(rng, right, 100)]
    plain, other = (truncate(v, v, None, device, 2, method="rtm_eig") for v in (right, gauged))
    close(torch.stack(other.spectra), torch.stack(plain.spectra), 5e-12)
    close(other.discarded_weights, plain.discarded_weights, 1e-12)


@every_method
def test_one_vector_keeps_its_phase_and_sites(device, method):
    _, right, column = problem(np.random.default_rng(4), "rtm_sym")
    mps, mpo = (
        placed(right, device, log_scale=900 + 1j),
        placed(column, device, tt.MPO, -900 + 0.5j),
    )
    done = tt.truncate(mps, truncation=tt.Truncation(method=method), column=mpo)
    close(done.right.dense(), np.exp(1.5j) * products(right, right, column)[1], 3e-13)
    assert done.right.sites == mps.sites
    assert (done.left is None) == (method == "rdm")
    assert (done.left is done.right) == (method in ("rtm_sym", "rtm_eig"))


def test_auto_is_rdm_for_one_vector_and_rtm_for_two(device):
    left, right = (placed(a, device) for a in problem(np.random.default_rng(5), "rtm")[:2])
    for partner, method in [(None, "rdm"), (left, "rtm")]:
        auto, named = (
            tt.truncate(right, partner, tt.Truncation(2, method=m)) for m in ("auto", method)
        )
        close(auto.right.dense(), named.right.dense())
        close(torch.stack(auto.spectra), torch.stack(named.spectra))


@pytest.mark.parametrize("method", ["rdm", "rtm", "rtm_sym"])
@both_directions
@pytest.mark.parametrize("real", [False, True])
def test_qr_solver_agrees_with_the_full_one(device, method, direction, real):
    rng = np.random.default_rng(6)
    decay = 0.3 ** np.arange(16)
    left, right, column = (
        [(a.real if real else a) * decay[: a.shape[-1]] for a in chain]
        for chain in problem(rng, method, [4] * 5, 16)
    )
    full, fast = (
        truncate(left, right, column, device, 6, method=method, direction=direction, solver=solver)
        for solver in ("full", "qr")
    )
    best = full.right.dense()
    assert 0 < (fast.right.dense() - best).norm() / best.norm() < 0.1 * full.discarded_weight.sqrt()
    assert 0.7 < fast.discarded_weight / full.discarded_weight < 1.1


@every_method
def test_batch_equals_its_members(device, method):
    left, right, column = problem(np.random.default_rng(7), method, batch=(3,))
    left = left if left is right else [a[0] for a in left]
    together = truncate(left, right, column, device, 2, method=method)
    for k in range(3):
        member = [a[k] for a in right]
        alone = truncate(
            member if left is right else left, member, column, device, 2, method=method
        )
        close(together.right.dense()[k], alone.right.dense(), 1e-12)
        close(together.left.dense()[k], alone.left.dense(), 1e-12)
        close(torch.stack(together.spectra)[:, k], torch.stack(alone.spectra), 5e-13)
        close(together.discarded_weights[k], alone.discarded_weights, 1e-13)


def test_batch_of_columns(device):
    rng = np.random.default_rng(8)
    left, right, _ = problem(rng, "rtm")
    columns = ra.chain(rng, DIMS, 2, legs=2, batch=(2,))
    done = truncate(left, right, columns, device)
    close(done.left.dense()[1], products(left, right, [w[1] for w in columns])[0], 2e-13)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rdm", "rtm"])
def test_fifty_columns_on_a_hundred_sites(device, method):
    """The overlap is about e^4000; a product of one-site matrices gives it in closed form."""
    rng = np.random.default_rng(9)
    factors = [1.5 * ra.unitary(rng, 2) for _ in range(100)]
    arrays = ra.chain(rng, [2] * 100, 2)
    column = placed([u[None, :, :, None] for u in factors], device, tt.MPO)
    powers = [np.linalg.matrix_power(u, 50) for u in factors]
    right = placed(arrays, device)
    bra = [np.linalg.inv(p.T) @ (p @ a).conj() for p, a in zip(powers, arrays)]
    left = placed(bra, device) if method == "rtm" else None
    for _ in range(50):
        done = tt.truncate(right, left, tt.Truncation(4, method=method), column)
        left, right = done.left, done.right
    exact = placed([p @ a for p, a in zip(powers, arrays)], device)
    expected = tt.log_overlap(exact.conj(), exact)
    assert expected.real > 4000
    close(
        tt.log_overlap(left or exact.conj(), right), expected, 1e-13 if method == "rdm" else 1e-10
    )


@pytest.mark.parametrize(
    ("max_bond", "cutoff", "kept"), [(9, 2e-3, 3), (2, 2e-3, 2), (10**9, 0, 5), (9, 0.5, 1)]
)
@every_method
def test_the_tighter_limit_rules(device, method, max_bond, cutoff, kept):
    weights = np.array([0.9, 0.09, 0.009, 0.0009, 0.0001])
    right = [np.diag(weights**0.5)[None], np.eye(5)[:, :, None]]
    done = truncate(right, right, None, device, max_bond, cutoff, method)
    assert done.right.bond_dims == (kept,)
    close(done.discarded_weight, weights[kept:].sum())
    close(done.spectra[0], weights[:kept] / weights[:kept].sum())


@every_method
def test_one_site_and_single_precision(device, method):
    for dims in ([3], DIMS):
        arrays = problem(np.random.default_rng(10), method, dims)
        single = ([a.astype(np.complex64) for a in chain] for chain in arrays)
        done = truncate(*single, device, method=method)
        close(done.right.dense(), products(*arrays)[1], 2e-4)
        assert done.right.dtype == torch.complex64 and done.discarded_weight.dtype == torch.float32
        assert done.discarded_weights.shape == (len(dims) - 1,)


@ra.seeded
@given(ra.generators, st.lists(st.integers(1, 3), min_size=1, max_size=5), st.integers(1, 4))
def test_rdm_is_a_projection_within_its_discarded_weights(device, rng, dims, bond):
    _, right, column = problem(rng, "rdm", dims, 3)
    truncation = tt.Truncation(bond, method="rdm")
    done = tt.truncate(placed(right, device), None, truncation, placed(column, device, tt.MPO))
    exact, new = products(right, right, column)[1], done.right.dense().numpy(force=True)
    assert max(done.right.bond_dims, default=1) <= bond
    close(np.vdot(new, exact) / np.vdot(exact, exact), (1 - done.discarded_weights).prod())
    close(np.vdot(new, exact), np.vdot(new, new))


@ra.seeded
@given(ra.generators, st.sampled_from(METHODS), st.integers(1, 4), st.integers(1, 4))
def test_directions_are_mirror_images(device, rng, method, sites, bond):
    arrays = problem(rng, method, [2] * sites, 3)
    mirror = [[a.swapaxes(0, -1).copy() for a in chain[::-1]] for chain in arrays]
    forward = truncate(*arrays, device, bond, method=method)
    backward = truncate(*mirror, device, bond, method=method, direction="from_final")
    close(tt.overlap(backward.left, backward.right), tt.overlap(forward.left, forward.right), 1e-9)
    close(backward.discarded_weights.flip(0), forward.discarded_weights, 1e-9)


def test_symmetry_is_seen_through_a_gauge(device):
    rng = np.random.default_rng(11)
    right, half = ra.chain(rng, DIMS, 4), ra.chain(rng, DIMS, 1, legs=2)
    column = [np.zeros((2, d, d, 2), complex) for d in DIMS]
    for w, h in zip(column, half):  # H + Hᵀ, none of whose arrays is symmetric
        w[0, :, :, 0], w[1, :, :, 1] = h[0, :, :, 0], h[0, :, :, 0].T
    column[0], column[-1] = column[0].sum(0, keepdims=True), column[-1].sum(3, keepdims=True)
    done = truncate(ra.regauged(rng, right, 10), right, column, device, method="rtm_sym")
    close(done.right.dense(), products(right, right, column)[1], 2e-13)


@pytest.mark.parametrize("method", ["rtm_sym", "rtm_eig"])
def test_symmetric_methods_refuse_asymmetry(device, method):
    left, right, column = problem(np.random.default_rng(12), "rtm")
    nearly = [right[0] + 1e-6, *right[1:]]
    for other in (left, nearly, [-right[0], *right[1:]], [1e300 * a for a in right]):
        with pytest.raises(ValueError, match="left and right differ"):
            truncate(other, right, None, device, method=method)
    with pytest.raises(ValueError, match="asymmetric"):
        truncate(right, right, column, device, method=method)


@every_method
@pytest.mark.parametrize(("factor", "message"), [(0, "zero"), (np.nan, "not finite")])
@pytest.mark.parametrize("position", [0, 1, 2])
def test_zero_and_nan(device, method, factor, message, position):
    arrays = [list(chain) for chain in problem(np.random.default_rng(13), method)]
    arrays[position][2] = factor * arrays[position][2]
    with pytest.raises(ValueError, match=f"{['left', 'right', 'column'][position]} .*{message}"):
        truncate(*arrays, device, method=method)


def test_orthogonal_vectors(device):
    l, r = ra.gaussian(np.random.default_rng(14), 2, 72)
    l -= r.conj() * (l @ r) / np.vdot(r, r)
    left, right = (tt.MPS.from_dense(torch.tensor(v, device=device), DIMS) for v in (l, r))
    identity = placed([1e3 * np.eye(d)[None, :, :, None] for d in DIMS], device, tt.MPO)
    for column in (None, identity):
        with pytest.raises(ValueError, match="orthogonal"):
            tt.truncate(right, left, tt.Truncation(2), column)
    close(tt.truncate(right, left, tt.Truncation(method="rdm")).left.dense(), l)


@pytest.mark.parametrize("sites", [1, 3])
@pytest.mark.parametrize("method", ["auto", "rdm"])
def test_column_that_annihilates(device, sites, method):
    up = placed([np.array([1.0, 0])[None, :, None]] * sites, device)
    column = placed([np.diag([0.0, 1])[None, :, :, None]] * sites, device, tt.MPO)
    with pytest.raises(ValueError, match="zero vector"):
        tt.truncate(up, None, tt.Truncation(1, method=method), column)


def test_wrong_arguments(device):
    mps = tt.MPS.random(DIMS, 2, seed=0, device=device)
    for name, arguments in [
        ("right", ([1, 0],)),
        ("left", (mps, tt.Truncation())),
        ("truncation", (mps, None, 4)),
        ("column", (mps, None, None, mps)),
    ]:
        with pytest.raises(TypeError, match=name):
            tt.truncate(*arguments)
    with pytest.raises(ValueError, match="sites must match"):
        tt.truncate(mps, tt.MPS.random([2] * 5, 2, seed=0, device=device))
    with pytest.raises(ValueError, match="at least one site"):
        tt.truncate(tt.MPS([], log_scale=0))


def test_gradients_are_refused(device):
    arrays = [torch.tensor(a, device=device) for a in ra.chain(np.random.default_rng(15), DIMS, 3)]
    assert not tt.truncate(tt.MPS(arrays)).right.dense().requires_grad
    arrays[1].requires_grad_()
    done = tt.truncate(tt.MPS(arrays), truncation=tt.Truncation(2))
    for value in (
        done.right.arrays[0],
        done.right.log_scale,
        done.spectra[0],
        done.discarded_weight,
    ):
        with pytest.raises(NotImplementedError, match="no gradient"):
            value.sum().real.backward()
