"""Deciding when a reading has settled, which sets the width of the cone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_transverse.boundary.boundaries import Boundaries
from torch_transverse.boundary.policy import Policy

_NOISE_DEPTH = 3  # above this depth a change is the edge passing, and no sign of an error
_STALL_DEPTH = 5  # from here on, a change that has stopped falling is the truncation's noise
DEEPEST = 200  # a change that is still falling here falls too slowly to wait for
_CELL_DEPTH = 7  # the most generations that are spent on seeing a large unit cell whole
_UNPROVEN = 0.1  # about the factor by which one generation lowers a change
FALLING = 0.9  # a change above this share of the least before it has stopped falling

# The tolerance of a change lies between the noise of a reading, and what no user would accept.
_NOISE, _NOISE_POWER, _LOOSEST = 30, 0.6, 2e-3
# The typical error of a reading, in units of what was dropped: `python -m benchmarks error_bars`.
_RTM_ERROR, _RDM_ERROR = 25, 3


@dataclass(frozen=True)
class Settling:
    """How long a reading waits for further generations.

    Attributes:
        tip: The depth at which it is final, or None to wait until a generation hardly moves it.
        cell: The sites of the unit cell. A quiet stretch of it says nothing about the rest.
        long_range: Whether the changes may fall only geometrically. Otherwise they fall faster
            than exponentially, and the error is below the last one.
    """

    tip: int | None
    cell: int
    long_range: bool

    def is_over(self, change: float, least: float, depth: int, tolerance: float) -> bool:
        """Whether a reading is final, from its latest change and the least one before."""
        if self.tip is not None:
            return depth >= self.tip
        if (
            depth < (1 if self.cell <= 2 else min(self.cell // 2 + 1, _CELL_DEPTH))
            or change == math.inf
        ):
            return False
        falling = change < (1 if self.long_range else FALLING) * least
        if depth >= (DEEPEST if falling else _STALL_DEPTH):
            return True
        if self.long_range and change:  # all the changes to come: a geometric series
            known = falling and least < math.inf
            change *= max(1, change / (least - change)) if known else math.inf
        # A first change is the edge passing, and nothing shows yet that the next will be smaller.
        return change <= (tolerance if depth > 1 else _UNPROVEN * tolerance)


@dataclass(frozen=True, eq=False)
class Readings:
    """What has been read in one window.

    Attributes:
        settled: The final components [batch, n] for the steps 0, 1, ….
        changes: How far [batch, n] the last generation moved each of them.
        pending: The latest components [batch, step, n] for the steps after those, if any.
        least: The smallest change yet seen at each pending step.
    """

    settled: tuple[Tensor, ...] = ()
    changes: tuple[Tensor, ...] = ()
    pending: Tensor | None = None
    least: tuple[float, ...] = ()

    def updated(
        self, latest: Tensor, depths: Sequence[int], settling: Settling, tolerance: float
    ) -> "Readings":
        """With a new reading of the steps not yet settled, which lie at `depths`."""
        known, fresh = len(self.least), [math.inf] * (len(depths) - len(self.least))
        changes = torch.zeros_like(latest)
        if self.pending is not None and (settling.tip is None or settling.tip >= _NOISE_DEPTH):
            changes[:, :known] = latest[:, :known] - self.pending
        sizes = changes[:, :known].abs().amax((0, 2)).tolist() + fresh
        count = 0
        for size, least, depth in zip(sizes, (*self.least, *fresh), depths):
            if not settling.is_over(size, least, depth, tolerance):
                break
            count += 1
        # The first changes at a step may still grow, as the edge passes; they set no record.
        lows = [min(a, b) if d > 1 else math.inf for a, b, d in zip(sizes, self.least, depths)]
        return Readings(
            self.settled + latest[:, :count].unbind(1),
            self.changes + changes[:, :count].unbind(1),
            latest[:, count:],
            (*lows, *fresh)[count:],
        )


def typical_error(policy: Policy, boundaries: Boundaries, loss: Tensor | None) -> Tensor:
    """That [batch] of a reading, from the share that the RTM has dropped, undamped: the `loss`."""
    if loss is not None and policy.uses_rtm(boundaries):
        return _RTM_ERROR * loss
    return _RDM_ERROR * boundaries.discarded.sqrt()  # an RDM's weights are squares


def width_tolerance(error: Tensor) -> Tensor:
    """The change below which a reading has settled, for the truncation's typical error [batch].

    So the cone is as wide as the bond deserves.
    """
    return error.clamp(max=_LOOSEST).clamp(min=reading_noise(error))


def reading_noise(like: Tensor) -> float:
    """The least change that is waited for, in the precision of an array."""
    return _NOISE * torch.finfo(like.dtype).eps ** _NOISE_POWER
