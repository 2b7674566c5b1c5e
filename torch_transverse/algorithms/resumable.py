"""Evolutions that keep a checkpoint, and go on from one."""

from abc import abstractmethod
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import torch

from torch_transverse import inputs
from torch_transverse.algorithms.evolution import Evolution
from torch_transverse.algorithms.record import mapped
from torch_transverse.algorithms.storage import files
from torch_transverse.algorithms.storage.checkpoint import Checkpoint
from torch_transverse.algorithms.storage.codec import decode, encode
from torch_transverse.algorithms.storage.problem import fingerprint, rebuilt_quench, require_same
from torch_transverse.linalg.autograd import refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.networks.quench import Quench
from torch_transverse.truncation.settings import Truncation

Self = TypeVar("Self", bound="Resumable")


def updated(stored: dict[str, Any], **changes: Any) -> dict[str, Any]:
    """The stored arguments, with those of `changes` that are not None."""
    return stored | {name: value for name, value in changes.items() if value is not None}


class Resumable(Evolution):
    """An evolution with `checkpoint=` and `resume`. Its constructor ends with a call of `_keep`."""

    _KIND: ClassVar[str]  # its name in files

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
        **functions: Any,
    ) -> Self:
        """Go on from a checkpoint, and keep writing to it.

        The result is whole, from t = 0. Iterating yields the steps that had not been yielded.

        Args:
            path: The checkpoint.
            steps: The new total number of steps. None keeps the stored one.
            truncation: The truncation from here on. None keeps the stored one.
            device: Where to go on. None is the device of `quench` if that is given, else CUDA
                where there is one, else the CPU.
            progress: Whether to show a bar.
            quench: The same quench again, needed if it holds a function or a model of your own.
            checkpoint_every: The seconds between two writes. None keeps the stored value.
            functions: Other functions that the run was given, again: a cone's `entropies=`.

        Raises:
            ValueError: If the file is damaged, foreign or newer, or the quench is not the same.
        """
        stored = files.read(files.checked_path(path, "path"), cls._KIND)
        # A stored quench is not the user's, so no gradient could reach the user's tensors.
        with torch.set_grad_enabled(quench is not None and torch.is_grad_enabled()):
            quench = rebuilt_quench(stored["quench"], quench, device)
            arguments, run = decode((stored["arguments"], stored["run"]), quench.device)
            changed = updated(arguments, steps=steps, truncation=truncation)
            new = cls(quench, **changed, **cls._again(run, functions), progress=progress)
            require_same(decode(stored["rows"], quench.device), new._recipe)
            if arguments["steps"]:  # a run of no steps has no layers, and nothing to go on from
                new._take_up(run, arguments["steps"], arguments["truncation"])
        every = stored["checkpoint_every"] if checkpoint_every is None else checkpoint_every
        new._checkpoint = Checkpoint(path, every, cls._KIND, new._contents).take_over()
        return new

    @abstractmethod
    def _snapshot(self) -> dict[str, Any]:
        """What the algorithm itself needs in order to go on."""

    @abstractmethod
    def _restore(self, run: dict[str, Any], extended: bool) -> None:
        """Go on from a `_snapshot`; `extended` says that the run now has more steps."""

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments that are data, but for the quench."""
        return {"steps": self.steps, "observables": self._specs(), "truncation": self.truncation}

    @classmethod
    def _again(cls, run: dict[str, Any], functions: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments that are functions, checked against the stored run."""
        if functions:
            raise TypeError(f"{cls.__name__}.resume takes no argument {next(iter(functions))!r}")
        return {}

    def _keep(self, path: files.PathLike | None, every: float) -> None:
        self._checkpoint = Checkpoint(path, every, self._KIND, self._contents).claim()

    def _contents(self) -> dict[str, Any]:
        run = {
            "records": mapped(torch.Tensor.detach, self._records),
            "yielded": self._yielded,
            "health": (self._health.first_bad, self._health.reason),
            "earlier": self._earlier,
            **self._snapshot(),
        }
        plain = {"arguments": self._arguments(), "rows": fingerprint(self._recipe), "run": run}
        return {"quench": self._given["quench"], **encode(plain)}

    def _take_up(self, run: dict[str, Any], steps: int, truncation: Truncation) -> None:
        self._require_steps(len(run["records"]) - 1)
        sources, reason = self._recipe.sources(), "steps read from a checkpoint carry no gradient"
        refused = partial(mapped, lambda tensor: refuse(tensor, sources, reason))
        self._records = [
            replace(step, values=refused(step.values), entropies=refused(step.entropies))
            for step in run["records"]
        ]
        self._yielded, self._earlier = run["yielded"], run["earlier"]
        self._health.first_bad, self._health.reason = run["health"]
        if truncation != self.truncation and self._records:
            self._earlier.append({"until_step": len(self._records) - 1, **asdict(truncation)})
        self._restore(run, self.steps > steps)

    def _require_steps(self, reached: int) -> None:
        """Refuse to resume to an earlier time than the stored run has touched."""
        inputs.whole_number(self.steps, "steps, to cover the work that is stored,", reached)
