"""Other quenches than the races': the default cone, a cone without its tuning, and our TEBD."""

from functools import partial

import torch_transverse as tt
from benchmarks.problems import OTHERS
from benchmarks.timing import TEBD_LADDER, cheapest, ratio


def untuned(problem, device):
    """A real, narrow cone with a fixed damping and a full decomposition at every bond."""
    symmetric = problem.state != "neel"
    method = partial(tt.Truncation, method="rtm_sym" if symmetric else "rtm")
    return problem.runner(device, truncation=method, damping=0.25)


def main(device):
    for name, problem in OTHERS.items():
        target = problem.exact(), problem.tolerance
        ours = cheapest(problem.runner(device), *target)
        plain = cheapest(untuned(problem, device), *target)
        tebd = cheapest(problem.runner(device, algorithm=tt.TEBD), *target, TEBD_LADDER)
        print(f"{name}: {ours}; untuned {ratio(plain, ours)}; TEBD {ratio(tebd, ours)}", flush=True)
