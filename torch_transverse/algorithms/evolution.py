"""What the algorithms that step through time have in common: the iteration and its records."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torch_transverse import inputs
from torch_transverse.algorithms.copying import Copyable
from torch_transverse.algorithms.health import Health
from torch_transverse.algorithms.progress import checked_progress, progress_bar
from torch_transverse.algorithms.results import Result, Step, collect
from torch_transverse.algorithms.storage.checkpoint import Checkpoint
from torch_transverse.algorithms.storage.codec import encode, readable
from torch_transverse.algorithms.storage.problem import quench_data
from torch_transverse.machine.settings import full_precision
from torch_transverse.models.observables import parse_observables
from torch_transverse.networks.quench import Quench, recipe_of
from torch_transverse.truncation.settings import Truncation, truncation_or_default


class Evolution(Copyable, ABC):
    """An iterator over the steps 1 to `steps`, each yielded once, that can be left at any time."""

    @full_precision
    def __init__(
        self,
        quench: Quench,
        steps: int,
        observables: Any,
        truncation: Truncation | None,
        progress: bool | None,
    ) -> None:
        self.quench: Quench = inputs.instance(quench, "quench", Quench)
        self.steps = inputs.whole_number(steps, "steps")
        self.truncation = truncation_or_default(truncation)
        self._progress = checked_progress(progress)
        self._recipe = recipe_of(quench, self.steps)
        self._observables = parse_observables(observables, quench.model, self._recipe.chain)
        self._health = Health(quench.dt)
        self._records: list[Step] = []  # the steps 0, 1, … that have been measured
        self._yielded = 0
        self._checkpoint = Checkpoint()
        self._earlier: list[dict[str, Any]] = []  # the truncations before the run was resumed
        # Copied now, since an optimiser may change the user's tensors while the run goes on.
        self._given = {"quench": quench_data(quench), "observables": encode(self._specs(), True)}

    @abstractmethod
    def _advance(self) -> None:
        """Do one unit of work, and append the steps that it completes to `_records`.

        State and records change last, in one assignment, so an interrupt loses nothing else.
        """

    @abstractmethod
    def _share_done(self) -> float:
        """The share of the whole run's cost that has been spent."""

    def __iter__(self) -> Iterator[Step]:
        bar = progress_bar(self._progress, type(self).__name__, 1.0, self._share_shown())
        with bar, self._checkpoint.guarding():
            while (step := self._next(bar)) is not None:
                yield step

    def __next__(self) -> Step:
        with self._checkpoint.guarding(flush=self._yielded + 1 >= self.steps):
            step = self._next()
        if step is None:
            raise StopIteration
        return step

    def __len__(self) -> int:
        return self.steps

    def run(self) -> Result:
        """Do the steps that are left, and return the result of all of them."""
        for _ in self:
            pass
        return self.result

    @property
    def result(self) -> Result:
        """The result of the steps measured so far."""
        while not self._records:
            self._work()
        self._health.announce(len(self._records) - 1)
        first_bad = self._health.first_bad
        trusted = self.steps if first_bad is None else first_bad - 1
        return collect(self._records, trusted, self._settings())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.quench!r}, at step {self._yielded} of {self.steps})"

    def _next(self, bar: tqdm | None = None) -> Step | None:
        """The first step that has not been yielded, if there is one."""
        index = self._yielded + 1
        while len(self._records) <= min(index, self.steps):
            self._work()
            self._checkpoint.tick()
            if bar is not None and not bar.disable:
                for last in self._records[-1:]:
                    bar.set_postfix_str(f"t={last.time:g}, bond={last.bond_dim}", refresh=False)
                bar.update(self._share_shown() - bar.n)
        if index > self.steps:
            return None
        self._health.announce(index)
        self._checkpoint.changed()
        self._yielded = index
        return self._records[index]

    @full_precision
    def _work(self) -> None:
        self._checkpoint.changed()
        self._advance()
        self._checkpoint.changed()  # a signal may have had the earlier state written

    def _share_shown(self) -> float:
        return 1.0 if len(self._records) > self.steps else min(self._share_done(), 0.99)

    def _specs(self) -> dict[str, Any]:
        return {name: observable.spec for name, observable in self._observables.items()}

    def _settings(self) -> dict[str, Any]:
        return {
            "algorithm": type(self).__name__,
            **readable(self._given),
            "dt": self.quench.dt,
            "steps": self.steps,
            **asdict(self.truncation),
            **({"earlier_truncations": readable(self._earlier)} if self._earlier else {}),
        }

    def _step(
        self, index: int, values: dict[str, Tensor], bond_dim: int, discarded: Tensor, **more: Any
    ) -> Step:
        """A record from arrays with a leading batch axis, which a single run does not show."""
        member = slice(None) if self._recipe.batch is not None else 0
        shown = {name: value[member] for name, value in values.items()}
        return Step(
            index, index * self.quench.dt, shown, bond_dim, discarded[member].clone(), **more
        )

    def _check_bounds(
        self, index: int, values: dict[str, Tensor], bounds: dict[str, Tensor]
    ) -> None:
        """Fail a step whose values [batch, ...] lie beyond their operators' norms [batch]."""
        for name, value in values.items():
            largest = value.detach().abs().reshape(len(value), -1).amax(1)
            excess = largest / bounds[name].clamp(min=torch.finfo(largest.dtype).tiny) - 1
            symptom = f"⟨{name}⟩ exceeds the norm of its operator by the share ".replace("{", "{{")
            self._health.check(index, excess, 1e-3, symptom.replace("}", "}}") + "{}")
