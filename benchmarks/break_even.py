"""The bond and the batch from which a device beats the CPU.

    python -m benchmarks break_even --device cuda

The library takes a GPU by itself from batch × (d² × bond)² = 384² on. If yours wins sooner, name it
with `device="cuda"`; if later, name the CPU.
"""

import numpy as np

import torch_transverse as tt
from benchmarks.timing import evolution, timed

STEPS = 30
SCANS = {
    "bond": [(bond, 1) for bond in (16, 32, 48, 64, 96, 128, 192, 256)],
    "batch, at bond 32": [(32, members) for members in (1, 2, 4, 8, 16, 32, 64)],
}
CLEAR, LONG = 2, 60  # a scan ends at this gain, or after a run of so many seconds


def seconds(device, bond, members):
    fields = np.linspace(1, 1.1, members)
    quench = tt.Quench(tt.Ising(1, fields, 0.5), "+y", 0.15, device)
    return timed(lambda: evolution(quench, STEPS, ["Z"])(bond))[0]


def main(device, scans=SCANS):
    seconds(device, 8, 1)  # the first call loads the kernels
    for name, cases in scans.items():
        first = None
        for case in cases:
            host, card = seconds("cpu", *case), seconds(device, *case)
            print(f"bond {case[0]}, batch {case[1]}: cpu {host:.2f} s, {device} {card:.2f} s")
            first = (first or case) if card < host else None
            if host > CLEAR * card or max(host, card) > LONG:
                break
        found = f"from bond {first[0]} and batch {first[1]} on" if first else "nowhere"
        print(f"by {name}: {device} wins {found}", flush=True)
