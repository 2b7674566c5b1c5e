"""XXZ and Potts against TeNPy's infinite TEBD with conservation laws, and XXZ's two schemes."""

import torch_transverse as tt
from benchmarks import tenpy_models
from benchmarks.problems import POTTS, XXZ
from benchmarks.timing import TEBD_LADDER, cheapest, ratio


def main(device):
    for name, problem, peer in (
        ("XXZ", XXZ, tenpy_models.xxz),
        ("Potts", POTTS, tenpy_models.potts),
    ):
        target = problem.exact(), problem.tolerance
        ours, theirs = (
            cheapest(problem.runner(device), *target),
            cheapest(peer, *target, TEBD_LADDER),
        )
        print(f"{name}: ours {ours}; TeNPy {ratio(theirs, ours)}", flush=True)
    for scheme in ("brickwork", "axes"):
        runner = XXZ._replace(model=tt.XXZ(1, 0.5, scheme=scheme)).runner(device)
        print(f"XXZ by {scheme}: {cheapest(runner, XXZ.exact(), XXZ.tolerance)}", flush=True)
