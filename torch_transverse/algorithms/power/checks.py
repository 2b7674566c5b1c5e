"""What the power method refuses to do, and the signs that its result is not to be trusted."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_transverse.algorithms.fronts import require_suitable
from torch_transverse.algorithms.health import warn
from torch_transverse.algorithms.power.results import PowerResult
from torch_transverse.algorithms.power.solver import Options, Pair, Reading
from torch_transverse.networks.conversion import from_pair
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.network import Network
from torch_transverse.tensors import MPS

# The discarded weights that leave about three digits.
_TOO_MUCH = {"amplitude": 1e-4, "folded": 1e-6, "unfolded": 1e-8}
_VIOLATION = 1e-3
_ROUGH = 1e-3  # an error of the vectors that leaves about two digits of a gradient


def require_possible(network: Network, options: Options) -> None:
    """Refuse, with the reason, what cannot work on this network."""
    grid, method = network._grid, options.truncation.method
    if grid.sites is not None:
        raise ValueError(
            f"the power method needs an infinite chain, but the quench has sites={grid.sites}; "
            "use FiniteChain for observables and finite_amplitude for amplitudes"
        )
    grid.require_room("use TEBD, or folded=False" * grid.space.folded)
    if options.optimize_operator and network._observable is None:
        raise ValueError("optimize_operator needs the network of an expectation value")
    # With an operator, "rtm_sym" updates the right vector alone and takes its mirror image.
    mirrored = method == "rtm_sym" and options.optimize_operator
    if mirrored and grid.symmetric:
        return
    require_suitable(options.truncation, grid, options.optimize_operator and not mirrored)


def starting_pair(start: Any, grid: Grid) -> Pair | None:
    """The user's `start` as a left and a right vector at cut 0."""
    if start is None:
        return None
    if isinstance(start, PowerResult):
        start = start.left, start.right
    both = (start, start) if isinstance(start, MPS) else start
    if not isinstance(both, tuple | list) or len(both) != 2:
        raise TypeError(f"start must be an MPS, a pair (left, right) or a result, got {start!r}")
    left, right = from_pair(both, grid, "start")
    if len(right.tensors) != grid.height:
        raise ValueError(f"start must have {grid.height} sites, got {len(right.tensors)}")
    return right if grid.symmetric else left, right


def symptom(network: Network, reading: Reading, iterations: int, longer: str) -> str | None:
    """Why the final reading is not to be trusted, if there is a sign of it.

    `longer` tells this user how to get more iterations.
    """
    larger = "Raise max_bond."
    stuck = larger if reading.finished else longer
    size = reading.log_eigenvalue.real.exp()
    rounding = 0.75 * math.log(torch.finfo(size.dtype).eps) if network._grid.height else -math.inf
    kind = "folded" if network._grid.space.folded else "unfolded"
    if network._observable is None:
        kind = "amplitude"
        stuck += " An amplitude that a conservation law forbids never converges."
    signs = [
        (
            reading.log_eigenvalue.real - network._grid.cell * network._grid.log_size < rounding,
            size,
            "the eigenvalue {} is zero within rounding, and the rate infinite.",
        ),
        (
            ~reading.converged,
            reading.residual,
            f"no convergence after {iterations} iterations, at a residual of {{}}. {stuck}",
        ),
        (
            reading.discarded > _TOO_MUCH[kind],
            reading.discarded,
            f"the bond {reading.bond_dim} is too small: the discarded weight is {{}}. {larger}",
        ),
    ]
    if network._observable is not None and reading.value is not None:
        bound = network._observable.bounds(network._recipe.times[-1], network._grid.cell)
        excess = reading.value.abs() / bound - 1
        drift = reading.log_eigenvalue.expm1().abs()
        signs += [
            (excess > _VIOLATION, excess, "the value exceeds its operator's norm by {}. " + larger),
            (drift > _VIOLATION, drift, "the norm of the state is off by {} a cell. " + larger),
        ]
        if reading.slip is not None:
            text = "two more columns change the value by {}. Raise max_bond, or use method='auto'."
            signs.append((reading.slip > _VIOLATION * bound, reading.slip, text))
    return next((_located(*sign) for sign in signs if sign[0].any()), None)


def check_gradient(gradient: Tensor, error: Tensor) -> Tensor:
    """`gradient` [batch], after a warning if it passes through vectors of too large an `error`."""
    rough = (error > _ROUGH) & (gradient != 0)
    if rough.any():
        text = "it is of first order in the vectors' error, about {}. Raise max_bond, or lower tol."
        warn("the gradient of the amplitude is not to be trusted: " + _located(rough, error, text))
    return gradient


def _located(failed: Tensor, sizes: Tensor, text: str) -> str:
    member = int(torch.nonzero(failed)[0])
    where = f"in member {member} of the batch, " if len(failed) > 1 else ""
    return where + text.format(f"{float(sizes[member]):.2g}")
