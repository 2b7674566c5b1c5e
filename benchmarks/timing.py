"""Time to accuracy: the time of a run at the smallest bond on a ladder that meets a tolerance."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torch_transverse as tt

LADDER = (8, 12, 16, 20, 24, 32, 40, 48, 56, 64, 96)
TEBD_LADDER = (16, 24, 32, 48, 64, 96, 128, 192, 256)


class Entry(NamedTuple):
    seconds: float
    bond: int
    error: float

    def __str__(self):
        return f"{self.seconds:.2f} s (bond {self.bond}, error {self.error:.1e})"


def timed(run):
    """(seconds, value), with the device's queue empty on both sides of the run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.AccuracyWarning)  # the ladders start far too low
        _synchronise()
        start = time.perf_counter()
        value = run()
        _synchronise()
        return time.perf_counter() - start, value


def measured(run, exact, bond):
    """The entry of `run(bond)`; a run that breaks down has an infinite error."""
    try:
        seconds, values = timed(lambda: run(bond))
    except ArithmeticError:
        return Entry(0.0, bond, np.inf)
    return Entry(seconds, bond, float(np.max(np.abs(values - exact))))


def cheapest(run, exact, tolerance, ladder=LADDER):
    """The first entry on the ladder that is within the tolerance, or None."""
    entries = (measured(run, exact, bond) for bond in ladder)
    return next((entry for entry in entries if entry.error <= tolerance), None)


def ratio(entry, ours):
    """An entry's time as a multiple of ours."""
    if entry is None or ours is None:
        return "beyond the ladder" if entry is None else str(entry)
    return f"{entry.seconds / ours.seconds:.2f}× (bond {entry.bond})"


def evolution(quench, steps, names, algorithm=tt.LightCone, truncation=tt.Truncation, **options):
    """A function from a bond to the real values [step, observable] after the steps 1 to `steps`."""

    def run(bond):
        values = algorithm(quench, steps, names, truncation(bond), False, **options).run().values
        return np.stack([values[name][1:].real.cpu().numpy() for name in names], 1)

    return run


def _synchronise():
    if torch.cuda.is_available():
        torch.cuda.synchronize()
