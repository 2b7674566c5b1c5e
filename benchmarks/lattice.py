"""IBM's kicked Ising experiment on the heavy-hex lattice, against a sketch and Pauli propagation.

The last needs `pip install pauli-prop`, and is left out without it.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import torch_transverse as tt
from benchmarks.timing import timed

PEERS = Path(__file__).with_name("peers")
TABLE = np.loadtxt(PEERS / "eagle.csv", delimiter=",")  # θ, the mean after 5 steps, and after 20


def main(device):
    sys.path.insert(0, str(PEERS))
    from pauli_eagle import z62
    from sketch_junction import heavy_hex

    def ours(theta):
        quench = tt.Quench(
            tt.KickedIsing(np.pi / 4, -theta / 2), "+", None, device, graph=tt.graphs.heavy_hex()
        )
        return (
            tt.BeliefPropagation(quench, 20, "X", tt.Truncation(32), False)
            .run()
            .values["X"][-1, 0]
            .real.item()
        )

    runs = {"ours": ours, "the sketch": lambda theta: heavy_hex(theta, 20, 32)}
    pauli = (
        {"Pauli propagation": lambda theta: z62(theta, 20, 1e-4)} if find_spec("pauli_prop") else {}
    )
    for n in (2, 4, 6, 7, 8, 10):
        theta, _, published = TABLE[n]
        entries = {
            name: timed(lambda f=f, x=theta: f(x))
            for name, f in (runs | (pauli if n in (6, 7) else {})).items()
        }
        parts = [
            f"{name} {s:.1f} s, off by {abs(v - published):.4f}" for name, (s, v) in entries.items()
        ]
        print(f"θ = {n}π/32: {'; '.join(parts)}", flush=True)
