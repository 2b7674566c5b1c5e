"""Running a `Response`: once, or at rising bonds until two runs agree."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_transverse.algorithms.converge.estimate import PRECISION, ROUNDING, SAFETY, envelope
from torch_transverse.algorithms.correlator.response import Response, ResponseState
from torch_transverse.algorithms.evolution import warn_if_filled
from torch_transverse.algorithms.finite.strip import check_mismatch
from torch_transverse.linalg.factorisations import spectral_norm
from torch_transverse.networks.quench import Quench
from torch_transverse.runtime.driver import Run
from torch_transverse.runtime.health import warn
from torch_transverse.runtime.ladder import Goal, Verdict, climb

_FIRST_BOND = 12
_LOSSLESS = 1e-13  # a share dropped by nothing but the cutoff

Reduction = Callable[[Response, ResponseState], Tensor]  # to the values [batch, step, n] wanted


class Outcome(NamedTuple):
    """The values [batch, step, n] of the last run, and how good they are.

    Attributes:
        errors: Their bars, if a tolerance was asked for.
        trusted: The last step before a health check failed or the tolerance was missed.
    """

    values: Tensor
    errors: Tensor | None
    trusted: int
    bond_dim: int
    discarded: Tensor
    settings: dict[str, Any]


class _Responding(Run[ResponseState, ResponseState]):
    _solver: Response

    def _result(self) -> ResponseState:
        return self._position.state

    def _note(self, record: ResponseState) -> str:
        return f"bond={record.bond}"


def outcome(
    solver: Response,
    reduce: Reduction,
    quench: Quench,
    tol: float | None,
    progress: bool | None,
    label: str,
) -> Outcome:
    """With a `tol`, the solver's `max_bond` is the largest that is tried."""
    runs: list[_Responding] = []

    def run_at(bond: int) -> _Responding:
        limits = replace(solver.truncation, max_bond=bond)
        runs[:] = [_Responding(replace(solver, truncation=limits), progress, quench.device)]
        return runs[0]

    def judge(run: _Responding, coarser: Outcome | None) -> Verdict[Outcome]:
        assert tol is not None
        new = _of_run(run, reduce)
        scale, values = _norm(solver.a.matrices) * _norm(solver.b.matrices), new.values.detach()
        roomy = max(new.bond_dim, 2) < run._solver.truncation.max_bond and bool(
            new.discarded.max() < _LOSSLESS
        )
        if roomy:
            distance = (
                new.discarded.sqrt()[:, None].expand(values.shape[:2])
                * scale
                * len(solver.pairs) ** 0.5
            )
        else:  # a truncation spreads over the chain, so all entries of a step share one bar
            distance = (values - (coarser.values.detach() if coarser else torch.inf)).abs().amax(2)
        bar = SAFETY * envelope(distance) + torch.finfo(distance.dtype).eps ** ROUNDING * scale
        bar[:, new.trusted + 1 - solver.read_steps.start :] = torch.inf
        good = int((bar.amax(0) <= tol).cumprod(0).sum())
        errors, trusted = (
            bar[:, :, None].expand(values.shape).clone(),
            solver.read_steps.start + good - 1,
        )
        return Verdict(
            new._replace(errors=errors, trusted=trusted),
            trusted == solver.steps,
            PRECISION * roomy,
            roomy,
        )

    if tol is None:
        run_at(solver.truncation.max_bond)._work_while(lambda: True, progress, label)
        best = _of_run(runs[0], reduce)
        for fault in check_mismatch(solver.read_steps.start, runs[0]._result().mismatch):
            warn(solver.warning(fault))
    else:
        goal = Goal.checked(tol, solver.truncation.max_bond, progress, None)
        *_, (best, bonds, obstacle, *_) = climb(goal, run_at, judge, label, _FIRST_BOND)
        best.settings.update(tol=goal.tol, bonds=bonds)
        if obstacle:
            some = best.trusted >= solver.read_steps.start
            held = f"only up to t = {best.trusted * quench.dt:g}" if some else "at no time"
            warn(f"{label} meets tol={goal.tol:g} {held}: {obstacle}.")
    if quench.model._site.truncated and runs[0]._records:
        highest = runs[0]._solver.plain(runs[0]._result())[1][:, :, -1].real
        any(warn_if_filled(n * quench.dt, w) for n, w in zip(solver.read_steps, highest.T))
    return best


def _of_run(run: _Responding, reduce: Reduction) -> Outcome:
    solver, state = run._solver, run._result()
    faults = check_mismatch(solver.read_steps.start, state.mismatch)
    trusted = faults[0].step - 1 if faults else solver.steps
    discarded = state.discarded.maximum(solver.plain(state)[0].discarded)
    return Outcome(
        reduce(solver, state), None, trusted, state.bond, discarded, asdict(solver.truncation)
    )


def _norm(matrices: tuple[Tensor, ...]) -> float:
    return max(float(spectral_norm(matrix.detach()).max()) for matrix in matrices)
