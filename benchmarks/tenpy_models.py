"""TeNPy's infinite TEBD on the library's own Trotter circuits, with its conservation laws on.

`python -m benchmarks.tenpy_models` writes the reference values of the interacting quenches.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import tenpy.linalg.np_conserved as npc
from scipy.linalg import expm
from tenpy.algorithms.tebd import TEBDEngine
from tenpy.models.clock import ClockChain
from tenpy.models.xxz_chain import XXZChain
from tenpy.networks.mps import MPS

CHAIN = {"L": 2, "bc_MPS": "infinite", "sort_charge": True}


def evolved(model, state, gates, operator, steps, bond):
    """⟨operator⟩ on site 0 after each step. A gate (n, U) acts on the sites n - 1 and n."""
    sites = model.lat.mps_sites()
    psi = MPS.from_product_state(sites, state, "infinite", dtype=complex, unit_cell_width=2)
    engine = TEBDEngine(psi, model, {"trunc_params": {"chi_max": bond, "svd_min": 1e-10}})
    leg, labels = sites[0].leg, ["p0", "p1", "p0*", "p1*"]
    legs, shape = [leg, leg, leg.conj(), leg.conj()], [leg.ind_len] * 4
    gates = [(n, npc.Array.from_ndarray(u.reshape(shape), legs, labels=labels)) for n, u in gates]
    values = []
    for _ in range(steps):
        for position, gate in gates:
            engine.update_bond(position, gate)
        values.append(psi.expectation_value(operator)[0].real)
    return np.array(values)[:, None]


def xxz(bond, steps=80, delta=0.5, dt=0.1):
    """⟨Sz⟩ from the Néel state, with Sz conserved."""
    model = XXZChain(dict(CHAIN))
    plus, minus, z = (model.lat.site(0).get_op(n).to_ndarray() for n in ("Sp", "Sm", "Sz"))
    h = -(np.kron(plus, minus) + np.kron(minus, plus)) / 2 - delta * np.kron(z, z)
    half = expm(-0.5j * dt * h)
    return evolved(
        model, ["up", "down"], [(1, half), (0, half @ half), (1, half)], "Sz", steps, bond
    )


def potts(bond, steps=25, g=1.0, dt=0.1):
    """⟨τ⟩ from τ = 1, with the Z₃ charge conserved. TeNPy's X is σ, and its Z is τ."""
    model = ClockChain({**CHAIN, "q": 3, "conserve": "Z"})
    x, z = (model.lat.site(0).get_op(name).to_ndarray() for name in "XZ")
    coupling = expm(1j * dt * (np.kron(x, x.conj().T) + np.kron(x.conj().T, x)))
    field = np.kron(*[expm(0.5j * dt * g * (z + z.conj().T))] * 2)
    return evolved(
        model, ["0", "0"], [(1, coupling @ field), (0, field @ coupling)], "Z", steps, bond
    )


def ising(g, h, state, steps, column, bond):
    """⟨X⟩ (column 0) or ⟨Z⟩ (column 1); a longitudinal field leaves nothing to conserve."""
    sys.path.insert(0, str(Path(__file__).with_name("peers")))
    from tenpy_itebd import itebd

    return itebd(1, g, h, 0.1, state, steps, bond)[:, column : column + 1]


REFERENCES = {
    "xxz": (xxz, 384),
    "potts": (potts, 512),
    "confined": (partial(ising, 0.5, 0.2, "+", 80, 0), 128),
    "tilted": (partial(ising, 0.9, 0.8, "up", 45, 1), 384),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (run, bond) in REFERENCES.items():
        values, rougher = run(bond), run(bond // 2)
        table = np.hstack([np.arange(1, len(values) + 1)[:, None], values, abs(values - rougher)])
        header = f"TeNPy's infinite TEBD at bond {bond}: step, value, change from half that bond"
        path = Path(__file__).with_name("references") / f"{name}.csv"
        np.savetxt(path, table, ["%d", "%.10f", "%.1e"], ",", header=header)
