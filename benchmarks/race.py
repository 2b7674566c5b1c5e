"""The library at its defaults against each peer, to the same accuracy, in one run.

The library gets only `max_bond`. Each peer gets the cheapest setting that was found to meet the
tolerance. Our time is the median of three runs before the peer's and three after it.
"""

import sys
from functools import partial

import numpy as np

import torch_transverse as tt
from benchmarks.problems import CHAOTIC, HERE, INTEGRABLE, NEEL, ROTATED, SHORT
from benchmarks.timing import cheapest, measured

sys.path.insert(0, str(HERE / "peers"))  # the peers import each other by their bare names
import published  # noqa: E402
from ising import exact_rate  # noqa: E402

CHAOTIC_ARGUMENTS = (1, -1.05, 0.5, 0.1, "+y", 80)
REPEATS = 3


def races(device):
    """For each race: ours, the peer, its bond, the exact values, and the tolerance."""

    def rate(bond):
        network = tt.Quench(tt.Ising(1, 1), "up", 0.1, device).amplitude(100, cooling=2)
        return float(tt.PowerMethod(network, tt.Truncation(bond), progress=False).run().rate)

    def their_tebd(bond):
        from tenpy_itebd import itebd

        return itebd(*CHAOTIC_ARGUMENTS, bond)

    def their_neel(steps, bond):
        from tenpy_xxz import neel

        return neel(1, 0.5, 0.25, steps, bond)[:, None]

    def their_rate(bond):
        return published.loschmidt_rate(1, 1, 0, 0.1, "up", 100, 2, bond, tol=1e-6)[0]

    def entry(problem, peer, bond, **options):
        return problem.runner(device, **options), peer, bond, problem.exact(), problem.tolerance

    their_integrable = partial(published.light_cone, 1, 0.7, 0, 0.1, "up", 100)
    return {
        "integrable": entry(INTEGRABLE, their_integrable, 56),
        "rotated": entry(ROTATED, their_integrable, 56),
        "chaotic": entry(CHAOTIC, partial(published.light_cone, *CHAOTIC_ARGUMENTS), 40),
        "tenpy": entry(CHAOTIC, their_tebd, 512),
        "loschmidt": (rate, their_rate, 20, exact_rate(1, 1, 0.1, 100, 2), 1e-7),
        "xxz": entry(NEEL, partial(their_neel, NEEL.steps), 1024),
        "short": entry(SHORT, partial(their_neel, SHORT.steps), 64, algorithm=tt.TEBD),
    }


def main(device):
    for name, (ours, peer, peer_bond, exact, tolerance) in races(device).items():
        first = cheapest(ours, exact, tolerance)
        if first.missed:
            print(f"{name}: no bond reaches {tolerance:g}")
            continue
        own = [(ours, first.bond)] * REPEATS
        entries = [measured(run, exact, bond) for run, bond in (*own, (peer, peer_bond), *own)]
        theirs = entries.pop(REPEATS)
        median = first._replace(seconds=float(np.median([entry.seconds for entry in entries])))
        ratio = theirs.seconds / median.seconds
        print(f"{name}: {ratio:.3g}×, ours {median}, peer {theirs}", flush=True)
