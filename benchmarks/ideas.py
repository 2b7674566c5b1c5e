"""What each idea of the tuned cone contributes: the time to accuracy without it."""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import torch_transverse as tt
from benchmarks.problems import CHAOTIC, INTEGRABLE
from benchmarks.quenches import whole_gates
from benchmarks.timing import LADDER, cheapest, ratio

WITHOUT = {  # the options, and what to switch off inside
    "real arithmetic": ({"real": False}, nullcontext),
    "the QR subspace": ({"truncation": partial(tt.Truncation, solver="full")}, nullcontext),
    "damping": ({"damping": 1}, nullcontext),
    "the choice of damping": ({"damping": 0.25}, nullcontext),
    "Z2 sectors": (
        {},
        partial(patch, "torch_transverse.boundary.policy.leg_parities", lambda grid: None),
    ),
    "split gates": ({}, whole_gates),
    "the narrow cone": ({"stride": 1, "tip": 0}, nullcontext),
}


def main(device):
    for name, problem in (("integrable", INTEGRABLE), ("chaotic", CHAOTIC)):
        target = problem.exact(), problem.tolerance
        ours = cheapest(problem.runner(device), *target)
        print(f"{name}: {ours}")
        ladder = LADDER[max(LADDER.index(ours.bond) - 1, 0) : -1]
        for idea, (options, switched_off) in WITHOUT.items():
            with switched_off():
                entry = cheapest(problem.runner(device, **options), *target, ladder)
            print(f"  without {idea}: {ratio(entry, ours)}", flush=True)
