"""The record of a run's health: the first step not to be trusted, announced once."""

import os
import sys
import warnings
from pathlib import Path

from torch import Tensor


class AccuracyWarning(UserWarning):
    """A result is less accurate than it looks, or has not converged."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` from the user's line that called into the library."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


class Health:
    """Collects failed checks. Only the first is kept, since nothing after it can be trusted."""

    def __init__(self, dt: float, advice: str = "Raise max_bond.") -> None:
        self.dt, self.advice = dt, advice
        self.first_bad: int | None = None
        self.reason = ""
        self._announced = False

    def check(self, index: int, deviation: Tensor, limit: float, symptom: str) -> None:
        """Fail step `index` unless `deviation` [batch] is within `limit`; NaN fails too.

        `symptom` says what is wrong, and has a {} for the size of the deviation.
        """
        if self.first_bad is not None and self.first_bad <= index:
            return
        sizes = deviation.flatten().tolist()
        bad = [member for member, size in enumerate(sizes) if not size <= limit]
        if bad:
            where = f" in member {bad[0]} of the batch" if len(sizes) > 1 else ""
            self.first_bad, self.reason = index, symptom.format(f"{sizes[bad[0]]:.2g}") + where

    def announce(self, index: int) -> None:
        """Warn, once, as soon as the run hands out a step that is not to be trusted."""
        if self.first_bad is not None and self.first_bad <= index and not self._announced:
            self._announced = True
            warn(
                f"results from t = {self.first_bad * self.dt:g} (step {self.first_bad}) on are not "
                f"to be trusted: {self.reason}. {self.advice}"
            )
