"""Infinite TEBD as an iterator over time steps."""

from typing import Any

import torch
from torch import Tensor

from torch_transverse.algorithms.resumable import Resumable
from torch_transverse.algorithms.storage.checkpoint import EVERY
from torch_transverse.algorithms.storage.codec import storable
from torch_transverse.algorithms.storage.files import PathLike
from torch_transverse.algorithms.tebd.folding import initial_state, prepared, space_of
from torch_transverse.algorithms.tebd.measurement import measured
from torch_transverse.algorithms.tebd.state import InfiniteMPS
from torch_transverse.algorithms.tebd.update import stepped
from torch_transverse.linalg.autograd import refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.models.observables import Observable, Term
from torch_transverse.models.rows import Row
from torch_transverse.networks.quench import Quench
from torch_transverse.networks.recipe import Step
from torch_transverse.truncation.settings import Truncation

_MAX_DRIFT = 0.05  # here the errors of local observables reach about 1e-2, whatever dt is
_NO_GRADIENT = "TEBD has no gradient; use LightCone, which takes the same arguments"

storable("infinite_mps", InfiniteMPS)


class TEBD(Resumable):
    """Infinite time-evolving block decimation, with the steps and the result of `LightCone`.

    It applies the same Trotter step to a matrix product state in space. Mixed states and jumps
    evolve as vectorised density matrices.

    Args:
        quench: The problem, on the infinite chain.
        steps: The number of time steps.
        observables: A name, a list of names, or a dict from names to matrices.
        truncation: The limits of a bond; `cutoff` is a share of the squared Schmidt values.
        progress: Whether to show a progress bar. None shows it in terminals and notebooks.
        checkpoint: A new file in which the run keeps itself, for `resume`.
        checkpoint_every: The seconds between two writes of it.
    """

    _KIND = "TEBD"

    @full_precision
    def __init__(
        self,
        quench: Quench,
        steps: int,
        observables: Any = None,
        truncation: Truncation | None = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        *,
        checkpoint_every: float = EVERY,
    ) -> None:
        super().__init__(quench, steps, observables, truncation, progress)
        if quench.sites is not None:
            raise ValueError(
                f"TEBD evolves the infinite chain, but quench has sites={quench.sites}; "
                "use FiniteChain for a finite one"
            )
        if self.truncation.method not in ("auto", "rdm"):
            raise ValueError(
                "TEBD has one state and no transition matrix, so truncation.method must be "
                f"'auto' or 'rdm', got {self.truncation.method!r}"
            )
        self._space, self._sources = space_of(self._recipe), self._recipe.sources()
        with torch.no_grad():
            self._state = initial_state(self._recipe, self._space)
        self._prepared: dict[Step, tuple[list[Row], Tensor | float]] = {}  # the latest step
        self._constants = {
            name: self._read(observable, 0)
            for name, observable in self._observables.items()
            if not observable.driven
        }
        self._keep(checkpoint, checkpoint_every)

    def _advance(self) -> None:
        index, state = len(self._records), self._state
        if index:
            with torch.no_grad():
                if (step := self._recipe.steps[index - 1]) not in self._prepared:
                    self._prepared = {step: prepared(self._space, step)}
                rows, memory = self._prepared[step]
                state = stepped(state._replace(drift=memory * state.drift), rows, self.truncation)
        record = self._step(index, self._values(state, index), state.bond_dim, state.discarded)
        self._state, self._records = state, [*self._records, record]

    def _snapshot(self) -> dict[str, Any]:
        return {"state": self._state}

    def _restore(self, run: dict[str, Any], extended: bool) -> None:
        self._state = run["state"]

    def _share_done(self) -> float:
        return len(self._records) / (self.steps + 1)

    def _read(self, observable: Observable, index: int) -> tuple[list[Term], Tensor]:
        """An observable's terms after step `index`, and the bound of its value."""
        where = self._recipe.times[index], self._state.cell
        return observable.terms(*where), observable.bounds(*where)

    def _values(self, state: InfiniteMPS, index: int) -> dict[str, Tensor]:
        """The observables [batch] in `state`, whose health is checked."""
        read = {
            name: self._constants.get(name) or self._read(observable, index)
            for name, observable in self._observables.items()
        }
        with torch.no_grad():
            sums = [terms for terms, _ in read.values()]
            values = dict(zip(read, measured(state, self._space, self._recipe.dim, sums)))
        symptom = "the roots of the weights that TEBD has discarded add up to {} per site"
        self._health.check(index, state.drift, _MAX_DRIFT, symptom)
        self._check_bounds(index, values, {name: bound for name, (_, bound) in read.items()})
        for name, terms in zip(read, sums):
            own = [factor for term in terms for factor in term.factors if factor.requires_grad]
            values[name] = refuse(values[name], [*self._sources, *own], _NO_GRADIENT)
        return values
