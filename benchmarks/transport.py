"""Energy diffusion in a chaotic Ising chain, against an untuned cone and TeNPy's purification."""

import sys
import warnings
from pathlib import Path

import numpy as np
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.linalg.np_conserved import Array
from tenpy.models.spins import SpinChain
from tenpy.networks.purification_mps import PurificationMPS

import torch_transverse as tt
from benchmarks.timing import cheapest, ratio, timed

J, G, H, DT = 1, 1.4, 0.9045, 0.1
TABLE = {20: 0.928, 45: 1.180, 80: 1.341, 120: 1.405}  # D at these steps, by the sketch at bond 72
LADDER = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)


def purified(steps, bond):
    """D(t) from the total current in 1 + εj₀, on a chain that just holds the light cone."""
    sites, middle = 2 * (half := round(2 * J * DT * steps) + 3), half - 1
    couplings = {"Jx": -4 * J, "Jy": 0, "Jz": 0, "hz": 2 * G, "hx": 2 * H}
    model = SpinChain({"L": sites, "conserve": None, **couplings})
    site, psi = (
        model.lat.site(0),
        PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=sites),
    )
    x, y = 2 * site.Sx.to_ndarray(), 2 * site.Sy.to_ndarray()
    current, epsilon = J * G * (np.kron(x, y) - np.kron(y, x)), 0.2

    def two_site(matrix):
        return Array.from_ndarray_trivial(
            matrix.reshape(2, 2, 2, 2), labels=["p0", "p1", "p0*", "p1*"]
        )

    options = {
        "dt": DT,
        "N_steps": 1,
        "order": 2,
        "disentangle": "backwards",
        "max_trunc_err": None,
    }
    weights, axes = np.linalg.eigh(np.eye(4) + epsilon * current)
    kick = PurificationTEBD(psi, model, {"trunc_params": {"svd_min": 1e-10}})
    kick.disentangle = lambda theta: (theta, None)
    kick.update_bond(middle + 1, two_site(axes * weights**0.5 @ axes.conj().T))
    limits = {"trunc_params": {"chi_max": bond, "svd_min": 1e-7}}
    engine, total = PurificationTEBD(psi, model, options | limits), []
    for step in range(steps + 1):
        legs = ["p0", "p1"], ["p0*", "p1*"]  # without the ancillas
        local = psi.expectation_value(two_site(current), range(sites - 1), legs)
        total.append(local.sum().real / epsilon)
        if step < steps:
            engine.run()
    return (
        np.append(0, np.cumsum(np.convolve(total, [0.5, 0.5], "valid"))) * DT / (J**2 + G**2 + H**2)
    )


def main(device):
    warnings.simplefilter("ignore")
    sys.path.insert(0, str(Path(__file__).with_name("peers")))
    from sketch_transport import diffusion

    quench = tt.Quench(tt.Ising(J, G, H), "infinite_temperature", DT, device)

    def ours(steps, bond):
        return tt.transport(quench, "energy", steps, tt.Truncation(bond)).diffusion.numpy(
            force=True
        )

    for name, run in (("ours", ours), ("the sketch", lambda *a: diffusion(J, G, H, DT, *a))):
        seconds, values = min(
            (timed(lambda run=run: run(120, 32)) for _ in range(3)), key=lambda r: r[0]
        )
        error = max(abs(values[step] - d) for step, d in TABLE.items())
        print(
            f"To t = 12 at bond 32, {name}: {seconds:.1f} s, {error:.4f} from the table", flush=True
        )
    exact = ours(45, 64)
    mine, theirs = (
        cheapest(lambda b, f=f: f(45, b), exact, 0.015, LADDER) for f in (ours, purified)
    )
    print(f"To t = 4.5 within 0.015: ours {mine}; TeNPy {ratio(theirs, mine)}")
