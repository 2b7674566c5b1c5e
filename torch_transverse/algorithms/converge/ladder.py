"""What the user asks of `converge`, and the bonds that are tried for it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import monotonic

from torch_transverse import inputs
from torch_transverse.algorithms.progress import checked_progress

FIRST_BOND = 16  # smaller bonds cost nearly as much
GROWTH = 4 / 3  # at a cost of bond² a run, all the rungs take 2.3 times the last
_LEAST_GROWTH = 1.25  # closer bonds share too much of their error

SAFETY = 1.5  # covers an error that falls to 0.6 of itself, or less, from one bond to the next
ROUNDING = 0.7  # no bar is below the precision to this power

OUT_OF_TIME = "time_budget has run out"
PRECISION = "the precision of the dtype sets the error, and a larger bond would not help"


@dataclass(frozen=True)
class Goal:
    """A tolerance, and the limits within which it is to be met by `deadline` (`time.monotonic`)."""

    tol: float
    max_bond: int
    progress: bool | None
    deadline: float

    @classmethod
    def checked(
        cls, tol: float, max_bond: int, progress: bool | None, time_budget: float | None
    ) -> "Goal":
        """The goal of the user's arguments; the clock starts now."""
        unlimited = time_budget is None
        seconds = math.inf if unlimited else inputs.positive_number(time_budget, "time_budget")
        return cls(
            inputs.positive_number(tol, "tol"),
            inputs.whole_number(max_bond, "max_bond", 1),
            checked_progress(progress),
            monotonic() + seconds,
        )

    def bonds(self, first: int = FIRST_BOND) -> Iterator[int]:
        """A geometric ladder that ends at `max_bond`, and has two rungs or more if it can."""
        bond = min(first, int(self.max_bond / GROWTH))
        while 0 < _LEAST_GROWTH * bond <= self.max_bond:
            yield bond
            bond = math.ceil(GROWTH * bond)
        yield self.max_bond

    def hurried(self, share: float) -> "Goal":
        """The goal with a share of the time left: a first run has no bars without a second."""
        return replace(self, deadline=monotonic() + share * self.seconds_left)

    @property
    def seconds_left(self) -> float:
        return self.deadline - monotonic()

    @property
    def bond_limit(self) -> str:
        """The obstacle at the top of the ladder."""
        return f"the bond has reached max_bond={self.max_bond}; raise it, or tol"
