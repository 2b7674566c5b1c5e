"""What every step and every result can do: move, print, convert, save and load."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms import tables
from torch_transverse.algorithms.storage import files
from torch_transverse.algorithms.storage.codec import decode, encode, fields_of, storable
from torch_transverse.tensors import MPS

Self = TypeVar("Self", bound="Record")
SHARED = ("times", "distances", "bond_dims")  # the tensors that have no batch axis
_UNTIMED = ("distances", "discarded_weight")  # those of a series that have no time axis


class Record:
    """The base of every step and result: a frozen dataclass of tensors and plain values.

    In a batch, tensors have a leading axis, which shows in the discarded weight. Fields with
    `repr=False` stay out of tables.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torch_transverse."):
            storable(cls.__name__, cls)  # the names of records and their fields are public

    def to(
        self: Self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A copy on another device or in another complex precision; real entries stay real."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        device = None if device is None else inputs.destination(device)
        dtype = None if dtype is None else inputs.complex_dtype(dtype)

        def moved(tensor: Tensor) -> Tensor:
            real = dtype.to_real() if dtype and tensor.is_floating_point() else None
            return tensor.to(device=device, dtype=dtype if tensor.is_complex() else real)

        return mapped(moved, self)

    def save(self, path: files.PathLike) -> None:
        """Write everything but the gradient to a file for `load`, atomically."""
        files.require_no_checkpoint(path := files.checked_path(path, "path"))
        files.write(path, "result", encode(mapped(Tensor.detach, self)))

    def to_numpy(self) -> dict[str, Any]:
        """The fields by name, with NumPy copies of the tensors; an MPS is a list of arrays."""
        return _as_numpy(fields_of(self))

    def to_csv(self, path: files.PathLike) -> None:
        """Write a table in full precision, with one row for each member of a batch and time."""
        files.write_bytes(files.checked_path(path, "path"), tables.as_csv(self._columns()).encode())

    def __repr__(self) -> str:
        parts = [f"{name}={tables.short(_as_numpy(value))}" for name, value in self._entries()]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _repr_html_(self) -> str:
        return tables.as_html(self._title(), self._columns())

    @property
    def _batch(self) -> int | None:
        known = fields_of(self)
        timed = "discarded_weights" in known
        weight = known["discarded_weights" if timed else "discarded_weight"]
        return len(weight) if weight.ndim > timed else None

    def _title(self) -> str:
        algorithm = fields_of(self).get("settings", {}).get("algorithm")
        title = type(self).__name__ + (f" of {algorithm}" if algorithm else "")
        return title + (f", a batch of {self._batch}" if self._batch else "")

    def _entries(self) -> list[tuple[str, Any]]:
        """The name and the value of all that is shown; each observable is an entry of its own."""
        entries = []
        for name, value in ((f.name, getattr(self, f.name)) for f in fields(self) if f.repr):
            if isinstance(value, dict):
                suffix = "_error" if name == "errors" else ""
                entries += [(key + suffix, entry) for key, entry in value.items()]
            elif value is not None:
                entries.append((name, value))
        return entries

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        """The entries as arrays [member, ...]."""
        columns = [(name, self._by_member(value)) for name, value in self._entries()]
        return [("member", np.arange(self._batch)), *columns] if self._batch else columns

    def _by_member(self, value: Any, shared: bool = False) -> np.ndarray:
        array = np.asarray(_as_numpy(value))
        if self._batch and isinstance(value, Tensor) and not shared:
            return array
        return array[None].repeat(self._batch or 1, 0)


class Series(Record):
    """A result against time. Its tensors are [batch, time, ...]."""

    times: Tensor

    def plot(self, observable: str | None = None, ax: Any = None) -> Any:
        """Draw the result, or one observable, by the function of `plots` that suits it.

        Returns:
            The matplotlib axes: `ax`, or those of a new figure.
        """
        from torch_transverse.analysis import plots  # the one import from a later layer

        return plots.overview(self, observable, ax)

    def __repr__(self) -> str:
        return f"{self._title()}\n{tables.as_text(self._columns())}"

    @property
    def _trusted(self) -> np.ndarray:
        """Whether each time is `trusted_until` or earlier; times can run backwards."""
        limit = abs(getattr(self, "trusted_until", np.inf)) * (1 + 1e-6)  # for single precision
        return abs(_as_numpy(self.times)) <= limit

    def _title(self) -> str:
        notes = [f"{k}={tables.short(x)}" for k, x in self._entries() if not isinstance(x, Tensor)]
        return ", ".join([super()._title(), f"{len(self.times)} times", *notes])

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        """The tensors as arrays [(member, time), ...], with the fields' names in the singular."""
        members, columns, known = self._batch or 1, [], fields_of(self)
        if self._batch:
            columns.append(("member", np.arange(members).repeat(len(self.times))))
        for name, value in self._entries():
            is_field = known.get(name) is value
            if isinstance(value, Tensor) and not (is_field and name in _UNTIMED):
                array = np.concatenate(list(self._by_member(value, is_field and name in SHARED)))
                columns.append((name.removesuffix("s") if is_field else name, array))
        if "trusted_until" in known:
            columns.append(("trusted", np.tile(self._trusted, members)))
        return columns


def load(path: files.PathLike, device: torch.device | str | None = None) -> Any:
    """The result or step that `save` wrote. Nothing in the file is run as code.

    Args:
        path: The file.
        device: Where its tensors go. None is CUDA where there is one, else the CPU.

    Raises:
        ValueError: If the file is damaged, foreign, of a newer format, or a checkpoint.
    """
    return decode(files.read(files.checked_path(path, "path"), "result"), inputs.device_of(device))


def mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value` with `function` applied to each tensor in its records, MPS, lists and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Record):
        return replace(value, **mapped(function, fields_of(value)))
    if isinstance(value, MPS):
        return MPS(map(function, value.arrays), value._sites, function(value.log_scale))
    if isinstance(value, dict):
        return {key: mapped(function, entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(mapped(function, entry) for entry in value)
    return value


def _as_numpy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.numpy(force=True).copy()
    if isinstance(value, MPS):
        return value.to_numpy() if value.arrays else []
    if isinstance(value, dict):
        return {key: _as_numpy(entry) for key, entry in value.items()}
    return [_as_numpy(entry) for entry in value] if isinstance(value, list) else value
