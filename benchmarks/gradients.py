"""The error of a cone's gradient, beside that of its value."""

import torch

import torch_transverse as tt
from benchmarks.peers.ising import exact_z
from benchmarks.timing import timed

CASES = (  # g, state, steps, bond
    (0.8, "up", 40, 16),
    (0.8, "up", 40, 32),
    (0.8, "up", 40, 48),
    (1.0, "up", 40, 48),
    (1.8, "up", 40, 48),
    (1.5, "+", 40, 48),
    (1.8, "+", 40, 48),
    (0.8, "up", 100, 32),
)


def errors(device, field, state, steps, bond):
    g = torch.tensor(field, dtype=torch.float64, requires_grad=True)
    quench = tt.Quench(tt.Ising(1, g), state, 0.1, device)
    z = tt.LightCone(quench, steps, "Z", tt.Truncation(bond), False).run().values["Z"][-1].real
    z.backward()
    below, at, above = (exact_z(1, field + d, 0.1, steps, state)[-1] for d in (-1e-5, 0, 1e-5))
    return abs(z.item() - at), abs(g.grad.item() - (above - below) / 2e-5)


def main(device):
    for case in CASES:
        _, (value, slope) = timed(lambda case=case: errors(device, *case))
        print("g={}, {}, {} steps, bond {}:".format(*case), f"value {value:.0e}, slope {slope:.0e}")
