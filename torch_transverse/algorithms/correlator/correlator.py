"""The function `correlator`, and its result."""

import math
from collections.abc import Iterable, Set
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.correlator.response import Response
from torch_transverse.algorithms.finite.readout import check_mismatch
from torch_transverse.algorithms.health import Health
from torch_transverse.algorithms.progress import checked_progress, progress_bar
from torch_transverse.algorithms.record import Series
from torch_transverse.algorithms.storage.codec import encode, readable
from torch_transverse.algorithms.storage.problem import quench_data
from torch_transverse.linalg.autograd import refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.models.arrays import describe
from torch_transverse.models.observables import parse_operator
from torch_transverse.networks.quench import Quench, chain_of, recipe_of
from torch_transverse.truncation.settings import Truncation, truncation_or_default
from torch_transverse.version import __version__


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(Series):
    """⟨A_x(t) B_0(t_B)⟩. In a batch, `values` and `discarded_weight` gain a leading axis.

    Attributes:
        times: The real times t, from t_B to the end.
        distances: The whole numbers x, counted from the site of B.
        values: The complex correlator, [time, distance].
        bond_dim: The largest bond dimension in use.
        discarded_weight: The largest share of the weight dropped at a bond.
        trusted_until: The last time before the health check failed.
        settings: What made the result, with the whole quench, as numbers, strings, lists and dicts.
        version: The version of the library that made it.
    """

    times: Tensor
    distances: Tensor
    values: Tensor
    bond_dim: int
    discarded_weight: Tensor
    trusted_until: float
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = field(default=__version__, repr=False)

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        """One row for each distance too."""
        *axes, (label, values), trusted = super()._columns()
        *axes, trusted = ((name, a.repeat(values.shape[1])) for name, a in (*axes, trusted))
        distances = np.tile(self.distances.numpy(force=True), len(values))
        return [*axes, ("distance", distances), (label, values.ravel()), trusted]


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
    a, b = _one_site(A, "A", quench), _one_site(B, "B", quench)
    truncation, progress = truncation_or_default(truncation), checked_progress(progress)
    recipe = recipe_of(quench, steps)
    sites = [origin + x for x in offsets]
    response = Response(recipe, truncation, sites, origin, at)
    with progress_bar(progress, "correlator", 1.0) as bar:
        product, mismatch = response.run(b.detach(), connected, bar)
    health = Health(quench.dt)
    check_mismatch(health, mismatch, at, recipe)
    health.announce(steps)

    space, trained = response.grid.space, [b] if b.requires_grad else []
    reason = "correlator gives no gradient with respect to the quench or to B"
    product = refuse(product, [*response.grid.sources, *trained], reason)
    values = product @ space.covector(a, recipe.dim)[0]
    last = steps if health.first_bad is None else health.first_bad - 1
    member = slice(None) if recipe.batch is not None else 0
    given = readable({"quench": quench_data(quench), **encode({"A": A, "B": B}, lenient=True)})
    settings = {"algorithm": "correlator", **given, "dt": quench.dt, "steps": steps}
    settings |= {"at": at, "origin": origin}
    return Correlation(
        times=mismatch.new_tensor([index * quench.dt for index in range(at, steps + 1)]),
        distances=mismatch.new_tensor(offsets, dtype=torch.int64),
        values=values[member],
        bond_dim=response.bond_dim,
        discarded_weight=response.discarded[member],
        trusted_until=last * quench.dt,
        settings={**settings, "connected": connected, **asdict(truncation)},
    )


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
