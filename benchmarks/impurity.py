"""One driven qubit between two baths: the time of 100 steps with their gradient."""

import torch

import torch_transverse as tt
from benchmarks.timing import timed


def main(device):
    chain = tt.Quench(tt.Ising(1, 1.5), "up", 0.1, device)
    seconds, bath = timed(lambda: tt.influence(chain, 100, tt.Truncation(32), False))
    print(f"The bath at bond 32: {seconds:.1f} s, to an accuracy of {float(bath.accuracy):.0e}")
    pulse = torch.full((100,), 1.5, dtype=torch.float64, requires_grad=True)

    def epoch():
        qubit = tt.Quench(tt.Ising(0, lambda t: pulse[int(t / 0.1)]), "up", 0.1, device, sites=1)
        result = tt.FiniteChain(qubit, 100, "Z", progress=False, leads=(bath, bath)).run()
        result.values["Z"][-1, 0].real.backward()

    print(f"Value and gradient: {sorted(timed(epoch)[0] for _ in range(5))[2]:.2f} s")
