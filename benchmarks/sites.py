"""Large sites: the cone's time and memory on a Hubbard chain, against TEBD's.

The peak is that of the whole process, so run it by itself.
"""

import resource

import numpy as np

import torch_transverse as tt
from benchmarks.timing import evolution, timed


def hubbard(device):
    """U = 4 from the Néel state, on sites (↑, ↓) of two Jordan-Wigner fermions; and its Sz."""
    lower, z, one = np.array([[0, 1], [0, 0]]), np.diag([1, -1]), np.eye(2)
    fermions = np.kron(lower, one), np.kron(z, lower)
    hopping = sum(np.kron(c.T @ np.kron(z, z), c) for c in fermions)
    up, down = (c.T @ c for c in fermions)
    model = tt.NearestNeighbor(-hopping - hopping.T, 4 * up @ down)
    neel = tt.PerSite([[0, 0, 1, 0], [0, 1, 0, 0]])
    return tt.Quench(model, neel, 0.2, device), {"Sz": (up - down) / 2}


def main(device):
    quench, spin = hubbard(device)
    for steps in (2, 5):
        theirs, exact = timed(lambda steps=steps: evolution(quench, steps, spin, tt.TEBD)(128))
        ours, values = timed(lambda steps=steps: evolution(quench, steps, spin)(32))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        print(
            f"{steps} steps: the cone at bond 32 takes {ours:.1f} s, {ours / theirs:.1f}× TEBD at "
            f"128, and differs by {abs(values - exact).max():.0e}; the peak is {peak:.0f} MB"
        )
