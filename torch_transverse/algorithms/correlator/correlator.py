"""The function `correlator`: from the user's arguments to the response of the chain."""

import math
from collections.abc import Iterable, Set
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.correlator.response import Response
from torch_transverse.algorithms.finite.strip import check_mismatch
from torch_transverse.boundary.truncation import Truncation, truncation_or_default
from torch_transverse.linalg.autograd import refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.models.arrays import describe
from torch_transverse.models.observables import parse_operator
from torch_transverse.networks.quench import Quench, chain_of, placed, recipe_of
from torch_transverse.results.codec import encode, readable
from torch_transverse.results.observables import Correlation
from torch_transverse.results.provenance import quench_data
from torch_transverse.runtime.driver import delivered
from torch_transverse.runtime.health import warn
from torch_transverse.runtime.progress import checked_progress, progress_bar


@full_precision
def correlator(
    quench: Quench,
    A: Any,
    B: Any,
    steps: int,
    distances: int | Iterable[int] = 0,
    at: int = 0,
    truncation: Truncation | None = None,
    progress: bool | None = None,
    *,
    connected: bool = False,
    origin: int = 0,
) -> Correlation:
    """⟨A_x(t) B_0(t_B)⟩ at every step from t_B on, with A to the left of B.

    With jumps it is tr[A e^{𝓛(t - t_B)} (B ρ(t_B))], as in the quantum regression theorem.

    Args:
        quench: The problem, on an infinite or a finite chain.
        A: An operator on one site, Hermitian or not: a name or a matrix.
        B: The same for the earlier operator.
        steps: The number of steps up to the last time t.
        distances: The positions x of A, counted from B. A number n stands for -n to n.
        at: The number of steps before B acts. `at=steps` gives a correlator at equal times.
        truncation: The limits and the method, as for `FiniteChain`.
        progress: Whether to show a bar. None shows one in terminals and notebooks only.
        connected: Whether to subtract ⟨A_x(t)⟩⟨B_0(t_B)⟩.
        origin: The site of B, in the unit cell or on the finite chain.

    Returns:
        The values at each time and distance.

    Raises:
        ValueError: If an operator is not on one site, or a distance lies off the chain.

    Example:
        >>> quench = tt.Quench(tt.Ising(J=1, g=0), "infinite_temperature", 0.1)
        >>> round(tt.correlator(quench, "Z", "Z", 5).values[-1, 0].real.item(), 6)  # cos²(2Jt)
        0.291927
    """
    inputs.instance(quench, "quench", Quench)
    steps, at = inputs.whole_number(steps, "steps"), inputs.whole_number(at, "at")
    if at > steps:
        raise ValueError(f"at counts steps and must be at most steps = {steps}, got {at}")
    connected, A, B = (
        inputs.flag(connected, "connected"),
        inputs.plain(A, "A"),
        inputs.plain(B, "B"),
    )
    origin = inputs.whole_number(origin, "origin", -math.inf)
    offsets = _parse_distances(distances, origin, quench.sites)
    truncation, progress = truncation_or_default(truncation), checked_progress(progress)
    device, quench = quench.device, placed(quench, truncation.max_bond)
    a, b = _one_site(A, "A", quench), _one_site(B, "B", quench)
    recipe = recipe_of(quench, steps)
    sites = [origin + x for x in offsets]
    response = Response(recipe, truncation, sites, origin, at)
    with progress_bar(progress, "correlator", 1.0) as bar:
        product, mismatch, bond, discarded = response.run(b.detach(), connected, bar)
    last = steps
    for fault in check_mismatch(at, mismatch):
        last = fault.step - 1
        warn(response.strip.warning(fault))

    space, trained = response.grid.space, [b] if b.requires_grad else []
    reason = "correlator gives no gradient with respect to the quench or to B"
    product = refuse(product, [*response.grid.sources, *trained], reason)
    values = product @ space.covector(a, recipe.dim)[0]
    member = slice(None) if recipe.batch is not None else 0
    given = readable({"quench": quench_data(quench), **encode({"A": A, "B": B}, lenient=True)})
    settings = {"algorithm": "correlator", **given, "dt": quench.dt, "steps": steps}
    settings |= {"at": at, "origin": origin}
    result = Correlation(
        times=mismatch.new_tensor([index * quench.dt for index in range(at, steps + 1)]),
        distances=mismatch.new_tensor(offsets, dtype=torch.int64),
        values=values[member],
        bond_dim=bond,
        discarded_weight=discarded[member],
        trusted_until=last * quench.dt,
        settings={**settings, "connected": connected, **asdict(truncation)},
    )
    return delivered(result, quench.device, device)


def _parse_distances(distances: Any, origin: int, sites: int | None) -> list[int]:
    distances = inputs.plain(
        sorted(distances) if isinstance(distances, Set) else distances, "distances"
    )
    if isinstance(distances, Iterable) and getattr(distances, "ndim", None) != 0:
        offsets = [inputs.whole_number(x, "each of distances", -math.inf) for x in distances]
    else:
        reach = inputs.whole_number(distances, "distances")
        offsets = list(range(-reach, reach + 1))
    if not offsets:
        raise ValueError("distances must hold at least one distance")
    if sites is not None and not 0 <= origin < sites:
        raise ValueError(f"origin must be one of the sites 0 to {sites - 1}, got {origin}")
    if sites is not None and not all(0 <= origin + x < sites for x in offsets):
        raise ValueError(
            f"from origin = {origin} on a chain of {sites} sites, distances must lie between "
            f"{-origin} and {sites - 1 - origin}, got {min(offsets)} to {max(offsets)}"
        )
    return offsets


def _one_site(operator: Any, name: str, quench: Quench) -> Tensor:
    """The matrix [1, d, d]."""
    observable = parse_operator(operator, quench.model, chain_of(quench), name)
    term = observable.terms()[0]
    if observable.is_energy or term.width(quench.model.dim) != 1:
        raise ValueError(f"{name} must act on one site, got {describe(operator)}")
    return term.matrix()
