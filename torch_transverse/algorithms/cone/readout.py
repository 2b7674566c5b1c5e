"""Reading density matrices off the cone, and deciding when a reading has settled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.networks.column import Vector, kron
from torch_transverse.networks.grid import Grid
from torch_transverse.truncation.sandwich import Sandwich, futures

_NOISE_DEPTH = 3  # above this depth a change is the edge passing, and no sign of an error
_STALL_DEPTH = 5  # from here on, a change that has stopped falling is the truncation's noise
_DEEPEST = 200


class Window(NamedTuple):
    """`width` sites from `site` on."""

    site: int
    width: int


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

    def updated(
        self, latest: Tensor, depths: Sequence[int], tolerance: float, tip: int | None
    ) -> "Readings":
        """With a new reading of the steps not yet settled, which lie at `depths`.

        A step settles at the depth `tip`, or else once a further generation hardly moves it. The
        error of too narrow a cone falls faster than exponentially with the depth, so it is then
        well below that last change.
        """
        known, fresh = len(self.least), [math.inf] * (len(depths) - len(self.least))
        changes = torch.zeros_like(latest[:, :, 0].real)
        if self.pending is not None and (tip is None or tip >= _NOISE_DEPTH):
            changes[:, :known] = (latest[:, :known] - self.pending).abs().amax(2)
        sizes = changes[:, :known].amax(0).tolist() + fresh
        count = 0
        for size, least, depth in zip(sizes, (*self.least, *fresh), depths):
            stalled = depth >= _STALL_DEPTH and size != math.inf and not size < 0.9 * least
            quiet = depth >= 1 and (size <= tolerance or stalled or depth >= _DEEPEST)
            if not (quiet if tip is None else depth >= tip):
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


def width_tolerance(error: Tensor) -> float:
    """The change below which a reading has settled, for the truncation's typical error [batch].

    So the cone is as wide as the bond deserves.
    """
    floor = 30 * torch.finfo(error.dtype).eps ** 0.6
    return max(floor, min(float(error.min()), 2e-3))
