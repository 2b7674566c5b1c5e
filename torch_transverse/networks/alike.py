"""Which places of a finite chain are alike, so that one can do the work of all."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_transverse.models.rows import Gates, Row
from torch_transverse.models.states import State

Arrays = TypeVar("Arrays", bound=Row | State)

_ROUNDING = 100  # times the precision: how far two tensors made from equal gates can differ


def are_equal(a: Tensor, b: Tensor) -> bool:
    """Whether two arrays [batch, ...] differ by rounding alone."""
    tolerance = _ROUNDING * torch.finfo(a.dtype).eps
    return a.shape[1:] == b.shape[1:] and bool((a - b).abs().max() <= tolerance * a.abs().max())


def first_places(keys: Iterable[Hashable]) -> list[int]:
    """For each key, the place at which it first occurs."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(key, place) for place, key in enumerate(keys)]


def share_equal_arrays(part: Arrays, sites: int) -> Arrays:
    """A row or a state in which equal arrays are one object, unless they carry a gradient.

    The gates that join a lead stay as they are, since the lead has fixed how they are split.
    """
    own = sites - part.width + 1 if isinstance(part, Gates) else sites
    cells = {f.name: getattr(part, f.name) for f in fields(part)}
    cells = {name: cell for name, cell in cells.items() if type(cell) is tuple}
    shared: dict[str, Any] = {n: (*_share(cell[:own]), *cell[own:]) for n, cell in cells.items()}
    return replace(part, **shared)


def _share(cell: Sequence[Tensor | None]) -> list[Tensor | None]:
    arrays = [a for a in dict.fromkeys(cell) if a is not None and not a.requires_grad]
    if len(arrays) < 2:
        return list(cell)
    on_host = torch.cat([a.flatten() for a in arrays]).cpu().resolve_conj().numpy()
    entries = np.split(on_host, np.cumsum([a.numel() for a in arrays]))
    places = first_places((a.shape, e.tobytes()) for a, e in zip(arrays, entries))
    first: dict[Tensor | None, Tensor] = {a: arrays[place] for a, place in zip(arrays, places)}
    return [first.get(a, a) for a in cell]
