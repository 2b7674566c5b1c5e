"""From the user's options to the cone's settings and its first state."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.cone.damping import discount_rates
from torch_transverse.algorithms.cone.growth import Cone, ConeState
from torch_transverse.algorithms.cone.settling import Patience
from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.algorithms.fronts import SIDES, require_suitable
from torch_transverse.models.observables import parse_operator
from torch_transverse.models.rows import MPORow
from torch_transverse.networks.conversion import from_mps
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.quench import Quench
from torch_transverse.networks.recipe import Recipe, coupling_range, crossing_rows
from torch_transverse.truncation.sandwich import unit_trace
from torch_transverse.truncation.settings import Truncation


@dataclass(frozen=True, eq=False)
class ConeOptions:
    """The options of `LightCone` that shape the algorithm, checked."""

    damping: float | None = None
    stride: int | None = None
    tip: int | None = None
    real: bool = True
    optimize: Any = None

    def __post_init__(self) -> None:
        if self.damping is not None:
            object.__setattr__(self, "damping", inputs.real_number(self.damping, "damping"))
            if not 1e-4 <= self.damping <= 1:
                raise ValueError(f"damping must lie between 1e-4 and 1, got {self.damping}")
        for name, least in (("stride", 1), ("tip", 0)):
            if getattr(self, name) is not None:
                object.__setattr__(
                    self, name, inputs.whole_number(getattr(self, name), name, least)
                )
        inputs.instance(self.real, "real", bool)


def cone_of(quench: Quench, recipe: Recipe, truncation: Truncation, options: ConeOptions) -> Cone:
    """The cone that the options ask for, or an error that says why there is none."""
    grid, tuned = recipe.folded(options.real), truncation.method == "auto"
    require_suitable(truncation, grid, options.optimize is not None)
    if grid.sources and not (tuned and options.real and options.optimize is None):
        raise ValueError(
            "gradients need the tuned path: leave truncation.method, real and optimize at their "
            "defaults, or run under torch.no_grad()"
        )
    distances = recipe.distances
    if options.stride is not None:
        distances = [crossing_rows(step) / options.stride for step in recipe.steps]
    shape = Shape(distances, max(map(coupling_range, recipe.steps[:1]), default=1) - 1)
    long_range = any(isinstance(row, MPORow) for step in recipe.steps[:1] for row in step)
    return Cone(
        recipe,
        grid,
        shape,
        truncation,
        Patience(options.tip, grid.cell, long_range),
        damping=options.damping,
        rates=discount_rates(recipe, grid) if tuned and options.optimize is None else (),
        operator=None if options.optimize is None else _top(options.optimize, quench, recipe, grid),
    )


def started(cone: Cone, state: ConeState, start: Any) -> ConeState:
    """The state that holds a user's temporal MPS at cut 0."""
    grid, paired = cone.gauge(state.damping), isinstance(start, tuple | list)
    if grid.cell > 2 or (len(start) != 2 if paired else not grid.symmetric):
        raise ValueError(
            "start must be a pair (left, right), or one MPS if the chain is mirror symmetric, "
            "and it serves unit cells of one or two sites"
        )
    left, right = (from_mps(mps, grid, 0, "start") for mps in (start if paired else [start] * 2))
    height = len(right.tensors)
    if len(left.tensors) != height or height not in grid.heights:
        raise ValueError(f"start must cover a whole number of steps, got {height} temporal sites")
    left, right = (unit_trace(v, grid.idles(0, side)) for v, side in zip((left, right), SIDES))
    left = right if grid.symmetric else left
    fronts = state.fronts
    fronts = replace(fronts, lefts=(left, *fronts.lefts[1:]), rights=(right, *fronts.rights[1:]))
    return replace(state, generation=cone.shape.passing(grid.heights.index(height)), fronts=fronts)


def _top(operator: Any, quench: Quench, recipe: Recipe, grid: Grid) -> Tensor:
    terms = parse_operator(operator, quench.model, recipe.chain, "optimize").terms()
    matrix = terms[0].matrix().detach()
    if len(terms) > 1 or matrix.shape[-1] != recipe.dim or not torch.allclose(matrix, matrix.mH):
        raise ValueError("optimize must be a Hermitian operator on one site")
    if not matrix.any():
        raise ValueError("optimize must not be zero, since no vector could be told from another")
    return grid.space.stored(grid.space.covector(matrix, recipe.dim)).expand(grid.batch, -1)
