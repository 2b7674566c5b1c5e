"""The library's objects as plain data, and back.

Plain data are None, booleans, numbers, strings, CPU tensors, and lists, tuples and dicts of those:
what `torch.load(weights_only=True)` reads. An object of a public class is a dict that names the
class under `TAG`. An object that occurs twice is stored once, and comes back as one object.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_transverse.models.arrays import describe
from torch_transverse.models.model import Model
from torch_transverse.tensors import MPO, MPS

TAG = "$type"
_ATOMS = (type(None), bool, int, float, str)
_FORMS: dict[type, Callable[[Any], dict[str, Any]]] = {}
_MAKERS: dict[str, Callable[..., Any]] = {}


class NotStored(LookupError):
    """The data hold only the description of an object, as of a function."""


def fields_of(value: Any) -> dict[str, Any]:
    """The arguments of a dataclass or a named tuple."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    return value._asdict()


def storable(kind: type, parts: Callable[[Any], dict[str, Any]] = fields_of) -> None:
    """Store a public class as its `parts`, the arguments that rebuild it, under its own name."""
    _FORMS[kind], _MAKERS[kind.__name__] = parts, kind


def encode(value: Any, lenient: bool = False) -> Any:
    """A copy of `value` as plain data. If `lenient`, what cannot be stored is described."""
    seen: dict[int, tuple[Any, Any]] = {}  # holding each original keeps its id unique
    forms = _FORMS | {model: model.settings for model in _own_models()}

    def visit(part: Any) -> Any:
        if type(part) in _ATOMS:
            return part
        if id(part) not in seen:
            seen[id(part)] = part, plain(part)
        return seen[id(part)][1]

    def plain(part: Any) -> Any:
        if type(part) in forms:
            parts = forms[type(part)](part)
            return {TAG: type(part).__name__, **{k: visit(entry) for k, entry in parts.items()}}
        if isinstance(part, Tensor):
            copy = part.detach().to_dense().to("cpu", copy=True).resolve_conj().resolve_neg()
            return {TAG: "trained", "tensor": copy} if part.requires_grad else copy
        if isinstance(part, np.ndarray | np.generic):
            if part.dtype.kind not in "biufc":
                return visit(part.tolist())
            return {TAG: "array", "tensor": torch.from_numpy(np.array(part, order="C"))}
        if type(part) in (list, tuple):
            return type(part)(map(visit, part))
        if isinstance(part, Mapping):
            if all(type(key) is str and key != TAG for key in part):
                return {key: visit(entry) for key, entry in part.items()}
            return {TAG: "dict", "items": visit(list(part.items()))}
        if not lenient:
            raise TypeError(f"{describe(part)} is not made of numbers, strings and tensors")
        return {TAG: "described", "text": describe(part)}

    return visit(value)


def decode(data: Any, device: torch.device) -> Any:
    """What `encode` was given, with its tensors on `device`."""
    seen: dict[int, Any] = {}
    makers = _MAKERS | {model.__name__: model for model in _own_models()}

    def visit(part: Any) -> Any:
        if type(part) in _ATOMS:
            return part
        if id(part) not in seen:
            seen[id(part)] = rebuilt(part)
        return seen[id(part)]

    def rebuilt(part: Any) -> Any:
        if isinstance(part, Tensor):
            return part.to(device, copy=True)
        if not isinstance(part, dict):
            return type(part)(map(visit, part))
        if part.get(TAG) == "described":
            raise NotStored(part["text"])
        parts = {name: visit(entry) for name, entry in part.items() if name != TAG}
        if TAG in part and part[TAG] not in makers:
            raise ValueError(f"the file holds a {part[TAG]!r}; upgrade torch_transverse to read it")
        return makers[part[TAG]](**parts) if TAG in part else parts

    return visit(data)


def readable(data: Any) -> Any:
    """Plain data for the eye and for JSON: tensors become lists, with every digit."""
    if isinstance(data, Tensor):
        if data.is_complex():
            return {"real": data.real.tolist(), "imag": data.imag.tolist()}
        return data.tolist()
    if isinstance(data, list | tuple):
        return [readable(part) for part in data]
    if not isinstance(data, dict):
        return data
    if data.get(TAG) in ("array", "trained"):
        return readable(data["tensor"])
    if data.get(TAG) == "described":
        return data["text"]
    return {"type" if name == TAG else name: readable(part) for name, part in data.items()}


def _own_models(base: type = Model) -> Iterator[type[Model]]:
    """The library's models. A user's class is code, which a file can only describe."""
    model: type[Model]
    for model in base.__subclasses__():
        if model.__module__.startswith("torch_transverse."):
            yield from (model, *_own_models(model))


_MAKERS["dict"] = lambda items: dict(items)
_MAKERS["array"] = lambda tensor: tensor.numpy(force=True)[()]
_MAKERS["trained"] = lambda tensor: tensor.requires_grad_()  # a model's scheme can depend on it
storable(complex, lambda z: {"real": z.real, "imag": z.imag})
for _kind in (MPS, MPO):
    storable(_kind, lambda chain: {"arrays": chain.arrays, "log_scale": chain.log_scale})
