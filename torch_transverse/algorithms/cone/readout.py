"""Reading density matrices off the cone, and deciding when a reading has settled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.networks.column import Vector, kron
from torch_transverse.networks.grid import Grid
from torch_transverse.truncation.sandwich import Sandwich, futures

_STALL_DEPTH = 5  # from here on, a change that has stopped falling is the truncation's noise
_DEEPEST = 200


class Window(NamedTuple):
    """`width` sites from `site` on."""

    site: int
    width: int

    def widened(self) -> "Window":
        """The window that is read for this one: the sandwich of two columns is built anyway."""
        return Window(self.site, max(2, self.width))


def densities(
    sandwich: Sandwich, sides: tuple[Vector, Vector], grid: Grid, window: Window, steps: range
) -> Tensor:
    """The components [batch, step, n] of the window's density matrix, at trace 1.

    `sides` are the sandwich's vectors without their padding.
    """
    heights = [grid.heights[step] for step in steps]
    left = futures(sides[0], grid.idles(window.site, "left"), heights[0])
    right = left
    if sides[1] is not sides[0]:
        right = futures(sides[1], grid.idles(window.site + window.width, "right"), heights[0])
    read = torch.stack([sandwich.window(h, left[h], right[h]) for h in heights], 1)
    return read / (read @ window_trace(grid, window.width)[:, None])


def window_trace(grid: Grid, width: int) -> Tensor:
    """The covector [n] of the identity on `width` sites."""
    return kron([grid.tops[0][0]] * width)


@dataclass(frozen=True, eq=False)
class Readings:
    """What has been read in one window.

    Attributes:
        settled: The final components [batch, n] for the steps 0, 1, ….
        changes: How much [batch] the last generation moved each of them.
        pending: The latest components [batch, step, n] for the steps after those, if any.
        least: The smallest change yet seen at each pending step.
    """

    settled: tuple[Tensor, ...] = ()
    changes: tuple[Tensor, ...] = ()
    pending: Tensor | None = None
    least: tuple[float, ...] = ()

    def components(self, steps: slice, grid: Grid, width: int) -> Tensor:
        """The settled components [batch, step, n] of the first `width` sites."""
        whole, trace = torch.stack(self.settled[steps], 1), window_trace(grid, 1)
        return whole.unflatten(2, (len(trace), -1)) @ trace if width == 1 else whole

    def fixed(self, latest: Tensor, count: int) -> "Readings":
        """Settle the first `count` steps of a new reading, as they are."""
        changes = torch.zeros_like(latest[:, :count, 0].real).unbind(1)
        return Readings(self.settled + latest[:, :count].unbind(1), self.changes + changes)

    def measured(self, latest: Tensor, depths: Sequence[int], tolerance: float) -> "Readings":
        """Settle the steps of a new reading that one more generation hardly moved.

        The error of too narrow a cone falls faster than exponentially with the depth, so a step's
        error is well below the change that its last generation made.
        """
        known = len(self.least)
        if self.pending is None:
            return replace(self, pending=latest, least=(math.inf,) * len(depths))
        changes = (latest[:, :known] - self.pending).abs().amax(2)
        sizes = changes.amax(0).tolist()
        count = 0
        for size, least, depth in zip(sizes, self.least, depths):
            stalled = depth >= _STALL_DEPTH and not size < 0.9 * least
            if depth < 1 or not (size <= tolerance or stalled or depth >= _DEEPEST):
                break
            count += 1
        # The first changes at a step may still grow, as the edge passes; they set no record.
        lows = [min(a, b) if d > 1 else math.inf for a, b, d in zip(sizes, self.least, depths)]
        return Readings(
            self.settled + latest[:, :count].unbind(1),
            self.changes + changes[:, :count].unbind(1),
            latest[:, count:],
            (*lows[count:], *[math.inf] * (len(depths) - known)),
        )


def width_tolerance(discarded: Tensor) -> float:
    """The change below which a reading has settled: the cone is as wide as the bond deserves."""
    floor = 30 * torch.finfo(discarded.dtype).eps ** 0.6
    return min(max(floor, float(discarded.min()) ** 0.5), max(floor, 2e-3))
