"""Brickwork steps with their neighbouring half steps merged, which saves one row in three.

    E/2  O  E/2 | E/2  O  E/2 | …     →     E/2  O | E  O | …

The state then lags behind each step by a tail, E/2, which the read-out applies to a few sites.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, cast

from torch import Tensor

from torch_transverse.models.arrays import identity, kron
from torch_transverse.models.rows import Gates, OnSite, Row
from torch_transverse.networks.recipe import Recipe, Step


class Merged(NamedTuple):
    """The shorter steps, and after each the gates on the even bonds that would complete it."""

    steps: list[Step]
    tails: list[Gates]


class _Parts(NamedTuple):
    head: Gates
    middle: Step
    tail: Gates


def merged_steps(recipe: Recipe) -> Merged | None:
    """None, unless every step begins and ends with gates on even bonds."""
    steps, cell = recipe.steps, recipe.chain.sites or math.lcm(recipe.cell, 2)
    parts = {step: _parts(step, cell) for step in dict.fromkeys(steps)}
    if not steps or None in parts.values():
        return None
    known = {step: found for step, found in parts.items() if found}
    pairs = list(zip([None, *steps], steps))
    made = {}
    for before, step in dict.fromkeys(pairs):
        head, middle, _ = known[step]
        made[before, step] = (
            head if before is None else _joined([known[before].tail, head], cell),
            *middle,
        )
    return Merged([made[pair] for pair in pairs], [known[step].tail for step in steps])


def _parts(step: Step, cell: int) -> _Parts | None:
    crossing = [n for n, row in enumerate(step) if not isinstance(row, OnSite)]
    if len(crossing) < 3 or not all(_on_even_bonds(step[crossing[n]], cell) for n in (0, -1)):
        return None
    head, tail = step[: crossing[0] + 1], step[crossing[-1] :]
    middle = step[len(head) : -len(tail)]
    if cell % 2:  # the last site of the chain has no even bond, and so keeps its own rows
        middle = (*_on_last_site(head, cell), *middle, *_on_last_site(tail, cell))
    return _Parts(_joined(head, cell), middle, _joined(tail, cell))


def _is_even_bond(x: int, cell: int) -> bool:
    return x % 2 == 0 and x + 1 < cell


def _on_even_bonds(row: Row, cell: int) -> bool:
    if not isinstance(row, Gates) or row.width > 2 or cell < 2:
        return False
    return all((row.gates[x % row.cell] is not None) == _is_even_bond(x, cell) for x in range(cell))


def _on_last_site(rows: Sequence[Row], sites: int) -> list[OnSite]:
    last = [row.operators[(sites - 1) % row.cell] for row in rows if isinstance(row, OnSite)]
    return [OnSite((identity(u.shape[1], u),) * (sites - 1) + (u,)) for u in last]


def _joined(rows: Sequence[Row], cell: int) -> Gates:
    """One-site rows and gates on the even bonds, one after another."""

    def on_bond(row: Row, x: int) -> Tensor:
        if isinstance(row, OnSite):
            return kron(row.operators[x % row.cell], row.operators[(x + 1) % row.cell])
        return cast(Tensor, cast(Gates, row).gates[x % row.cell])

    def product(x: int) -> Tensor:
        return reduce(lambda first, second: second @ first, (on_bond(row, x) for row in rows))

    return Gates(tuple(product(x) if _is_even_bond(x, cell) else None for x in range(cell)))
