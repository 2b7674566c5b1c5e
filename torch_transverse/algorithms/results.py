"""What an evolution yields at each step, and what it returns at the end."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_transverse.algorithms.record import Record, Series
from torch_transverse.version import __version__


@dataclass(frozen=True, eq=False, repr=False)
class Step(Record):
    """The state of an evolution after one step. In a batch, every tensor gains a leading axis.

    Attributes:
        index: The number of steps done.
        time: index × dt.
        values: The complex value of each observable.
        bond_dim: The largest bond dimension in use.
        discarded_weight: The largest share of the weight dropped at a bond, in the latest sweep.
        entropies: For each recorded entropy, its value at every cut.
    """

    index: int
    time: float
    values: dict[str, Tensor]
    bond_dim: int
    discarded_weight: Tensor
    entropies: dict[str, Tensor] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Series):
    """Observables against time, with t = 0 first. In a batch, values gain a leading axis.

    Attributes:
        times: The real times, [steps + 1].
        values: The complex values of each observable, [steps + 1]; on a finite chain
            [steps + 1, sites].
        bond_dims: The largest bond dimension at each time.
        discarded_weights: The largest share of the weight dropped at a bond, at each time.
        entropies: For each recorded entropy, one profile over the cuts for each time.
        errors: The real error bar of each value, from `converge`; else empty.
        converged: Whether `converge` met its tolerance at every time; else None.
        trusted_until: The last time before a health check failed or the tolerance was missed.
        settings: What made the result, with the whole quench, as numbers, strings, lists and dicts.
        version: The version of the library that made it.
    """

    times: Tensor
    values: dict[str, Tensor]
    bond_dims: Tensor
    discarded_weights: Tensor
    entropies: dict[str, list[Tensor]] = field(default_factory=dict, repr=False)
    errors: dict[str, Tensor] = field(default_factory=dict)
    converged: bool | None = None
    trusted_until: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = field(default=__version__, repr=False)


def collect(steps: Sequence[Step], trusted: int, settings: dict[str, Any]) -> Result:
    """The result of the steps 0, 1, …, of which those up to the index `trusted` are healthy."""
    like = steps[0].discarded_weight
    axis = like.ndim  # time comes after the batch axis, if there is one
    return Result(
        times=like.new_tensor([step.time for step in steps]),
        values={k: torch.stack([s.values[k] for s in steps], axis) for k in steps[0].values},
        bond_dims=like.new_tensor([step.bond_dim for step in steps], dtype=torch.int64),
        discarded_weights=torch.stack([step.discarded_weight for step in steps], axis),
        entropies={k: [s.entropies[k] for s in steps] for k in steps[0].entropies},
        trusted_until=steps[max(0, min(trusted, len(steps) - 1))].time,
        settings=settings,
    )
