"""The results of the slices of a batch, joined into the result of the whole batch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse.algorithms.record import SHARED, Record
from torch_transverse.algorithms.storage.codec import fields_of
from torch_transverse.tensors import MPS

# How the plain fields of a record merge. Times can run backwards, hence the modulus.
_MERGED: dict[str, Any] = {
    "bond_dims": lambda parts: torch.stack(parts).amax(0),
    "bond_dim": max,
    "iterations": max,
    "trusted_until": lambda parts: min(parts, key=abs),
}


def require_batch(value: Any, size: int) -> None:
    """Refuse what does not hold `size` members along its first axis."""
    if isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            require_batch(entry, size)
        return
    found = value._batch if isinstance(value, Record) else None
    if isinstance(value, Tensor | MPS):
        found = next(iter((value.log_scale if isinstance(value, MPS) else value).shape), None)
    if found != size:
        raise ValueError(
            f"run must return results or tensors whose first axis has the {size} members of its "
            f"slice, got a {type(value).__name__} with {found or 'no'} members"
        )


def joined(parts: Sequence[Any], slices: Sequence[range], size: int) -> Any:
    """One value from those of `slices` of a batch of `size`. Members in no slice become NaN."""
    first = parts[0]
    if isinstance(first, Tensor):
        return _placed(parts, slices, size, pad=False)
    if isinstance(first, MPS):  # zeros fill up the smaller bonds
        arrays = [_placed(site, slices, size, pad=True) for site in zip(*(m.arrays for m in parts))]
        return MPS(arrays, log_scale=joined([mps.log_scale for mps in parts], slices, size))
    if isinstance(first, Record):
        columns = {name: [getattr(part, name) for part in parts] for name in fields_of(first)}
        return replace(first, **{k: _field(k, v, slices, size) for k, v in columns.items()})
    if isinstance(first, dict):
        return {key: joined([part[key] for part in parts], slices, size) for key in first}
    if isinstance(first, list | tuple):
        return type(first)(joined(entries, slices, size) for entries in zip(*parts, strict=True))
    if any(part != first for part in parts):
        raise ValueError(f"the slices of a batch must agree in all but their tensors, got {parts}")
    return first


def _field(name: str, parts: list[Any], slices: Sequence[range], size: int) -> Any:
    first = parts[0]
    if name in _MERGED:
        return _MERGED[name](parts)
    if name in SHARED:
        if not all(torch.equal(part, first) for part in parts):
            raise ValueError(f"the slices of a batch must have the same {name}")
        return first
    if name == "settings" and len(slices[0]) < size:
        common = {k: v for k, v in first.items() if all(part.get(k) == v for part in parts)}
        own = [{k: v for k, v in part.items() if k not in common} for part in parts]
        return {**common, "slices": [{"members": list(s), **o} for s, o in zip(slices, own)]}
    if isinstance(first, bool):  # converged
        return all(parts) and sum(map(len, slices)) == size
    return first if name == "settings" else joined(parts, slices, size)


def _placed(parts: Sequence[Tensor], slices: Sequence[range], size: int, pad: bool) -> Tensor:
    shapes, first = [part.shape[1:] for part in parts], parts[0]
    if not pad and len(set(shapes)) > 1:
        raise ValueError(f"the slices of a batch must have one shape, got {[*map(list, shapes)]}")
    inexact = first.is_floating_point() or first.is_complex()
    blank = complex(math.nan, math.nan) if first.is_complex() else math.nan if inexact else 0
    whole = first.new_full((size, *map(max, zip(*shapes))), 0 if pad else blank)
    for part, members in zip(parts, slices):
        whole[(slice(members.start, members.stop), *map(slice, part.shape[1:]))] = part
    return whole
