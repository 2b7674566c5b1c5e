"""How far an integrable quench stays accurate at a fixed bond."""

from benchmarks.problems import free
from benchmarks.timing import measured


def main(device):
    problem = free(1, 0.7, "up", 0.2, 500, 1e-3)
    print(f"Ising g=0.7, to t = 100: {measured(problem.runner(device), problem.exact(), 96)}")
