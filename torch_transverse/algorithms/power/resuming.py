"""The power method's checkpoints."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, TypeVar, cast

import torch

from torch_transverse.algorithms.copying import Copyable
from torch_transverse.algorithms.fronts import Fronts
from torch_transverse.algorithms.power.iteration import IterationState
from torch_transverse.algorithms.power.rivals import Rival
from torch_transverse.algorithms.power.search import SearchState
from torch_transverse.algorithms.power.solver import Options, Pair, Reading
from torch_transverse.algorithms.power.sweep import Centred, Half
from torch_transverse.algorithms.resumable import updated
from torch_transverse.algorithms.storage import files, problem
from torch_transverse.algorithms.storage.checkpoint import Checkpoint
from torch_transverse.algorithms.storage.codec import decode, encode, fields_of, storable
from torch_transverse.machine.settings import full_precision
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.network import Network
from torch_transverse.networks.quench import Quench
from torch_transverse.truncation.settings import Truncation

Self = TypeVar("Self", bound="Resuming")
_KIND = "PowerMethod"
_NETWORK = ("steps", "final", "cooling", "operator", "folded")

storable("iteration", IterationState)
storable("search", SearchState)
storable("centred", Centred)
storable("half", Half)
storable("rival", Rival)
storable("reading", Reading)


class Resuming(Copyable, ABC):
    """The part of `PowerMethod` that keeps a checkpoint, and goes on from one."""

    network: Network
    _options: Options
    _given: dict[str, Any]
    _grid: Grid
    _solver: Any
    _start: Pair | None
    _state: Any
    _reading: Reading | None
    _iterations: int

    @classmethod
    @full_precision
    def resume(
        cls: type[Self],
        path: files.PathLike,
        steps: int | None = None,
        truncation: Truncation | None = None,
        device: torch.device | str | None = None,
        progress: bool | None = None,
        quench: Quench | None = None,
        *,
        checkpoint_every: float | None = None,
        max_iterations: int | None = None,
    ) -> Self:
        """Go on from a checkpoint, and keep writing to it. None keeps a stored argument.

        Args:
            path: The checkpoint.
            steps: Another number of steps is another network, whose search starts afresh.
            truncation: With another one, a new search starts from the stored vectors.
            device: As in `LightCone.resume`.
            progress: Whether to show a counter.
            quench: The same quench again, needed if it holds a function or a model of your own.
            checkpoint_every: The seconds between two writes.
            max_iterations: The new limit of all iterations together.
        """
        stored = files.read(files.checked_path(path, "path"), _KIND)
        with torch.set_grad_enabled(quench is not None and torch.is_grad_enabled()):
            quench = problem.rebuilt_quench(stored["quench"], quench, device)
            made = decode({k: stored[k] for k in _NETWORK if k in stored}, quench.device)
            parts = [stored[name] for name in ("arguments", "rows", "run")]
            arguments, rows, run = decode(parts, quench.device)
            make = quench.expectation if "operator" in made else quench.amplitude
            network = make(**updated(made, steps=steps))
            problem.require_same(rows, network._recipe)
            build = partial(cast(Any, cls), network, progress=progress)
            new = build(**updated(arguments, truncation=truncation, max_iterations=max_iterations))
            if network.steps == made["steps"]:
                same = new._options.truncation == arguments["truncation"]
                new._take_up(run, None if same else build(**arguments))
        every = stored["checkpoint_every"] if checkpoint_every is None else checkpoint_every
        new._checkpoint = Checkpoint(path, every, _KIND, new._contents).take_over()
        return new

    @abstractmethod
    def _new_solver(self) -> Any:
        """The solver of `_grid` and `_options`."""

    @abstractmethod
    def _judge(self) -> None:
        """Warn, if the run is over and is not to be trusted."""

    def _keep(self, path: files.PathLike | None, every: float) -> None:
        self._given = problem.network_data(self.network)
        self._checkpoint = Checkpoint(path, every, _KIND, self._contents).claim()

    def _contents(self) -> dict[str, Any]:
        run = {
            "start": self._start,
            "state": self._state,
            "reading": self._reading,
            "iterations": self._iterations,
            "gauge": problem.gauge_of(self._grid),
        }
        rows, options = problem.fingerprint(self.network._recipe), fields_of(self._options)
        return {**self._given, **encode({"arguments": options, "rows": rows, "run": run})}

    @torch.no_grad()
    def _take_up(self, run: dict[str, Any], old: "Resuming | None") -> None:
        """Go on from a stored run. If its truncation was another, `old` has its arguments."""
        self._grid = problem.in_gauge(self._grid, run["gauge"])
        self._solver, self._start = self._new_solver(), run["start"]
        if old is None:
            self._state, self._reading = run["state"], run["reading"]
            self._iterations = run["iterations"]
            self._judge()
        elif run["state"] is not None:
            old._grid = problem.in_gauge(old._grid, run["gauge"])
            pair = old._new_solver().vectors(run["state"])
            # Named methods and "auto" damp a folded network differently.
            fronts = Fronts(pair[:1], pair[1:], (0,), pair[0].log_scale)
            self._start = fronts.regauged(old._grid, self._grid).around(0, 0)
