import numpy as np
import pytest
import torch
from scipy.linalg import expm

from tests.models.rows_as_matrices import chain_on, matrix_of, sum_of
from tests.oracles import dense
from tests.oracles.dense import I, X, Y, Z
from torch_transverse.models.couplings import PerSite
from torch_transverse.models.long_range import LongRange
from torch_transverse.models.mpo_hamiltonian import MPOHamiltonian
from torch_transverse.models.observables import parse_operator
from torch_transverse.models.step import step_rows

N = 5
RNG = np.random.default_rng(0)
P, Q = dense.random_matrix(RNG, 2, 2, 2) / 2
F, G = dense.random_hermitian(RNG, 3), dense.random_hermitian(RNG, 3)
O = 0 * I
TERMS = {
    "next nearest": ([(0.4, Z), (-0.3, Y)], [(-1, X, X, 1), (0.6, Y, X, 2), (0.3, Z, Y, 3)], []),
    "hopping": ([], [(0.8, P, Q, 2), (0.8, P.conj().T, Q.conj().T, 2)], []),
    "decaying": ([(0.4, Z)], [(0.5, Y, Z, 1)], [(-1, X, Y, 0.6), (0.5, Z, Z, -0.3)]),
    "three states": ([(1, F)], [(0.7, G, F, 1)], []),
}
# H = Σ 0.7 X Z Y - Y Y + 0.4 Z
CLUSTER = np.array([[I, 0.7 * X, -Y, 0.4 * Z], [O, O, Z, O], [O, O, O, Y], [O, O, O, I]])


def cluster(n):
    strings = sum(dense.embed(dense.kron(X, Z, Y), range(x, x + 3), n) for x in range(n - 2))
    return 0.7 * strings + dense.nearest_neighbor(-np.kron(Y, Y), 0.4 * Z, n)


def cases():
    for name, terms in TERMS.items():
        n = 4 if name == "three states" else N
        yield pytest.param(LongRange(*terms), dense.long_range(*terms, n), n, id=name)
    yield pytest.param(MPOHamiltonian(CLUSTER), cluster(N), N, id="W")
    blocks = {"A": CLUSTER[1:3, 1:3], "B": CLUSTER[1:3, 3], "C": CLUSTER[0, 1:3], "D": 0.4 * Z}
    yield pytest.param(MPOHamiltonian(**blocks), cluster(N), N, id="blocks")
    pairs = [(1, X, Y, 1), (1, Z, Z, 1)]
    model = MPOHamiltonian(B=[Y, Z], C=[X, Z])
    yield pytest.param(model, dense.long_range([], pairs, [], N), N, id="B and C")


@pytest.mark.parametrize("dt", [0.01, -0.01, -0.01j])
@pytest.mark.parametrize(("model", "hamiltonian", "n"), list(cases()))
def test_the_step_is_of_second_order(model, hamiltonian, n, dt, device):
    model, errors = type(model)(**model.settings()), []
    for steps in (1, 2):
        step = matrix_of(step_rows(model, 0, dt / steps, 2, (), chain_on(device)), n, model.dim)
        exact = expm(-1j * dt * hamiltonian)
        errors.append(np.linalg.norm(np.linalg.matrix_power(step, steps) - exact))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(("model", "hamiltonian", "n"), list(cases()))
def test_energy_of_a_finite_chain(model, hamiltonian, n, device):
    if model.settings().get("decaying"):
        with pytest.raises(ValueError, match="unbounded range"):
            model.energy(0, chain_on(device, n))
    else:
        energy = sum_of(model.energy(0, chain_on(device, n)), n, model.dim)
        np.testing.assert_allclose(energy, hamiltonian, rtol=1e-13, atol=1e-13)


def test_energy_of_the_infinite_chain(device):
    terms = parse_operator("energy", MPOHamiltonian(CLUSTER), chain_on(device)).terms(0, 1)
    expected = 0.7 * dense.kron(X, Z, Y) - dense.kron(Y, Y, I) + 0.4 * dense.kron(Z, I, I)
    np.testing.assert_allclose(sum_of(terms, 3), expected, rtol=1e-13, atol=1e-14)
    with pytest.raises(ValueError, match="unbounded range"):
        MPOHamiltonian(A=[[I / 2]], B=[X], C=[X]).energy(0, chain_on(device))
    far = MPOHamiltonian(A=np.eye(10, k=1)[:, :, None, None] * I, B=[X] * 10, C=[X] * 10)
    with pytest.raises(ValueError, match="span 11 sites"):
        far.energy(0, chain_on(device))


def test_a_zero_link_has_a_derivative(device):
    def energy(c):
        A = c * torch.tensor(CLUSTER[1:3, 1:3])
        model = MPOHamiltonian(A=A, B=CLUSTER[1:3, 3], C=CLUSTER[0, 1:3])
        return model.energy(0, chain_on(device))[0].matrix()[0].imag

    slope = torch.autograd.functional.jacobian(energy, torch.tensor(0.0, dtype=float))
    np.testing.assert_allclose(slope.cpu(), 0.7 * dense.kron(X, Z, Y).imag, rtol=1e-13, atol=1e-14)


def three_couplings(a, b, c):
    return LongRange([(a, Z)], [(b, X, Y, 2)], [(b, Y, Y, c)])


def test_batches_and_drives(device):
    batch = three_couplings([0.3, -1], lambda t: [t, 0], [0.5, 0.2])
    rows = batch.rows(2, 0.1, chain_on(device))
    for k, couplings in enumerate([(0.3, 2, 0.5), (-1, 0, 0.2)]):
        single = three_couplings(*couplings).rows(0, 0.1, chain_on(device))
        np.testing.assert_allclose(
            matrix_of(rows, 4, 2, k), matrix_of(single, 4), rtol=1e-13, atol=1e-13
        )


@pytest.mark.parametrize("values", [[0.3, -0.8, 0.5], [0.0, 0.0, 0.0]])
def test_gradients_do_not_see_the_gauge(values, device):
    def three_sites(couplings):
        (row,) = three_couplings(*couplings).rows(0, 0.2, chain_on(device))
        return torch.einsum("axlb,clrd,eryf->abcdef", row.left[0], row.bulk[0], row.right[0])

    couplings = torch.tensor(values, dtype=float, requires_grad=True)
    assert torch.autograd.gradcheck(three_sites, couplings, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_virtual_legs_are_balanced(dtype, device):
    model = MPOHamiltonian(B=[X / 100], C=[-100 * X], D=Z)
    with torch.device("meta"):
        bulk = model.rows(0, 0.1, chain_on(device, None, dtype))[0].bulk
    assert (bulk.device, bulk.dtype) == (device, dtype)
    torch.testing.assert_close(bulk[:, :, 0, 1].abs(), bulk[:, :, 1, 0].abs())


def test_pairs_with_one_operator_share_channels(device):
    model = LongRange(pairs=[(1, X, X, 1), (0.5, X, X, 2)])
    assert model.rows(0, 0.1, chain_on(device))[0].bulk.shape == (1, 2, 7, 7, 2)


@pytest.mark.parametrize(
    ("model", "speed"),
    [
        (LongRange([(9, Z)], [(1, X, X, 1), (-0.5, X, X, 2)]), 4),
        (LongRange(pairs=[([0.1, 1], X, Y, 3)]), 6),
        (LongRange(decaying=[(1, X, X, 0.5)]), 8),
        (MPOHamiltonian(CLUSTER), 4.8),
        (MPOHamiltonian(A=[[2 * I]], B=[X], C=[X]), np.inf),
    ],
)
def test_speed(model, speed, device):
    assert model.speed(0, chain_on(device)) == pytest.approx(speed, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MPOHamiltonian(), "either W"),
        (lambda: MPOHamiltonian(CLUSTER, D=Z), "either W"),
        (lambda: MPOHamiltonian(CLUSTER[::3, ::3]), "χ ≥ 1"),
        (lambda: MPOHamiltonian(CLUSTER.transpose(1, 0, 2, 3)), "lower triangular"),
        (lambda: MPOHamiltonian(B=[X], C=[X, Y]), r"C must have shape \[1, 2, 2\]"),
        (lambda: MPOHamiltonian(B=[X], C=[X], D=P), "Hermitian.*on 1 site"),
        (lambda: MPOHamiltonian(B=[P], C=[X]), "Hermitian.*on 2 site"),
        (lambda: MPOHamiltonian(A=[[0.5j * I]], B=[X], C=[X]), "Hermitian.*on 3 site"),
        (lambda: LongRange(pairs=[(1, P, Q, 4)]), "Hermitian.*on 5 site"),
        (lambda: LongRange([(1, Z)]), "at least one term"),
        (lambda: LongRange(pairs=(1, X, X, 2)), "pairs must be a list of tuples"),
        (lambda: LongRange(pairs=[(1, X, X, 0)]), "distance must be at least 1"),
        (lambda: LongRange(pairs=[(1, X, F, 1)]), "Q must have shape"),
        (lambda: LongRange(pairs=[(PerSite([1, 2]), X, X, 1)]), "no PerSite"),
        (lambda: LongRange(decaying=[(1, X, X, -1)]), "decay must be below 1"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
