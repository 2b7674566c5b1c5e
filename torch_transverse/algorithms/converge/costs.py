"""What a run is expected to cost, in microseconds of one CPU core. Only the ratios matter.

Counting, and not timing, keeps the choice of an algorithm and so the numbers the same on every run.
`python -m benchmarks front_door` shows how good the choices are.
"""

from collections.abc import Sequence

from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.networks.recipe import Recipe, crossing_rows

_SITE, _GATE, _READING = 500, 250, 500  # the calls at a temporal site, a gate of TEBD, and its step
SETUP = 40e3  # of a cone: its columns, its symmetries and its first stage
_PRODUCT = 1 / 15e3  # a multiplication and an addition
_DECOMPOSITION = 2e-3  # times the cube of its side: a complex matrix's, with the products round it
_MPO_ROW = 10  # decompositions: what the canonical form after an MPO costs
_TIP = 3  # generations
_HUGE = 1e6  # a side that no machine decomposes


def cone_cost(recipe: Recipe, bond: int, leg: int, layers: float, symmetric: bool) -> float:
    """A cone with `layers` temporal sites a step, whose widest leg has the size `leg`."""
    shape, vertical = Shape.of(recipe), recipe.dim**2
    last = shape.passing(len(recipe.steps)) + _TIP
    sites = layers * sum(shape.reach(generation) for generation in range(1, last + 1))
    products = bond**3 * (2 * vertical**3 + 5 * vertical * leg + 6 * leg)
    products += bond**2 * vertical**2 * (2 * leg + vertical**2)
    return SETUP + sites * (_SITE + _PRODUCT * products * (recipe.batch or 1)) * (2 - symmetric)


def tebd_cost(recipe: Recipe, bonds: Sequence[float], folded: bool) -> float:
    """A step of TEBD at each of the bonds. A real decomposition costs a third of a complex one."""
    site, gates = float(recipe.dim ** (1 + folded)), max(2, recipe.cell)
    if recipe.mpo_rows:
        site, gates = site * recipe.mpo_rows[0].bulk.shape[2] ** (1 + folded) / 2, _MPO_ROW
    else:  # the rows of a brickwork cross half of the bonds, and two of them merge
        gates *= max(1, crossing_rows(recipe.steps[0]) // 2)
    each = _DECOMPOSITION * (recipe.batch or 1) / (3 if folded else 1)
    cubes = sum(min(site * bond, _HUGE) ** 3 for bond in bonds)
    return len(bonds) * (_READING + gates * _GATE) + gates * each * cubes
