"""Steps in imaginary time on an infinite MPS, and the ladder that removes their errors."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_transverse.algorithms.tebd.canonical import canonical
from torch_transverse.algorithms.tebd.folding import row_in
from torch_transverse.algorithms.tebd.measurement import density_matrices
from torch_transverse.algorithms.tebd.state import InfiniteMPS
from torch_transverse.algorithms.tebd.update import stepped
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.linalg import eig
from torch_transverse.linalg.factorisations import singular_values, spectral_norm
from torch_transverse.linalg.krylov import arnoldi, norms
from torch_transverse.linalg.subspace import probes
from torch_transverse.models.arrays import identity
from torch_transverse.models.chain import Chain, repeated
from torch_transverse.models.model import Model
from torch_transverse.models.rows import Row
from torch_transverse.models.splitting import Cell, brickwork_rows
from torch_transverse.models.step import step_rows
from torch_transverse.models.terms import Term
from torch_transverse.networks.space import Space
from torch_transverse.runtime.ladder import bonds

FIRST_BOND, FIRST_STEP = 8, 0.5  # the step is in units of the inverse norm of a term
_GROWTH, _HALVINGS = 1.5, 5
_FALL = 4  # at least, of the error of the time step when that is halved; in the limit it is 16
_NEGLIGIBLE = 1e-2  # of the tolerance: a Schmidt value that is dropped
_KRYLOV = 24


class Cooler(Model):
    """The terms of one H as a brickwork, in units of their largest norm and less their mean.

    Attributes:
        terms: The matrix [1, d^k, d^k] that starts on each site of a cell, as it was given.
        scale: That norm.
    """

    def __init__(self, terms: Cell, dim: int, chain: Chain, mixed: bool) -> None:
        super().__init__(dim)
        self.terms, self.chain, self.width = terms, chain, Term(0, terms[:1]).width(dim)
        self.space = Space(chain.device, chain.dtype, folded=mixed, real=mixed)
        one = identity(dim**self.width, terms[0])
        bare = [h - one * h[0].diagonal().mean() for h in terms]
        self.scale = max(float(spectral_norm(h)) for h in bare) or 1.0
        self._bare, self.cell = (
            tuple(h / self.scale for h in bare),
            math.lcm(len(terms), self.width),
        )
        self._rows_of = cache(self._made_rows)

    def rows(self, time: float, dt: complex, chain: Chain) -> list[Row]:
        return brickwork_rows(self._bare, dt, chain, self.dim, self.width)

    def product(self, vectors: Sequence[Tensor]) -> InfiniteMPS:
        """The product state of unit vectors [batch, n], one for each site of a cell."""
        one = vectors[0].real.new_ones(len(vectors[0]), 1)
        tensors = tuple(vector[:, None, :, None] for vector in vectors)
        return InfiniteMPS(tensors, (one,) * len(vectors), 0 * one[:, 0], 0 * one[:, 0])

    def cooled(
        self, mps: InfiniteMPS, dt: float, steps: int, limits: Truncation, order: int = 4
    ) -> InfiniteMPS:
        """exp(-steps dt H) applied, on both sides of a density matrix; in canonical form."""
        for _ in range(steps):
            mps = stepped(mps, self._rows_of(dt, order), limits)
        left = mps.schmidt[0].diag_embed().to(mps.tensors[0])
        right = identity(left.shape[1], left).expand_as(left)
        return mps.truncated_to(*canonical(mps.tensors, left, right, limits, rough=True))

    def densities(self, mps: InfiniteMPS) -> Tensor:
        """[batch, site of the cell, d^k, d^k] on the sites of each term."""
        return density_matrices(mps, self.space, self.dim, self.width)

    def energy_of(self, densities: Tensor) -> Tensor:
        """Per site, [batch]."""
        terms = torch.cat(repeated(self.terms, densities.shape[1]))
        return torch.einsum("bxij,xji->b", densities, terms).real / densities.shape[1]

    def _made_rows(self, dt: float, order: int) -> list[Row]:
        rows = step_rows(self, 0, -1j * dt, order, (), self.chain)
        return [row_in(self.space, row, self.dim) for row in rows]


class Approximation(NamedTuple):
    """A state, its `Cooler.densities`, and how far those may still be from where they tend."""

    mps: InfiniteMPS
    densities: Tensor
    error: float = 0.0


Solve = Callable[[Approximation | None, float, Truncation, float], Approximation]


def refined(solve: Solve, tol: float, max_bond: int) -> tuple[Approximation, bool]:
    """Raise the bond, and then halve the step, until neither matters; and whether the bond did.

    Args:
        solve: Gives the state for a step and a truncation, to within a distance. It may start
            from the one before.
    """
    best, dt, of_bond, of_step = None, FIRST_STEP, math.inf, math.inf
    for bond in bonds(min(FIRST_BOND, max_bond // 2), max_bond, _GROWTH):
        limits = limits_for(bond, tol)
        before, best = best, solve(best, dt, limits, _wanted(tol, of_bond))
        if best.mps.bond_dim < bond:
            of_bond = _NEGLIGIBLE * tol
        elif before is not None:
            of_bond = float(distance(before.densities, best.densities))
        if of_bond <= tol / 3:
            break
    assert best is not None
    for _ in range(_HALVINGS):
        before, best = best, solve(best, dt := dt / 2, limits, _wanted(tol, of_bond))
        of_step = float(distance(before.densities, best.densities)) / (_FALL - 1)
        if of_step <= max(tol / 3, of_bond / 2, best.error):
            break
    return best._replace(error=best.error + of_bond + of_step), of_bond > tol / 3


def _wanted(tol: float, of_bond: float) -> float:
    """Beside the error of a bond, there is no need to relax much further."""
    return max(tol / 10, of_bond / 30 if of_bond < math.inf else 0)


def limits_for(bond: int, tol: float) -> Truncation:
    return Truncation(bond, min(_NEGLIGIBLE * tol, 1e-4) ** 2)


def distance(a: Tensor, b: Tensor) -> Tensor:
    """The most [batch] that an operator of norm 1 differs by between two sets of `densities`."""
    return singular_values(a - b).sum(-1).amax(1)


def correlation_length(mps: InfiniteMPS, space: Space, dim: int) -> float:
    """In sites, from the two largest eigenvalues of the transfer matrix of a cell."""
    if (bond := mps.tensors[0].shape[1]) == 1:
        return 0.0
    if space.folded:
        values = eig(reduce(torch.matmul, (space.trace(dim)[0] @ b for b in mps.tensors)), 2).values
    else:

        def carried(vector: Tensor) -> Tensor:
            right = vector.view(bond, bond)
            for b in reversed(mps.tensors):
                right = (b[0] @ right).flatten(1) @ b[0].flatten(1).mH
            return right.view_as(vector)

        start = probes(mps.tensors[0].new_zeros(1, 1, bond**2), 1).mT
        values = arnoldi(carried, start / norms(start), min(_KRYLOV, bond**2)).values
    first, second = values[0].abs().topk(2).values.tolist()
    return math.inf if second >= first else mps.cell / math.log(first / second) if second else 0.0
