"""From the user's options to the cone's settings and its first state."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.cone.damping import discount_rates
from torch_transverse.algorithms.cone.growth import Cone, ConeState
from torch_transverse.algorithms.cone.settling import Patience
from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.algorithms.fronts import SIDES, require_suitable
from torch_transverse.models.arrays import largest, of_order_one
from torch_transverse.models.observables import parse_operator
from torch_transverse.networks.conversion import from_pair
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
        object.__setattr__(self, "real", inputs.flag(self.real, "real"))
        object.__setattr__(self, "optimize", inputs.plain(self.optimize, "optimize"))


def cone_of(quench: Quench, recipe: Recipe, truncation: Truncation, options: ConeOptions) -> Cone:
    """The cone that the options ask for, or an error that says why there is none."""
    grid, tuned = recipe.folded(options.real), truncation.method == "auto"
    require_suitable(truncation, grid, options.optimize is not None)
    grid.require_room("use TEBD, which takes one gate at a time" * (not grid.sources))
    if grid.sources and not (tuned and options.real and options.optimize is None):
        raise ValueError(
            "gradients need the tuned path: leave truncation.method, real and optimize at their "
            "defaults, or run under torch.no_grad()"
        )
    distances = recipe.distances
    if options.stride is not None:
        distances = [crossing_rows(step) / options.stride for step in recipe.steps]
    shape = Shape(distances, max(map(coupling_range, recipe.steps[:1]), default=1) - 1)
    return Cone(
        recipe,
        grid,
        shape,
        truncation,
        Patience(options.tip, grid.cell, bool(recipe.mpo_rows)),
        damping=options.damping,
        rates=discount_rates(recipe, grid) if tuned and options.optimize is None else (),
        operator=None if options.optimize is None else _top(options.optimize, quench, recipe, grid),
    )


def advice(recipe: Recipe, truncation: Truncation, options: ConeOptions) -> str:
    """What to do about a failed health check. A larger bond cannot undo a choice of the user's."""
    chosen = [name for name in ("damping", "stride", "tip") if getattr(options, name) is not None]
    chosen += ["truncation.method"] * (truncation.method != "auto")
    instead = (
        f"leave {' and '.join(chosen)} at the default" if chosen else "let converge() choose it"
    )
    return f"Raise max_bond, or {instead}.{recipe.unitarity_advice}"


def started(cone: Cone, state: ConeState, start: Any) -> ConeState:
    """The state that holds a user's temporal MPS at cut 0."""
    grid, paired = cone.gauge(state.damping), isinstance(start, tuple | list)
    if grid.cell > 2 or (len(start) != 2 if paired else not grid.symmetric):
        raise ValueError(
            "start must be a pair (left, right), or one MPS if the chain is mirror symmetric, "
            "and it serves unit cells of one or two sites"
        )
    left, right = from_pair(start if paired else [start] * 2, grid, "start")
    height = len(right.tensors)
    if height not in grid.heights:
        raise ValueError(f"start must cover a whole number of steps, got {height} temporal sites")
    left, right = (unit_trace(v, grid.idles(0, side)) for v, side in zip((left, right), SIDES))
    left = right if grid.symmetric else left
    fronts = state.fronts
    fronts = replace(fronts, lefts=(left, *fronts.lefts[1:]), rights=(right, *fronts.rights[1:]))
    return replace(state, generation=cone.shape.passing(grid.heights.index(height)), fronts=fronts)


def _top(operator: Any, quench: Quench, recipe: Recipe, grid: Grid) -> Tensor:
    terms = parse_operator(operator, quench.model, recipe.chain, "optimize").terms()
    matrix = of_order_one(terms[0].factors[0].detach())
    one_site = len(terms) == terms[0].width(recipe.dim) == 1
    if not one_site or largest(matrix - matrix.mH) > 1e-5 * largest(matrix):
        raise ValueError("optimize must be a Hermitian operator on one site")
    if not matrix.any():
        raise ValueError("optimize must not be zero, since no vector could be told from another")
    return grid.space.stored(grid.space.covector(matrix, recipe.dim)).expand(grid.batch, -1)
