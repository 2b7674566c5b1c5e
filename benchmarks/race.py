"""The library at its defaults against each peer, to the same accuracy, in one run.

The library gets only `max_bond`. Each peer gets the cheapest setting that was found to meet the
tolerance. Our time is the mean of a run before the peer's and a run after it.
"""

import sys

import numpy as np

import torch_transverse as tt
from benchmarks.problems import CHAOTIC, HERE, INTEGRABLE
from benchmarks.timing import cheapest, measured

sys.path.insert(0, str(HERE / "peers"))  # the peers import each other by their bare names
import published  # noqa: E402
from ising import exact_rate  # noqa: E402

CHAOTIC_ARGUMENTS = (1, -1.05, 0.5, 0.1, "+y", 80)


def races(device):
    """For each race: ours, the peer, its bond, the exact values, and the tolerance."""

    def rate(bond):
        network = tt.Quench(tt.Ising(1, 1), "up", 0.1, device).amplitude(100, cooling=2)
        return float(tt.PowerMethod(network, tt.Truncation(bond), progress=False).run().rate)

    def their_integrable(bond):
        return published.light_cone(1, 0.7, 0, 0.1, "up", 100, bond)

    def their_chaotic(bond):
        return published.light_cone(*CHAOTIC_ARGUMENTS, bond)

    def their_tebd(bond):
        from tenpy_itebd import itebd

        return itebd(*CHAOTIC_ARGUMENTS, bond)

    def their_rate(bond):
        return published.loschmidt_rate(1, 1, 0, 0.1, "up", 100, 2, bond, tol=1e-6)[0]

    integrable, chaotic = ((p.exact(), p.tolerance) for p in (INTEGRABLE, CHAOTIC))
    return {
        "integrable": (INTEGRABLE.runner(device), their_integrable, 56, *integrable),
        "chaotic": (CHAOTIC.runner(device), their_chaotic, 40, *chaotic),
        "tenpy": (CHAOTIC.runner(device), their_tebd, 512, *chaotic),
        "loschmidt": (rate, their_rate, 20, exact_rate(1, 1, 0.1, 100, 2), 1e-7),
    }


def main(device):
    for name, (ours, peer, peer_bond, exact, tolerance) in races(device).items():
        first = cheapest(ours, exact, tolerance)
        if first.missed:
            print(f"{name}: no bond reaches {tolerance:g}")
            continue
        runs = [(ours, first.bond), (peer, peer_bond), (ours, first.bond)]
        before, theirs, after = (measured(run, exact, bond) for run, bond in runs)
        mean = before._replace(seconds=float(np.mean([before.seconds, after.seconds])))
        print(
            f"{name}: {theirs.seconds / mean.seconds:.0f}×, ours {mean}, peer {theirs}", flush=True
        )
