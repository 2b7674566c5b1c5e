"""Reading density matrices off the cone."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.networks.column import Vector, kron
from torch_transverse.networks.grid import Grid
from torch_transverse.truncation.sandwich import Sandwich, futures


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
