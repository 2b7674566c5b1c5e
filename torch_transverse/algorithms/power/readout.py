"""Eigenvalues, expectation values and gradients from the vectors at every cut of a unit cell."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torch_transverse.algorithms.fronts import Fronts
from torch_transverse.algorithms.power.ends import log_overlap
from torch_transverse.algorithms.power.solver import Pair
from torch_transverse.models.terms import Term
from torch_transverse.networks.column import Block, Column, Vector, merged
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.network import Network
from torch_transverse.truncation.kernel import compress_alone
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation

_WINDOW = 100  # the largest product of vertical legs that is contracted without a truncation


def through_cell(grid: Grid, pair: Pair, max_bond: int) -> Fronts:
    """The vectors at every cut, from those at cut 0."""
    truncation = Truncation(max_bond, method="rdm")
    lefts, rights = [pair[0]], [pair[1]]
    for x in range(1, grid.cell):
        lefts += compress_alone(grid.column(x - 1).mirrored(), lefts[-1], truncation).vectors
        rights += compress_alone(grid.column(-x), rights[-1], truncation).vectors
    empty = Fronts.empty(grid)
    return Fronts(tuple(lefts), (rights[0], *rights[:0:-1]), empty.fresh, empty.discarded)


def log_pairing(grid: Grid, cut: int, left: Vector, right: Vector) -> Tensor:
    """log ⟨L|R⟩ [batch] at a cut."""
    scale = left.log_scale + right.log_scale
    if not grid.height:
        return scale
    kets = right.tensors
    if grid.space.folded:
        kets = [a * metric[:, None, :, None] for a, metric in zip(kets, grid.metrics(cut))]
    return scale + log_overlap(left.tensors, kets)


def log_eigenvalue(grid: Grid, fronts: Fronts) -> Tensor:
    """The sum of log ⟨L|E|R⟩/⟨L|R⟩ over the columns of a cell, in which all scales cancel."""
    terms = []
    for x in range(grid.cell):
        left, right = fronts.around(x, 1)
        column = Sandwich(left, [grid.column(x)], right).log_value
        terms.append(column - log_pairing(grid, x, *fronts.around(x, 0)))
    return torch.stack(terms).sum(0)


def log_tangent(grid: Grid, fronts: Fronts) -> Tensor:
    """A number [batch] with the first derivatives of the log eigenvalue (Hellmann-Feynman)."""
    terms = []
    for cut in range(grid.cell):
        left, right = fronts.around(cut - 1, 2)
        terms.append(Sandwich(left, grid.tangent(cut), right).log_value)
    return torch.stack(terms).sum(0)


def terms_of(network: Network) -> list[Term]:
    """The terms of a network's operator, without a graph; none for an amplitude."""
    if network._observable is None:
        return []
    with torch.no_grad():
        return network._observable.terms(network._recipe.times[-1], network._grid.cell)


def with_operator(grid: Grid, site: int, matrix: Tensor, dim: int) -> tuple[Column, Column]:
    """The complex column of the sites that `matrix` covers from `site` on, with it and without."""
    width = round(math.log(matrix.shape[-1], dim))
    plain = _complex(merged([grid.column(x) for x in range(site, site + width)]))
    matrix = matrix.expand(grid.batch, -1, -1)
    if grid.space.folded:
        return plain._replace(top=grid.space.covector(matrix, dim)), plain
    return plain.inserted(grid.heights[-1], matrix), plain


def expectation(grid: Grid, fronts: Fronts, terms: Sequence[Term], dim: int, bond: int) -> Tensor:
    """Σ ⟨L|E_O|R⟩/⟨L|E_1|R⟩ [batch] over the terms of an operator."""
    values = []
    for term in terms:
        site, columns = term.site, []
        for factor in term.factors:
            columns.append(with_operator(grid, site, factor, dim))
            site += Term(site, (factor,)).width(dim)
        left, right = map(_complex_vector, fronts.around(term.site, site - term.site))
        measured, plain = (_log_value(left, list(row), right, bond) for row in zip(*columns))
        values.append((measured - plain).exp())
    return torch.stack(values).sum(0)


def _complex_vector(vector: Vector) -> Vector:
    return vector._replace(tensors=[a.to(a.dtype.to_complex()) for a in vector.tensors])


def _log_value(left: Vector, columns: list[Column], right: Vector, bond: int) -> Tensor:
    """log ⟨L|columns|R⟩; the outer columns of a long string go into R one by one."""

    def size(column: Column) -> int:
        return max((block.tensor.shape[1] for block in column.blocks), default=1)

    while len(columns) > 1 and math.prod(map(size, columns)) > _WINDOW:
        (right,) = compress_alone(columns.pop(), right, Truncation(bond)).vectors
    log = Sandwich(left, columns, right).log_value
    # An operator that annihilates the state leaves an environment that cannot be normalised.
    return log.masked_fill(log.isnan(), -torch.inf)


def _complex(column: Column) -> Column:
    dtype = column.top.dtype.to_complex()
    block = cache(lambda b: Block(b.tensor.to(dtype), b.left, b.right))
    return Column(column.bottom.to(dtype), list(map(block, column.blocks)), column.top.to(dtype))
