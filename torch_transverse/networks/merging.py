"""Brickwork steps with their neighbouring half steps merged, which saves one row in three.

    E/2  O  E/2 | E/2  O  E/2 | …     →     E/2  O | E  O | …

The state then lags behind each step by a tail, E/2, which the read-out applies to a few sites.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, cast

from torch import Tensor

from torch_transverse.models.arrays import kron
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
    steps, cell = recipe.steps, math.lcm(recipe.cell, 2)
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
    if len(crossing) < 3 or not all(_on_even_bonds(step[crossing[n]]) for n in (0, -1)):
        return None
    start, stop = crossing[0] + 1, crossing[-1]
    return _Parts(_joined(step[:start], cell), step[start:stop], _joined(step[stop:], cell))


def _on_even_bonds(row: Row) -> bool:
    if not isinstance(row, Gates) or row.cell % 2 or row.width > 2:
        return False
    return all((gate is None) == x % 2 for x, gate in enumerate(row.gates))


def _joined(rows: Sequence[Row], cell: int) -> Gates:
    """One-site rows and gates on the even bonds, one after another."""

    def on_bond(row: Row, x: int) -> Tensor:
        if isinstance(row, OnSite):
            return kron(row.operators[x % row.cell], row.operators[(x + 1) % row.cell])
        return cast(Tensor, cast(Gates, row).gates[x % row.cell])

    def product(x: int) -> Tensor:
        return reduce(lambda first, second: second @ first, (on_bond(row, x) for row in rows))

    return Gates(tuple(None if x % 2 else product(x) for x in range(cell)))
