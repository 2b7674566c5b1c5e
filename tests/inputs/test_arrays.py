"""What other packages hand round means the same as the NumPy array of its values."""

from collections import deque
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pint
import pytest
import qutip
import sympy
import tenpy
import torch
from scipy import sparse

import torch_transverse as tt
from tests.oracles.dense import X, Y, Z, kron
from tests.oracles.free_fermions import exact_z
from tests.oracles.random_arrays import close

USUAL = exact_z(1, 0.7, 0.1, 6)[-1]
MATRICES = {
    "qutip": qutip.Qobj,
    "csr matrix": sparse.csr_matrix,
    "coo array": sparse.coo_array,
    "torch sparse": lambda a: torch.tensor(a).to_sparse(),
    "sympy": sympy.Matrix,
    "table": lambda a: pd.DataFrame(
        a, index=range(len(a), 0, -1), columns=list("full"[: a.shape[1]])
    ),
    "matrix": lambda a: sparse.csr_matrix(a).todense(),
    "objects": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">c16"),
    "long double": lambda a: a.astype(np.clongdouble),
}


def last_z(model, state="up", dt=0.1, steps=6):
    return tt.TEBD(tt.Quench(model, state, dt), steps, "Z").run().values["Z"][..., -1]


@pytest.mark.parametrize("form", MATRICES.values(), ids=MATRICES)
def test_a_matrix_is_taken_at_every_door(form, tmp_path):
    ket, rho = np.array([[0.6], [0.8j]]), np.array([[0.7, 0.2j], [-0.2j, 0.3]])

    def numbers(form, path):
        model = tt.NearestNeighbor(form(kron(X, Y)), lambda t: form(t * Z + X))
        quench = tt.Quench(model, [form(ket), form(rho)], 0.1, jumps=[form(np.tril(Y))])
        observables = {"one": form(Y), "string": [form(X), "Z"], "two": form(kron(Y, Z))}
        found = [*tt.TEBD(quench, 2, observables).run().values.values()]

        pairs = tt.UniformMPS.from_cell(form(kron(ket, ket.conj())))
        far = tt.LongRange([(0.3, form(Y))], [(1, form(Z), form(Z), 1)])
        for model in (far, tt.Brickwork(form(kron(Y, X)))):
            tt.TEBD(tt.Quench(model, pairs, 0.1), 1, {"Y": form(Y)}, checkpoint=path)
            found.append(tt.TEBD.resume(path).run().values["Y"])
            path.unlink()

        quench = tt.Quench(tt.Ising(1, 0.7), form(ket), 0.1)
        found.append(tt.PowerMethod(quench.amplitude(2, form(ket.conj()))).run().rate)
        found.append(tt.correlator(quench, form(X), form(Y), 1).values)
        found.append(tt.LightCone(quench, 1, optimize=form(Y)).run().values["Z"])
        return [*found, tt.MPO.from_dense(form(kron(X, Y)), [2, 2]).dense()]

    for found, expected in zip(numbers(form, tmp_path / "a"), numbers(np.array, tmp_path / "b")):
        close(found, expected)


def test_qutip_builds_the_usual_run():
    bond, field = -qutip.tensor(qutip.sigmax(), qutip.sigmax()), -0.7 * qutip.sigmaz()
    up, down = qutip.basis(2, 0), qutip.basis(2, 1)
    close(last_z(tt.NearestNeighbor(bond, field), up), USUAL)
    close(last_z(tt.NearestNeighbor(bond, qutip.QobjEvo([field, lambda t: 1])), up), USUAL)
    close(last_z(tt.NearestNeighbor(bond, field), tt.Batch([up, down])), [USUAL, -USUAL])
    assert not tt.NearestNeighbor(bond, field).driven


@pytest.mark.parametrize(
    "g",
    [
        Fraction(7, 10),
        Decimal("0.7"),
        sympy.Rational(7, 10),
        np.longdouble(0.7),
        np.poly1d([0.7]),
        tt.PerSite(pd.Series([0.7, 0.7], index=[5, 9])),
        tt.PerSite({0: 0.7, 1: 0.7}.values()),
        tt.PerSite(0.7 for _ in range(2)),
        tt.PerSite(deque([Fraction(7, 10)])),
    ],
    ids=lambda g: type(g).__name__,
)
def test_forms_of_a_coupling(g):
    close(last_z(tt.Ising(sympy.Integer(1), g), dt=Fraction(1, 10), steps=Decimal(6)), USUAL)


def test_tables_are_read_by_position():
    table = pd.DataFrame({0: [0.7, 0.7], 1: [0.3, 0.3]})  # its rows are the sites
    expected = [USUAL, exact_z(1, 0.3, 0.1, 6)[-1]]
    close(last_z(tt.Ising(1, tt.PerSite(table))), expected)
    close(last_z(tt.Ising(1, pd.Series([0.7, 0.3], index=[1, 0]))), expected)
    close(last_z(tt.Ising(1, (g for g in (0.7, 0.3)))), expected)
    names = pd.Series(["up", "down"], index=[1, 0])
    close(last_z(tt.Ising(1, 0.7), tt.Batch(names)), [USUAL, -USUAL])
    close(last_z(tt.Ising(1, 0.7), names), last_z(tt.Ising(1, 0.7), "neel"))
    close(tt.distribute(lambda g: 2 * g, pd.Series([1.0, 3.0], index=[1, 0]), "cpu"), [2, 6])


def test_names_come_in_any_container():
    quench = tt.Quench(tt.Ising(1, 0.7), np.str_("up"), 0.1)
    for names in (np.array(["Z", "X"]), pd.Series(["Z", "X"]), iter("ZX"), {"Z": 0, "X": 0}.keys()):
        assert list(tt.converge(quench, 1, names, trotter=np.False_).values) == ["Z", "X"]


def quench(**options):
    return tt.Quench(**{"model": tt.Ising(1, 0.7), "state": "up", "dt": 0.1, **options})


@pytest.mark.parametrize("container", [{0: 0.7, 1: 0.7}, {0, 1}], ids=["dict", "set"])
@pytest.mark.parametrize(
    "door",
    [
        tt.PerSite,
        tt.Batch,
        tt.UniformMPS,
        tt.UniformMPS.from_cell,
        tt.MPS.product,
        lambda c: tt.MPS.random(c, 2),
        lambda c: tt.Ising(1, c),
        lambda c: tt.Ising(1, lambda t: c),
        lambda c: quench(state=c),
        lambda c: quench(jumps=[c]),
        lambda c: quench().amplitude(1, c),
        lambda c: tt.distribute(abs, c),
        lambda c: tt.plots.values(tt.TEBD(quench(model=tt.Ising(1, [1, 2])), 0).run(), labels=c),
    ],
)
def test_nothing_is_read_by_its_labels(door, container):
    with pytest.raises(TypeError, match="read by position"):
        door(container)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tt.correlator(quench(), "Z", "Z", 1, {1: 5}), "read by position"),
        (lambda: quench(dt=pint.Quantity(0.1, "ps")), "unit picosecond"),
        (lambda: tt.Ising(1, pint.Quantity(np.ones(2), "GHz")), "unit gigahertz"),
        (lambda: tt.Ising(1, np.ma.array([1, 2], mask=[0, 1])), "masked"),
        (lambda: tt.Ising(1, sympy.Symbol("g")), "made of numbers"),
        (lambda: quench(state=qutip.basis(2, 0).dag()), "ket or an operator"),
        (lambda: tt.Brickwork(qutip.to_super(qutip.sigmax())), "ket or an operator"),
        (lambda: quench(jumps=[tenpy.SpinHalfSite("Sz").Sm]), "sorted by charge"),
    ],
)
def test_what_has_no_safe_reading_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_sparse_parameter_keeps_its_gradient():
    field = torch.tensor(-0.7 * Z.real).to_sparse().requires_grad_()
    problem = quench(model=tt.NearestNeighbor(-kron(X, X), field))
    tt.LightCone(problem, 4, "Z").run().values["Z"][-1].real.backward()
    slope = (exact_z(1, 0.7 + 1e-6, 0.1, 4)[-1] - exact_z(1, 0.7 - 1e-6, 0.1, 4)[-1]) / 2e-6
    close(-(field.grad.to_dense() * torch.tensor(Z.real)).sum(), slope, 1e-8)
