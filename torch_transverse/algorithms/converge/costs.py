"""What a run is expected to cost, in microseconds of one CPU core. Only the ratios matter.

Counting, and not timing, keeps the choice of an algorithm and so the numbers the same on every run.
`python -m benchmarks front_door` shows how good the choices are.
"""

import math
from collections.abc import Sequence

from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.networks.recipe import Recipe, strict_distance

_SITE, _GATE, _READING = 500, 250, 500  # the calls at a temporal site, a gate of TEBD, and its step
SETUP = 40e3  # of a cone: its columns, its symmetries and its first stage
_PRODUCT = 1 / 15e3  # a multiplication and an addition
_DECOMPOSITION = 2e-3  # times the cube of its side: a complex matrix's, with the products round it
_MPO_ROW = 10  # decompositions: what the canonical form after an MPO costs
_TIP = 3  # generations
_HUGE = 1e6  # a side that no machine decomposes


def transverse_cost(
    recipe: Recipe, bond: int, leg: int, layers: float, symmetric: bool, sweeps: float | None = None
) -> float:
    """A cone, or so many `sweeps` of a strip.

    There are `layers` temporal sites a step, whose widest leg has `leg` values.
    """
    shape, vertical = Shape.of(recipe), recipe.dim**2
    if sweeps is None:
        last = shape.passing(len(recipe.steps)) + _TIP
        columns = sum(shape.reach(generation) for generation in range(1, last + 1))
        columns *= math.ceil(recipe.cell / (2 - recipe.cell % 2))  # the cuts of a generation
    else:
        columns = round(sweeps * len(recipe.steps))
    products = bond**3 * (2 * vertical**3 + 5 * vertical * leg + 6 * leg)
    products += bond**2 * vertical**2 * (2 * leg + vertical**2)
    if recipe.width > 2:  # whole tensors, with a horizontal leg beside the environment
        products += 4 * (bond * vertical) ** 2 * leg * (bond + leg * vertical)
    each = _SITE + _PRODUCT * products * (recipe.batch or 1)
    return SETUP + layers * columns * each * (2 - symmetric)


def tebd_cost(recipe: Recipe, bonds: Sequence[float], folded: bool) -> float:
    """A step of TEBD at each of the bonds. A real decomposition costs a third of a complex one."""
    site, sites = float(recipe.dim ** (1 + folded)), recipe.chain.sites
    gates = sites or max(recipe.width, recipe.cell)
    if recipe.mpo_rows:
        site = site * recipe.mpo_rows[0].bulk.shape[2] ** (1 + folded) / 2
        gates = _MPO_ROW * (sites or 2) // 2
    else:  # the rows of a brickwork cross half of the bonds, and two of them merge
        gates *= max(1, strict_distance(recipe.steps[0]) // 2)
    each = _DECOMPOSITION * (recipe.batch or 1) / (3 if folded else 1)
    cubes = sum(min(site * bond, _HUGE) ** 3 for bond in bonds)
    return len(bonds) * (_READING + gates * _GATE) + gates * each * cubes
