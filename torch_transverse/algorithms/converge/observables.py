"""`converge`: observables to a tolerance, with an error bar at every time."""

from dataclasses import replace
from typing import Any

import torch

from torch_transverse import inputs
from torch_transverse.algorithms.converge.bars import norms
from torch_transverse.algorithms.converge.choice import ALGORITHMS, over_bonds
from torch_transverse.algorithms.converge.estimate import Estimate
from torch_transverse.algorithms.converge.trotter import continuum
from torch_transverse.algorithms.evolution import warn_of_overflow
from torch_transverse.algorithms.graph.propagation import LOOPS
from torch_transverse.inputs.warning import warn
from torch_transverse.machine.settings import full_precision
from torch_transverse.models.observables import parse_observables
from torch_transverse.networks.quench import Network, Quench, at_start
from torch_transverse.networks.reading import chain_of, recipe_of
from torch_transverse.results.observables import Result, collect
from torch_transverse.runtime.ladder import Goal


@full_precision
def converge(
    quench: Quench,
    steps: int,
    observables: Any = None,
    tol: float = 1e-4,
    max_bond: int = 128,
    progress: bool | None = None,
    *,
    trotter: bool = False,
    time_budget: float | None = None,
    algorithm: str = "auto",
) -> Result:
    """Observables to a tolerance, by the cheapest algorithm, with an error bar at every time.

    The bond rises until every bar is at most `tol`. If that is out of reach, one `AccuracyWarning`
    says up to which time it is met, and the best values so far are returned.

    Args:
        quench: The problem, on an infinite or a finite chain, or on a graph. There, no bar
            but |value| + ‖O‖ holds after `exact_until`.
        steps: The number of steps.
        observables: As in `LightCone`.
        tol: The largest absolute error wanted, in every observable and at every time.
        max_bond: The largest bond dimension tried.
        progress: Whether to show a bar for each run. None does in terminals and notebooks.
        trotter: Whether to halve dt as well and extrapolate to dt → 0, at the same times. The bars
            then also cover the error of the time step, if dt resolves the couplings and the drives,
            and a drive jumps only at multiples of dt.
        time_budget: The seconds after which no further column is begun. The result is shorter than
            `steps` if no run has ended by then.
        algorithm: "TEBD", or "LightCone" on an infinite chain and "FiniteChain" on a finite one.
            A graph takes "BeliefPropagation".
            "auto" chooses from the growth of the entanglement, and takes the cone for a gradient.

    Returns:
        A result with `errors[name]`, `converged` and `trusted_until`. `settings["chosen"]` names
        the algorithm.

    Raises:
        ValueError: If `algorithm` does not take this chain, or `trotter` is asked of a circuit.

    Examples:
        >>> result = tt.converge(tt.Quench(tt.Ising(J=1, g=0.7), "up", 0.1), 6, "Z", tol=1e-5)
        >>> result.converged, bool(result.errors["Z"].max() <= 1e-5)
        (True, True)
    """
    if isinstance(quench, Network):
        raise TypeError("quench must be a Quench, got a Network; converge_rate takes an amplitude")
    finite = inputs.instance(quench, "quench", Quench).sites is not None
    algorithm = inputs.choice(algorithm, "algorithm", ALGORITHMS)
    own = "BeliefPropagation" if quench.graph else "FiniteChain" if finite else "LightCone"
    if algorithm not in ("auto", own, "TEBD" * (quench.graph is None)):
        kind = "a graph" if quench.graph else f"sites={quench.sites}"
        raise ValueError(f"algorithm={algorithm!r} does not take a quench with {kind}; use 'auto'")
    steps = inputs.step_count(steps, "steps")
    goal = Goal.checked(tol, max_bond, progress, time_budget)
    if (trotter := inputs.flag(trotter, "trotter")) and quench.model.is_circuit:
        name = type(quench.model).__name__
        raise ValueError(f"trotter=True needs a Hamiltonian, but {name} has no time step to halve")
    operators = parse_observables(observables, quench.model, chain_of(twin := at_start(quench)))
    if not operators:
        raise ValueError(f"observables must hold at least one to converge, got {observables!r}")

    trained = [
        f for o in operators.values() for t in o.terms() for f in t.factors if f.requires_grad
    ]
    if algorithm == "auto" and (quench.graph or trained or recipe_of(twin, steps).sources()):
        algorithm = own
    observables = {name: operator.spec for name, operator in operators.items()}
    best = (continuum if trotter else over_bonds)(quench, steps, observables, goal, algorithm)
    if (exact := best.settings.get("exact_until")) is not None:
        best = _with_loops(best, exact)
    good, errors = best.within(goal.tol), {}
    for name, operator in operators.items():  # no value is further than this from the true one
        values = best.values(name)
        bars = torch.fmin(best.errors[name], values.abs() + norms(operator, quench, values))
        errors[name] = bars.movedim(-1, int(quench.batch is not None))
    asked = {
        "damping": best.settings.get("damping", 1.0),
        "algorithm": "converge",
        "tol": goal.tol,
        "trotter": trotter,
    }
    result = collect(best.steps, good - 1, {**best.settings, **asked})
    if good <= steps:
        held = (
            f"only up to t = {result.trusted_until:g} (step {good - 1})" if good else "at no time"
        )
        warn(f"converge meets tol={goal.tol:g} {held}: {best.obstacle}.")
    warn_of_overflow(best.steps)
    return replace(result, entropies={}, errors=errors, converged=good > steps, exact_until=exact)


def _with_loops(best: Estimate, exact_until: float) -> Estimate:
    """No bar holds once a loop matters."""
    count = sum(abs(step.time) <= abs(exact_until) * (1 + 1e-12) for step in best.steps)
    for errors in best.errors.values():
        errors[..., count:] = torch.inf
    obstacle = "; and ".join(filter(None, [best.obstacle, LOOPS * (count < len(best.steps))]))
    return replace(best, obstacle=obstacle)
