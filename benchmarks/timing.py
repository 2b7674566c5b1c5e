"""Time to accuracy: the time of a run at the smallest bond on a ladder that meets a tolerance."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torch_transverse as tt

LADDER = (8, 12, 16, 20, 24, 32, 40, 48, 56, 64, 96)
TEBD_LADDER = (16, 24, 32, 48, 64, 96, 128, 192, 256)
PATIENCE = 10  # seconds; a ladder ends after a run that took longer and still missed


class Entry(NamedTuple):
    seconds: float
    bond: int
    error: float
    missed: bool = False

    def __str__(self):
        miss = ", which misses the tolerance" * self.missed
        return f"{self.seconds:.2f} s (bond {self.bond}, error {self.error:.1e}{miss})"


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
    """The first entry on the ladder that is within the tolerance, or else the last one tried."""
    for bond in ladder:
        entry = measured(run, exact, bond)
        if entry.error <= tolerance:
            return entry
        if entry.seconds > PATIENCE:
            break
    return entry._replace(missed=True)


def ratio(entry, ours):
    """An entry's time as a multiple of ours."""
    bound, miss = ("over ", f" still errs by {entry.error:.0e}") if entry.missed else ("", "")
    return f"{bound}{entry.seconds / ours.seconds:.2f}× (bond {entry.bond}{miss})"


def evolution(quench, steps, names, algorithm=tt.LightCone, truncation=tt.Truncation, **options):
    """A function from a bond to the real values [step, observable] after the steps 1 to `steps`."""

    def run(bond):
        values = algorithm(quench, steps, names, truncation(bond), False, **options).run().values
        return np.stack([values[name][1:].real.cpu().numpy() for name in names], 1)

    return run


def _synchronise():
    if torch.cuda.is_available():
        torch.cuda.synchronize()
