"""How far an integrable quench stays accurate at a fixed bond."""

from benchmarks.problems import free
from benchmarks.timing import measured


def main(device):
    problem = free(1, 0.7, "up", 0.1, 400, 1e-3)
    print(f"Ising g=0.7, 400 steps: {measured(problem.runner(device), problem.exact(), 64)}")
