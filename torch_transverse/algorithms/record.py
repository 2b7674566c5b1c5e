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
SHARED = ("times", "bond_dims")  # the tensors that have no batch axis


class Record:
    """The base of every step and result: a frozen dataclass of tensors and plain values.

    A record with `times` is a series, whose tensors are [batch, time, ...]. The batch axis is there
    if the discarded weight has it. Fields with `repr=False` stay out of tables.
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
        device = None if device is None else inputs.device_of(device)
        dtype = None if dtype is None else inputs.complex_dtype(dtype)

        def moved(tensor: Tensor) -> Tensor:
            real = dtype.to_real() if dtype and tensor.is_floating_point() else None
            return tensor.to(device=device, dtype=dtype if tensor.is_complex() else real)

        return mapped(moved, self)

    def save(self, path: files.PathLike) -> None:
        """Write everything but the gradient to a file for `load`, atomically."""
        files.write(files.checked_path(path, "path"), "result", encode(mapped(Tensor.detach, self)))

    def to_numpy(self) -> dict[str, Any]:
        """The fields by name, with NumPy copies of the tensors; an MPS is a list of arrays."""
        return _as_numpy(fields_of(self))

    def to_csv(self, path: files.PathLike) -> None:
        """Write a table in full precision, with one row for each member of a batch and time."""
        files.write_bytes(files.checked_path(path, "path"), tables.as_csv(self._columns()).encode())

    def __repr__(self) -> str:
        if hasattr(self, "times"):
            return f"{self._title()}\n{tables.as_text(self._columns())}"
        parts = [f"{name}={tables.short(_as_numpy(value))}" for _, name, value in self._entries()]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _repr_html_(self) -> str:
        return tables.as_html(self._title(), self._columns())

    @property
    def _batch(self) -> int | None:
        series = hasattr(self, "times")
        weight = fields_of(self)["discarded_weights" if series else "discarded_weight"]
        return len(weight) if weight.ndim > series else None

    def _title(self) -> str:
        known, title = fields_of(self), type(self).__name__
        if algorithm := known.get("settings", {}).get("algorithm"):
            title += f" of {algorithm}"
        notes = [f"a batch of {self._batch}"] if self._batch else []
        if "times" in known:
            notes.insert(0, f"{len(known['times'])} times")
            plain = [(name, x) for _, name, x in self._entries() if not isinstance(x, Tensor)]
            notes += [f"{name}={tables.short(value)}" for name, value in plain]
        return ", ".join([title, *notes])

    def _entries(self) -> list[tuple[str, str, Any]]:
        """The field, the label and the value of everything that is shown."""
        entries = []
        for name, value in ((f.name, getattr(self, f.name)) for f in fields(self) if f.repr):
            if isinstance(value, dict):
                suffix = "" if name == "values" else f"_{name.removesuffix('s')}"
                entries += [(name, f"{key}{suffix}", entry) for key, entry in value.items()]
            elif value is not None:
                series = hasattr(self, "times") and isinstance(value, Tensor)
                entries.append((name, name.removesuffix("s") if series else name, value))
        return entries

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        """The entries as arrays [(member, time), ...]."""
        times, members = getattr(self, "times", None), self._batch or 1
        length = 1 if times is None else len(times)
        columns = [("member", np.arange(members).repeat(length))] if self._batch else []
        for name, label, value in self._entries():
            if times is not None and not isinstance(value, Tensor):
                continue  # it is in the title
            array = np.asarray(_as_numpy(value))
            if not (self._batch and isinstance(value, Tensor) and name not in SHARED):
                array = array[None].repeat(members, 0)
            columns.append((label, array if times is None else np.concatenate(list(array))))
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
