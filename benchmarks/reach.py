"""How far an integrable quench stays accurate at a fixed bond."""

from benchmarks.problems import free
from benchmarks.timing import measured


def main(device):
    for g, state in ((0.7, "up"), (1.3, "up"), (0.7, "+")):
        problem = free(1, g, state, 0.1, 400, 1e-3)
        entry = measured(problem.runner(device), problem.exact(), 64)
        print(f"Ising g={g}, {state}, 400 steps: {entry}", flush=True)
