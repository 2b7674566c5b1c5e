"""Return rates to a tolerance, at one time or at every time."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.converge.ladder import (
    OUT_OF_TIME,
    PRECISION,
    ROUNDING,
    SAFETY,
    Goal,
)
from torch_transverse.algorithms.health import warn
from torch_transverse.algorithms.power.method import PowerMethod
from torch_transverse.algorithms.power.results import EchoResult, PowerResult
from torch_transverse.algorithms.power.solver import default_tol
from torch_transverse.algorithms.progress import progress_bar
from torch_transverse.machine.settings import full_precision
from torch_transverse.networks.network import Network
from torch_transverse.networks.quench import Quench
from torch_transverse.truncation.settings import Truncation

_SECOND_ORDER = 10  # the rate errs by up to about this times residual² + discarded weight


@full_precision
def converge_rate(
    network: Network,
    tol: float = 1e-6,
    max_bond: int = 128,
    progress: bool | None = None,
    *,
    boundary: str = "ring",
    time_budget: float | None = None,
) -> PowerResult:
    """Run the power method at rising bonds until the error bar of the rate is at most `tol`.

    If `tol` is out of reach, an `AccuracyWarning` says so, and the last result is returned.

    Args:
        network: From `Quench.amplitude`.
        tol: The largest absolute error wanted in the rate.
        max_bond: The largest bond dimension tried.
        progress: Whether to show a counter. None shows it in terminals and notebooks.
        boundary: As in `PowerMethod`.
        time_budget: The seconds after which no further iteration is begun.

    Returns:
        A result with `error`, the bar of `rate`. `converged` says whether that is at most `tol`.
    """
    if inputs.instance(network, "network", Network)._observable is not None:
        instead = "converge" if network._grid.sites is None else "FiniteChain"
        raise ValueError(f"network must be an amplitude, got an expectation value; use {instead}")
    goal = Goal.checked(tol, max_bond, progress, time_budget)
    result, error, obstacle = _climb(network, goal, boundary)
    if obstacle:
        reached = f"the error bar is {float(error.max()):.2g}"
        warn(f"converge_rate misses tol={goal.tol:g}, and {reached}: {obstacle}.")
    return result


@full_precision
def converge_echo(
    quench: Quench,
    steps: int,
    final: Any = None,
    cooling: int = 0,
    tol: float = 1e-6,
    max_bond: int = 128,
    progress: bool | None = None,
    *,
    boundary: str = "ring",
    time_budget: float | None = None,
) -> EchoResult:
    """The curve of `LoschmidtEcho`, with each time from `converge_rate`.

    The arguments are those of the two. If `tol` is missed, one `AccuracyWarning` names the first
    time at which it is. The curve ends early if `time_budget` runs out.

    Returns:
        A result with `errors`, the bars of `rates`, and `converged` at each time.
    """
    goal = Goal.checked(tol, max_bond, progress, time_budget)
    final = inputs.plain(final, "final")
    last = inputs.instance(quench, "quench", Quench).amplitude(steps, final, cooling)
    settings = PowerMethod(last, Truncation(goal.max_bond), boundary=boundary)._settings()
    rows: list[tuple[Tensor, ...]] = []
    missed = ""
    with progress_bar(goal.progress, "converge_echo", 1.0) as bar:
        for index in range(last.steps + 1):
            if rows and goal.seconds_left <= 0:
                missed = missed or f"t = {index * quench.dt:g} (step {index}): {OUT_OF_TIME}"
                break
            network = quench.amplitude(index, final, cooling)
            new, error, obstacle = _climb(network, replace(goal, progress=False), boundary)
            if obstacle:
                missed = missed or f"t = {index * quench.dt:g} (step {index}): {obstacle}"
            bond = error.new_tensor(new.bond_dim, dtype=torch.int64)
            rows.append((new.rate, new.eigenvalue, bond, new.discarded_weight, error))
            bar.update(((index + 1) / (last.steps + 1)) ** 2 - bar.n)
    if missed:
        warn(f"converge_echo first misses tol={goal.tol:g} at {missed}.")
    rates, eigenvalues, bonds, weights, errors = (torch.stack(row, -1) for row in zip(*rows))
    times = rates.new_tensor([index * quench.dt for index in range(len(rows))])
    settings = {**settings, "algorithm": "converge_echo", "tol": goal.tol}
    return EchoResult(
        times, rates, eigenvalues, errors <= goal.tol, bonds, weights, settings, errors=errors
    )


def _climb(network: Network, goal: Goal, boundary: str) -> tuple[PowerResult, Tensor, str]:
    """The last result, its bar, and what kept that above the tolerance, if anything.

    Each run starts afresh, so that one which settles on a smaller eigenvalue is contradicted.
    """
    dtype, wanted = network.quench.dtype, min(default_tol(network._grid), goal.tol**0.5 / 30)
    residual = max(wanted, 300 * torch.finfo(dtype).eps)
    best: PowerResult | None = None
    bonds, obstacle = [], goal.bond_limit
    for bond in goal.bonds():
        method = PowerMethod(network, Truncation(bond), residual, goal.progress, boundary=boundary)
        method._warned = True
        try:
            finished = all(goal.seconds_left > 0 or method._done() for _ in method)
        except (MemoryError, torch.OutOfMemoryError) as failure:
            if best is None:
                raise
            obstacle = f"the run at bond {bond} stopped: {str(failure).partition('. ')[0]}"
            break
        if finished or best is None:
            new = method.result
            roomy = new.bond_dim < bond and bool(torch.as_tensor(new.converged).all())
            best, error = new, _bar(new, new if roomy else best, network._grid.height)
            bonds.append(bond)
        if goal.seconds_left <= 0 or roomy or (error <= goal.tol).all():
            obstacle = OUT_OF_TIME if goal.seconds_left <= 0 else PRECISION
            break
    assert best is not None
    met = error <= goal.tol
    settings = {**best.settings, "algorithm": "converge_rate", "tol": goal.tol, "bonds": bonds}
    best = replace(best, error=error, converged=met if met.ndim else bool(met), settings=settings)
    return best, error, "" if met.all() else obstacle


@torch.no_grad()
def _bar(result: PowerResult, coarser: PowerResult | None, height: int) -> Tensor:
    """The bar of a rate: infinite without a run to compare with, or without convergence."""
    distance = torch.inf if coarser is None else (result.rate - coarser.rate).abs()
    floor = torch.finfo(result.rate.dtype).eps ** ROUNDING * (1 + height / 4)  # each site rounds
    rounding = floor / result.eigenvalue.abs().clamp(max=1)
    own = _SECOND_ORDER * (result.residual**2 + result.discarded_weight)
    bar = (SAFETY * distance + own + rounding).nan_to_num(torch.inf, torch.inf)
    return bar.where(torch.as_tensor(result.converged, device=bar.device), torch.inf)
