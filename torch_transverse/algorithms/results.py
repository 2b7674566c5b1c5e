"""What an evolution yields at each step, and what it returns at the end."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_transverse.algorithms.record import Record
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
class Result(Record):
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

    def plot(self, observable: str | None = None, ax: Any = None) -> Any:
        """Draw the values by `plots.values`, or by `plots.space_time` if they have sites."""
        from torch_transverse.analysis import plots  # the one import from a later layer

        return plots.overview(self, observable, ax)

    @property
    def _trusted(self) -> np.ndarray:
        """Whether each time is `trusted_until` or earlier; times can run backwards."""
        times = np.abs(self.times.numpy(force=True))
        return times <= abs(self.trusted_until) * (1 + 1e-6)  # they may be in single precision

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        return [*super()._columns(), ("trusted", np.tile(self._trusted, self._batch or 1))]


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
