"""A solver that gives one array of values: run once, or at rising bonds until two runs agree."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_transverse.algorithms.converge.estimate import PRECISION, ROUNDING, SAFETY, envelope
from torch_transverse.boundary.truncation import Truncation, truncation_or_default
from torch_transverse.inputs.devices import Placement
from torch_transverse.inputs.warning import warn
from torch_transverse.networks.quench import Quench
from torch_transverse.results.codec import encode, readable
from torch_transverse.results.provenance import precision_of, quench_data
from torch_transverse.runtime.driver import Bare
from torch_transverse.runtime.health import Fault
from torch_transverse.runtime.ladder import Goal, Verdict, climb
from torch_transverse.runtime.solver import Solver

_FIRST_BOND, _BOND, _LARGEST_BOND = 12, 32, 96


class Outcome(NamedTuple):
    """The values [batch, step, n] of a run, and how good they are.

    Attributes:
        fault: The first step at which a health check failed or the tolerance was missed.
        roomy: Whether nothing but the cutoff has acted.
        more: Whatever else the caller keeps of the run.
        errors: The bars of the values, if a tolerance was given.
    """

    values: Tensor
    fault: Fault | None
    bond_dim: int
    discarded: Tensor
    roomy: bool
    settings: dict[str, Any]
    more: Any = None
    errors: Tensor | None = None

    def trusted(self, steps: int) -> int:
        """The last step before the fault."""
        return max(self.fault.step - 1, 0) if self.fault else steps


def outcome(
    solver_at: Callable[[Truncation], Solver],
    of_run: Callable[[Bare], Outcome],
    steps: range,
    scale: float,
    truncation: Truncation,
    tol: float | None,
    progress: bool | None,
    label: str,
    placement: Placement | None = None,
) -> Outcome:
    """That of the last run, after one warning if it is not to be trusted.

    Args:
        steps: Those that the values belong to.
        scale: The error of a value if that of the boundaries is 1.
        truncation: With a `tol`, its bond is the largest that is tried.
        placement: That of the quench, which may let a run move to the card.
    """
    first = Bare(solver_at(truncation), progress, placement)
    if tol is None:
        first._work_while(lambda: True, first._progress, label)
        if (found := of_run(first)).fault:
            warn(first._solver.warning(found.fault))
        return found
    goal = Goal.checked(tol, truncation.max_bond, progress, None)

    def judge(run: Bare, coarser: Outcome | None) -> Verdict[Outcome] | None:
        if not run._status.finished:
            return None
        values = (new := of_run(run)).values.detach()
        if new.roomy:
            distance = (scale * new.discarded.sqrt())[:, None].expand(values.shape[:2])
        else:  # a truncation spreads, so all values of a step share one bar
            distance = (values - (coarser.values.detach() if coarser else torch.inf)).abs().amax(2)
        bar = SAFETY * envelope(distance) + torch.finfo(distance.dtype).eps ** ROUNDING * scale
        if new.fault:
            bar[:, new.fault.step - steps.start :] = torch.inf
        good = int((bar.amax(0) <= goal.tol).cumprod(0).sum())
        fault = Fault(steps[good], "") if good < len(steps) else None
        new = new._replace(fault=fault, errors=bar[:, :, None].expand(values.shape).clone())
        return Verdict(new, fault is None, PRECISION * new.roomy, new.roomy)

    def run_at(bond: int) -> Bare:
        return Bare(solver_at(replace(truncation, max_bond=bond)), progress, placement)

    *_, (best, bonds, obstacle, *_) = climb(goal, run_at, judge, label, _FIRST_BOND)
    if best is None:
        raise ArithmeticError(f"{label} has no result: {obstacle}")
    if best.fault:
        time = (best.fault.step - 1) * first._solver.recipe.dt
        held = f"only up to t = {time:g}" if best.fault.step > steps.start else "at no time"
        warn(f"{label} meets tol={goal.tol:g} {held}: {obstacle}.")
    return best._replace(settings=best.settings | {"tol": goal.tol, "bonds": bonds})


def default_truncation(truncation: Truncation | None, tol: float | None) -> Truncation:
    """The user's, or one that is quick without a tolerance and leaves room with one."""
    default = Truncation(_BOND if tol is None else _LARGEST_BOND)
    return truncation_or_default(default if truncation is None else truncation)


def described(
    algorithm: str, quench: Quench, operators: dict[str, Any], steps: int
) -> dict[str, Any]:
    """The first of a result's settings."""
    given = readable({"quench": quench_data(quench), **encode(operators, lenient=True)})
    run = {"dt": quench.dt, "steps": steps, "precision": precision_of(quench.dtype)}
    return {"algorithm": algorithm, **given, **run}
