"""The one loop that runs every solver.

start ─→ advance ─→ read ─→ the records go to the user, and the first fault becomes a warning
            ↑         │
            └─────────┘     in between: device, threads, precision, the bar and the checkpoint
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from tqdm import tqdm

from torch_transverse.inputs.devices import Placement
from torch_transverse.inputs.warning import warn
from torch_transverse.machine.settings import full_precision, threads_for
from torch_transverse.networks.moving import card_for, move
from torch_transverse.results.record import mapped
from torch_transverse.runtime.checkpoint import Checkpoint
from torch_transverse.runtime.copying import Copyable
from torch_transverse.runtime.health import Fault, earliest
from torch_transverse.runtime.progress import checked_progress, progress_bar
from torch_transverse.runtime.solver import Solver, State, Status

Item = TypeVar("Item")
Value = TypeVar("Value")
Outcome = TypeVar("Outcome")

_ALMOST = 0.99  # the share that a bar shows at most while there is work left


class Position(NamedTuple):
    """All that a run has done. It changes in one assignment, so a signal always finds it whole."""

    state: Any
    records: list[Any]
    fault: Fault | None


class Run(Copyable, ABC, Generic[Item, Outcome]):
    """An iterator over a solver's records, each yielded once, that can be left at any time.

    Args:
        placement: Where the user gets the records. If it is free, the solver moves there once its
            bond is worth it.
    """

    _FIRST: ClassVar[int] = 1  # the first record to yield; that of t = 0 is only in the result

    def __init__(self, solver: Solver, progress: bool | None, placement: Placement) -> None:
        self._placement = placement
        self._solver, self._progress = solver, checked_progress(progress)
        self._position = Position(solver.start(), [], None)
        self._yielded, self._warned = 0, False
        self._checkpoint = Checkpoint()

    def __iter__(self) -> Iterator[Item]:
        with self._bar(self._progress, type(self).__name__) as bar, self._checkpoint.guarding():
            while (record := self._next(bar)) is not None:
                yield record

    def __next__(self) -> Item:
        with self._checkpoint.guarding(flush=False):
            record = self._next(None)
            if self._status.finished and self._FIRST + self._yielded >= len(self._records):
                self._checkpoint.flush()
        if record is None:
            raise StopIteration
        return record

    def run(self) -> Outcome:
        """Do the work that is left, and return the result of all of it."""
        for _ in self:
            pass
        return self.result

    @property
    def result(self) -> Outcome:
        """The result of the work done so far."""
        while not self._has_result():
            self._work(None)
        self._announce(len(self._records) - 1)
        return self._delivered(full_precision(self._result)())

    @abstractmethod
    def _result(self) -> Outcome:
        """The result of the present position, without a warning."""

    def _has_result(self) -> bool:
        return bool(self._records)

    def _kept(self, record: Item) -> Item:
        """What the result needs of a record that has been yielded."""
        return record

    def _note(self, record: Any) -> str:
        """What the bar shows of the latest record."""
        return f"t={record.time:g}, bond={record.bond_dim}"

    @property
    def _records(self) -> list[Item]:
        return self._position.records

    @property
    def _status(self) -> Status:
        return self._solver.status(self._position.state)

    def _next(self, bar: tqdm | None) -> Item | None:
        """The first record that has not been yielded, if there is one."""
        index = self._FIRST + self._yielded
        while len(self._records) <= index and not self._status.finished:
            self._work(bar)
        if len(self._records) <= index:
            return None
        self._announce(index)
        self._checkpoint.changed()
        record, self._yielded = self._records[index], self._yielded + 1
        self._records[index] = self._kept(record)
        return self._delivered(record)

    def _delivered(self, value: Value) -> Value:
        """Tensors, MPS or records on the user's device."""
        return delivered(value, self._solver.recipe.chain.device, self._placement.device)

    def _work_while(self, in_time: Callable[[], bool], progress: bool | None, label: str) -> None:
        """Work without yielding or warning, at least up to the first record."""
        with self._bar(progress, label) as bar:
            while not self._status.finished and (not self._records or in_time()):
                self._work(bar)

    @full_precision
    def _work(self, bar: tqdm | None) -> None:
        if card := _next_device(self._solver, self._position.state, self._placement):
            self._move(card)
        state, records, fault = self._position
        self._checkpoint.changed()
        try:
            state = advanced(self._solver, state)
        except MemoryError as error:
            if self._FIRST and len(records) > self._FIRST:
                error.args = (f"{str(error).rstrip('.')}. The steps done so far are in `.result`.",)
            raise
        new, faults = self._solver.read(state, len(records))
        self._position = Position(state, [*records, *new], earliest([fault, *faults]))
        self._checkpoint.changed()  # a signal may have had the earlier position written
        self._checkpoint.tick()
        if bar is not None and not bar.disable:
            for latest in self._records[-1:]:
                bar.set_postfix_str(self._note(latest), refresh=False)
            bar.update(_shown(self._status) - bar.n if bar.total else 1)

    def _move(self, device: torch.device) -> None:
        self._position, self._solver = move((self._position, self._solver), device)

    def _announce(self, index: int) -> None:
        """Warn, once, as soon as the run hands out a record that is not to be trusted."""
        if (fault := self._position.fault) and fault.step <= index and not self._warned:
            self._warned = True
            warn(self._solver.warning(fault))

    def _bar(self, progress: bool | None, label: str) -> tqdm:
        status = self._status
        if status.share is None:
            return progress_bar(progress, label, None)
        return progress_bar(progress, label, 1.0, _shown(status))


class Bare(Run[Any, Any]):
    """A run inside a function, which takes its records and its state as they are.

    If a `placement` lets it move, it comes back when it has finished.
    """

    def __init__(
        self, solver: Solver, progress: bool | None, placement: Placement | None = None
    ) -> None:
        self._home = solver.recipe.chain.device
        super().__init__(solver, progress, placement or Placement(self._home))

    def _work(self, bar: tqdm | None) -> None:
        super()._work(bar)
        if self._status.finished and self._solver.recipe.chain.device != self._home:
            self._move(self._home)

    def _result(self) -> Any:
        return self._position.state

    def _note(self, record: Any) -> str:
        return f"bond={self._status.bond}"


def advanced(solver: Solver[State], state: State) -> State:
    """`solver.advance(state)`, on one thread if its matrices are small."""
    recipe, bond = solver.recipe, solver.status(state).bond
    entries = (recipe.batch or 1) * (recipe.dim**2 * (bond or 0)) ** 2
    with threads_for(entries, recipe.chain.device) if bond else nullcontext():
        return solver.advance(state)


def solved(
    solver: Solver[State],
    bar: tqdm | None = None,
    share: float = 1.0,
    placement: Placement | None = None,
) -> State:
    """The last state of a solver that is part of a larger job, and takes a `share` of its bar.

    The state is on the solver's device, even if a `placement` has let the work move.
    """
    state, start, home = solver.start(), 0 if bar is None else bar.n, solver.recipe.chain.device
    while not solver.status(state).finished:
        if placement and (card := _next_device(solver, state, placement)):
            solver, state = move((solver, state), card)
        state = advanced(solver, state)
        if bar is not None and not bar.disable:
            bar.update(start + share * _shown(solver.status(state)) - bar.n)
    return state if solver.recipe.chain.device == home else move(state, home)


def delivered(value: Value, source: torch.device, target: torch.device) -> Value:
    """What was made on the device `source`, on `target`, with its gradient."""
    if source == target:
        return value
    with torch.enable_grad():
        return mapped(lambda tensor: tensor.to(target), value)


def _next_device(solver: Solver[State], state: State, placement: Placement) -> torch.device | None:
    """The card, if a run is to move there now."""
    recipe = solver.recipe
    card = card_for(placement, recipe.batch, solver.side(state))
    if card is None or card == recipe.chain.device:
        return None
    with torch.enable_grad():  # a backward pass is bound to the solver that has set it up
        return None if recipe.sources() else card


def _shown(status: Status) -> float:
    return 1.0 if status.finished else min(status.share or 0.0, _ALMOST)
