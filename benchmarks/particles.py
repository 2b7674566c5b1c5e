"""PXP and Fermi-Hubbard to 1e-3 of continuous time, each with its cheapest step, order and bond.

`python -m benchmarks.particles` writes the reference values of the Hubbard chain.
"""

import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply
from tenpy.algorithms.tebd import TEBDEngine
from tenpy.models.hubbard import FermiHubbardChain
from tenpy.networks.mps import MPS

import torch_transverse as tt
from benchmarks.timing import cheapest, ratio, timed

TOLERANCE, EVERY = 1e-3, 0.2  # the values are compared at the multiples of this time
REFERENCE = Path(__file__).with_name("references") / "hubbard.csv"


def pxp_ring(sites, times):
    """⟨n⟩ on a site that starts excited, among the states with no two excited neighbours."""
    states = np.array([0, 1])
    for x in range(1, sites):
        states = np.concatenate([states, states[states >> (x - 1) == 0] | 1 << x])
    states = np.sort(states[(states & 1) * (states >> (sites - 1)) == 0])
    flipped = (states[:, None] ^ 1 << np.arange(sites)).ravel()
    places = np.searchsorted(states, flipped).clip(max=len(states) - 1)
    allowed = states[places] == flipped
    rows = np.arange(len(states)).repeat(sites)
    h = csr_array((np.ones(allowed.sum()), (rows[allowed], places[allowed])))
    neel = 1.0 * (states == sum(1 << x for x in range(0, sites, 2)))
    kets = expm_multiply(-1j * h, neel.astype(complex), times[0], times[-1], len(times))
    return abs(kets) ** 2 @ (states & 1)


def tenpy_hubbard(dt, order, bond):
    """⟨Sz⟩ from the Néel state at U = 4, with N and Sz conserved."""
    model = FermiHubbardChain(
        {"L": 2, "bc_MPS": "infinite", "U": 4, "cons_N": "N", "cons_Sz": "Sz"}
    )
    psi = MPS.from_product_state(
        model.lat.mps_sites(), ["up", "down"], "infinite", complex, unit_cell_width=2
    )
    limits = {"chi_max": bond, "svd_min": 1e-10}
    options = {"dt": dt, "N_steps": round(EVERY / dt), "order": order, "trunc_params": limits}
    engine, values = TEBDEngine(psi, model, options | {"max_trunc_err": None}), []
    for _ in range(round(2 / EVERY)):
        engine.run()
        values.append(psi.expectation_value("Sz")[0].real)
    return np.array(values)


def our_hubbard(device, dt, order, bond):
    quench = tt.Quench(tt.FermiHubbard(t=1, U=4), "neel", dt, device, order=order)
    values = tt.TEBD(quench, round(2 / dt), "Sz", tt.Truncation(bond), False).run().values["Sz"]
    return values[:: round(EVERY / dt)][1:].real.numpy(force=True)


def fastest(run, exact):
    """The best entry over the steps and orders, and those two."""
    ladder, found = (16, 24, 32, 48, 64, 96), {}
    for dt, order in product((0.2, 0.1, 0.05, 0.025), (2, 4)):
        if (order == 2) == (dt < 0.2):
            found[dt, order] = cheapest(partial(run, dt, order), exact, TOLERANCE, ladder)
    best = min(found, key=lambda key: (found[key].missed, found[key].seconds))
    return found[best], best


def main(device):
    warnings.simplefilter("ignore")
    quench = tt.Quench(tt.PXP(omega=1), "neel", 0.1, device)
    seconds, result = timed(lambda: tt.converge(quench, 100, "N", TOLERANCE, trotter=True))
    error = abs(result.values["N"].numpy(force=True) - pxp_ring(28, np.linspace(0, 10, 101))).max()
    print(f"PXP to t = 10 by converge, with bars: {seconds:.1f} s, error {error:.1e}", flush=True)
    exact = np.loadtxt(REFERENCE, delimiter=",")[:, 1]
    (ours, our_step), (theirs, their_step) = (
        fastest(run, exact) for run in (partial(our_hubbard, device), tenpy_hubbard)
    )
    print(f"Hubbard to t = 2: ours {ours} at (dt, order) = {our_step}")
    print(f"TeNPy: {ratio(theirs, ours)} at {their_step}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    values, rougher = tenpy_hubbard(0.05, 4, 400), tenpy_hubbard(0.1, 4, 200)
    table = np.stack([EVERY * np.arange(1, 11), values, abs(values - rougher)], 1)
    header = "TeNPy's TEBD of order 4, dt = 0.05, bond 400: t, Sz, change from dt = 0.1, bond 200"
    np.savetxt(REFERENCE, table, ["%.1f", "%.8f", "%.1e"], ",", header=header)
