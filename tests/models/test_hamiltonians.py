"""Every Hamiltonian's rows, energy and gradients against dense matrices."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from tests.models.rows_as_matrices import (
    apply_rows,
    chain_on,
    layout,
    matrix_of,
    sum_of,
    tensors_of,
)
from tests.oracles import dense
from tests.oracles.dense import I, X, Y, Z, kron
from torch_transverse.models.couplings import PerSite
from torch_transverse.models.ising import Ising
from torch_transverse.models.nearest_neighbor import NearestNeighbor
from torch_transverse.models.observables import parse_operator
from torch_transverse.models.potts import Potts
from torch_transverse.models.rows import Gates
from torch_transverse.models.step import step_rows
from torch_transverse.models.xxz import XXZ

N = 4
RNG = np.random.default_rng(1)
BOND, OTHER, FIELD = (dense.random_hermitian(RNG, size) for size in (4, 4, 2))
BOND3, FIELD3 = dense.random_hermitian(RNG, 9), dense.random_hermitian(RNG, 3)
COMMUTING = kron(FIELD, FIELD) + kron(Y, I) - 0.3 * kron(I, X)

# Each family: the model and its dense H, from three couplings.
FAMILIES = {
    "ising": (Ising, dense.ising),
    "potts": (lambda a, b, c: Potts(a, b), lambda a, b, c, *ring: dense.potts(a, b, *ring)),
    "xxz": (XXZ, dense.xxz),
    "xx": (lambda a, b, c: XXZ(a, 0), lambda a, b, c, *ring: dense.xxz(a, 0, 0, *ring)),
    "xx axes": (
        lambda a, b, c: XXZ(a, 0, c, scheme="axes"),
        lambda a, b, c, *ring: dense.xxz(a, 0, c, *ring),
    ),
    "axes": (
        lambda a, b, c: XXZ(a, b, scheme="axes"),
        lambda a, b, c, *ring: dense.xxz(a, b, 0, *ring),
    ),
    "spin 1": (lambda *c: XXZ(*c, spin=1), lambda *c: dense.xxz(*c, spin=1)),
    "spin 1 axes": (lambda *c: XXZ(*c, 1, "axes"), lambda *c: dense.xxz(*c, spin=1)),
}
MATRICES = {
    "general": (BOND, FIELD),
    "no field": (BOND, None),
    "commuting": (COMMUTING, FIELD),
    "three states": (BOND3, FIELD3),
    "cells": ([BOND, OTHER], [FIELD, Y]),
    "commuting cell": ([kron(X, Z), kron(Z, X) + kron(Y, I)], None),
}


def per_site(value):
    return PerSite(value) if isinstance(value, list) else value


def assert_matches(model, hamiltonian, chain):
    d = model.dim
    for order, dt in [(2, 0.04), (2, -0.04), (2, -0.04j), (4, 0.06), (4, -0.06j)]:
        errors = []
        for steps in (1, 2):
            step = matrix_of(step_rows(model, 0, dt / steps, order, (), chain), N, d)
            exact = expm(-1j * dt * hamiltonian)
            errors.append(np.linalg.norm(np.linalg.matrix_power(step, steps) - exact))
        assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.05)
    energy = sum_of(parse_operator("energy", model, chain).terms(0, N), N, d)
    np.testing.assert_allclose(energy, hamiltonian / N, rtol=1e-13, atol=1e-13)
    assert layout(model.rows(0, 0.1, chain)) == layout(model.rows(3, -0.1j, chain))


@pytest.mark.parametrize(("sites", "cell"), [(None, 0), (None, 2), (N, 0), (N, N)])
@pytest.mark.parametrize("family", FAMILIES)
def test_named_models_converge_at_their_order(family, sites, cell, device):
    rng = np.random.default_rng([len(family), cell, sites or 0])
    shape = (3, cell) if cell else 3
    couplings = (rng.uniform(0.4, 1.2, shape) * rng.choice([-1, 1], shape)).tolist()
    model, hamiltonian = FAMILIES[family]
    chain = chain_on(device, sites)
    assert_matches(model(*map(per_site, couplings)), hamiltonian(*couplings, N, not sites), chain)


@pytest.mark.parametrize("sites", [None, N])
@pytest.mark.parametrize("case", MATRICES)
def test_nearest_neighbor_converges_at_its_order(case, sites, device):
    hamiltonian = dense.nearest_neighbor(*MATRICES[case], N, ring=not sites)
    model = NearestNeighbor(*map(per_site, MATRICES[case]))
    assert_matches(model, hamiltonian, chain_on(device, sites))


@pytest.mark.parametrize(
    ("J", "g", "h", "dt"),
    [
        (1, 0.7, 0.3, 0.4),
        (0, 0.7, 0, 0.4),
        (1, 0, 0, -0.4),
        (-1, -0.2, -2, 0.4),
        (1, 0.5, 0.1, np.pi / 2),
        (1, 0.5, 0.1, np.pi / 4),
        (1, 0.5, 0.1, -0.3j),
    ],
)
def test_ising_step_is_the_documented_product(J, g, h, dt, device):
    step = matrix_of(Ising(J, g, h).rows(0, dt, chain_on(device, 5)), 5)
    exact = dense.circuit_matrix(dense.ising_gates(J, g, h, dt, 5), 5)
    np.testing.assert_allclose(step, exact, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("family", ["ising", "potts", "xxz", "axes"])
def test_drives_keep_the_order(family, order, device):
    drives = [lambda t: 1 + np.sin(3 * t), lambda t: np.cos(2 * t) - 0.3, lambda t: t - 1]
    build, hamiltonian = FAMILIES[family]
    model, n = build(*drives), 3
    state = dense.random_matrix(np.random.default_rng(0), model.dim**n)
    exact = dense.evolve(lambda t: hamiltonian(*(f(t) for f in drives), n, False), state, 0.3)
    errors = []
    for steps in (4, 8):
        evolved = state
        for index in range(steps):
            rows = step_rows(model, index, 0.3 / steps, order, (), chain_on(device, n))
            evolved = apply_rows(rows, evolved, n, model.dim)
        errors.append(np.linalg.norm(evolved - exact))
    assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_batch_is_its_members(family, device):
    build, chain = FAMILIES[family][0], chain_on(device, 3)
    first, last = [0.3, -1.0, 0.0], [0.5, 0.0, -0.2]
    batch = build(torch.tensor(first, dtype=torch.float64), PerSite([0.7, last]), np.array(last))
    assert batch.batch == 3
    rows = step_rows(batch, 0, 0.2, 4, (), chain)
    for k in range(3):
        single = build(first[k], PerSite([0.7, last[k]]), last[k])
        expected = matrix_of(step_rows(single, 0, 0.2, 4, (), chain), 3, batch.dim)
        np.testing.assert_allclose(
            matrix_of(rows, 3, batch.dim, k), expected, rtol=1e-13, atol=1e-13
        )


@pytest.mark.parametrize("values", [[0.8, -0.4, 0.3], [0.0, 0.0, 0.0]])
@pytest.mark.parametrize("family", ["ising", "potts", "xxz", "axes"])
def test_gradients_of_rows_and_energy(family, values, device):
    def entries(couplings):
        model, chain = FAMILIES[family][0](*couplings), chain_on(device)
        tensors = [t for row in model.rows(0, 0.3, chain) for t in tensors_of(row)]
        return torch.cat([t.flatten() for t in [*tensors, model.energy(0, chain)[0].matrix()]])

    couplings = torch.tensor(values, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(entries, couplings, fast_mode=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_single_precision_stays_on_its_device(family, device):
    model, chain = FAMILIES[family][0](1, [0.5, 0.2], 0.3), chain_on(device, None, torch.complex64)
    with torch.device("meta"):
        rows = step_rows(model, 0, 0.1, 4, (), chain)
        tensors = [t for row in rows for t in tensors_of(row)] + [
            model.energy(0, chain)[0].matrix()
        ]
    assert {(t.device, t.dtype) for t in tensors} == {(device, torch.complex64)}
    double = step_rows(model, 0, 0.1, 4, (), chain_on(device))
    np.testing.assert_allclose(*(matrix_of(r, 2, model.dim) for r in (rows, double)), atol=1e-5)


def gate_rows(model, device, order=2, **chain):
    rows = step_rows(model, 0, 0.1, order, (), chain_on(device, **chain))
    return sum(isinstance(row, Gates) for row in rows)


def test_nearest_neighbor_takes_the_cheapest_scheme_that_is_right(device):
    assert gate_rows(NearestNeighbor(COMMUTING), device) == 1
    assert gate_rows(NearestNeighbor(COMMUTING), device, dtype=torch.complex64) == 1
    assert gate_rows(NearestNeighbor(1e-9 * BOND), device) == 3
    assert gate_rows(NearestNeighbor(COMMUTING + 1e-9 * BOND), device) == 3
    assert gate_rows(NearestNeighbor([COMMUTING, 1e-20 * BOND]), device) == 3
    assert gate_rows(NearestNeighbor(PerSite([kron(X, X), kron(Z, Z)])), device) == 3
    assert gate_rows(NearestNeighbor(kron(X, X) + kron(Y, Y)), device, order=4) == 11
    one_row = matrix_of(NearestNeighbor(COMMUTING).rows(0, 0.3, chain_on(device)), N)
    for bond in (lambda t: COMMUTING, torch.tensor(COMMUTING, requires_grad=True)):
        assert gate_rows(NearestNeighbor(bond), device) == 3
        rows = NearestNeighbor(bond).rows(0, 0.3, chain_on(device))
        np.testing.assert_allclose(matrix_of(rows, N), one_row, rtol=1e-13, atol=1e-13)


def test_a_trained_bond_stays_hermitian(device):
    bond = torch.tensor(BOND, device=device, requires_grad=True)
    model, optimiser = NearestNeighbor(bond), torch.optim.SGD([bond], lr=0.5)
    for _ in range(2):
        model.rows(0, 0.3, chain_on(device))[1].gates[0][0, 0, 1].real.backward()
        optimiser.step()
    assert not np.allclose(bond.detach().cpu(), BOND)
    torch.testing.assert_close(bond, bond.mH, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("model", "speed"),
    [
        (Ising(1, -0.7, 0.3), 1.4),
        (Ising([-3, 0.1], [2, 5]), 4),
        (Ising(PerSite([1, 2]), 0.1), 4),
        (Ising(lambda t: 1.5, lambda t: 0), 3),
        (XXZ(-2, 0, 5), 2),
        (XXZ(1, 1), 1.5),
        (Potts(1, 9), 4),
        (NearestNeighbor(0.7 * kron(X, X) + 5 * kron(Z, I) + kron(I, I)), 1.4),
    ],
)
def test_speed(model, speed, device):
    assert model.speed(0, chain_on(device)) == pytest.approx(speed, rel=1e-13)


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (Ising(1, np.float32(0.5)), "Ising(J=1, g=0.5, h=0)"),
        (Potts(np.sin, torch.ones(9)), "Potts(J=<function sin>, g=<array [9]>)"),
        (
            XXZ(PerSite([1, 2]), 0, spin=1),
            "XXZ(J=PerSite([1, 2]), delta=0, h=0, spin=1, scheme='auto')",
        ),
        (NearestNeighbor(BOND.reshape(2, 2, 2, 2)), "NearestNeighbor(bond=<array [2, 2, 2, 2]>)"),
    ],
)
def test_settings_rebuild_the_model(model, text):
    assert repr(model) == repr(type(model)(**model.settings())) == text


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: XXZ(1, 1, spin=0.7), "spin must be a multiple"),
        (lambda: XXZ(1, 1, spin=0), "spin must be at least"),
        (lambda: XXZ(1, 1, scheme="best"), "unknown scheme 'best'.*'axes'"),
        (lambda: NearestNeighbor(1j * BOND), "bond must be Hermitian"),
        (lambda: NearestNeighbor(BOND, [[0, 1], [0, 0]]), "field must be Hermitian"),
        (lambda: NearestNeighbor(BOND, FIELD3), r"field must have shape \[2, 2\]"),
        (lambda: NearestNeighbor(FIELD3), "bond must be a d² × d²"),
        (lambda: NearestNeighbor(np.ones((4, 2))), "bond must be a d² × d²"),
        (lambda: NearestNeighbor(1.0), "bond must be a matrix"),
        (lambda: NearestNeighbor(PerSite([BOND, BOND3])), "entries of bond differ"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
