"""The cost of `converge`, against the best single run that hindsight can find.

Hindsight tries the cone and TEBD up their ladders, and keeps the faster of the first runs that are
within the tolerance of the reference. That is exact for free fermions, and otherwise `converge` at
an eighth of the tolerance.
"""

import numpy as np

import torch_transverse as tt
from benchmarks.peers.ising import exact_z
from benchmarks.timing import LADDER, TEBD_LADDER, cheapest, evolution, measured, timed

DEPHASING = {"jumps": [0.2 * np.diag([1, -1])]}
QUENCHES = [  # model, state, dt, steps, observable, tolerance, further arguments of the quench
    (tt.Ising(1, 0.4, 0.3), "+", 0.1, 100, "X", 1e-4, {}),
    (tt.Ising(1, 1.2), "up", 0.1, 120, "Z", 1e-4, {}),
    (tt.Ising(1, 0.7), "up", 0.1, 20, "Z", 1e-4, {}),
    (tt.Ising(1, 0.7), "up", 0.1, 50, "Z", 1e-6, {}),
    (tt.Ising(1, 0.5), "+", 0.2, 60, "Z", 1e-3, {}),
    (tt.Ising(1, 1.5), "+", 0.1, 40, "Z", 1e-4, {}),
    (tt.Ising(1, 1), "up", 0.25, 50, "Z", 1e-3, {}),
    (tt.Ising(1, 0.7), "neel", 0.1, 60, "Z", 1e-4, {}),
    (tt.Ising(1, -1.05, 0.5), "+y", 0.1, 30, "X", 1e-4, {}),
    (tt.Ising(1, -1.05, 0.5), "+y", 0.1, 55, "X", 3e-3, {}),
    (tt.Ising(1, 0.9, 0.8), "up", 0.1, 45, "Z", 3e-3, {}),
    (tt.Ising(1, 0.9, 0.8), "+", 0.1, 80, "X", 1e-4, {}),
    (tt.Ising(1, 1, 0.05), "up", 0.2, 30, "Z", 1e-3, {}),
    (tt.Ising(1, 0.8), "up", 0.15, 40, "Z", 1e-4, DEPHASING),
    (tt.XXZ(1, 0.5), "neel", 0.25, 20, "Sz", 1e-4, {}),
    (tt.XXZ(1, 0.5), "neel", 0.25, 40, "Sz", 3e-3, {}),
    (tt.XXZ(1, 4), "neel", 0.1, 60, "Sz", 1e-3, {}),
    (tt.XXZ(1, 0), "neel", 0.25, 48, "Sz", 1e-3, {}),
    (tt.XXZ(1, 1, spin=1), "neel", 0.1, 12, "Sz", 1e-3, {}),
    (tt.Potts(1, 1), "+", 0.1, 20, "tau", 3e-3, {}),
    (tt.Potts(1, 0.3), "+", 0.1, 40, "tau", 1e-3, {}),
    (tt.KickedIsing(0.4, 0.5, 0.3), "up", None, 8, "X", 1e-3, {}),
]


def trial(model, state, dt, steps, name, tol, options, device):
    quench = tt.Quench(model, state, dt, device, **options)
    free = isinstance(model, tt.Ising) and not model.settings()["h"] and state != "neel"
    if free and not options:
        exact = exact_z(1, model.settings()["g"], dt, steps, state)[:, None]
    else:
        fine = timed(lambda: tt.converge(quench, steps, name, tol / 8, progress=False))[1]
        exact = fine.values[name][1:, None].real.cpu().numpy()
    singles = []
    for kind, ladder in ((tt.LightCone, LADDER[:6]), (tt.TEBD, (8, 12, *TEBD_LADDER[:6]))):
        run = evolution(quench, steps, [name], kind)
        if not (entry := cheapest(run, exact, tol, ladder)).missed:
            singles.append((min(entry, measured(run, exact, entry.bond)), kind.__name__))
    best, best_kind = min(singles)
    runs = [timed(lambda: tt.converge(quench, steps, name, tol, progress=False)) for _ in range(2)]
    ratio, settings = min(seconds for seconds, _ in runs) / best.seconds, runs[0][1].settings
    print(
        f"{model}, {state}, {steps} steps, tol {tol:g}: {ratio:.1f}× by {settings['chosen']} "
        f"{settings['bonds']}; the best is {best_kind}, {best}",
        flush=True,
    )
    return ratio


def main(device):
    ratios = [trial(*quench, device) for quench in QUENCHES]
    print(f"median {np.median(ratios):.1f}×, worst {max(ratios):.1f}×")
