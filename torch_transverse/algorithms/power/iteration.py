"""Plain power iteration: apply a column to each vector, compress, and repeat."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.algorithms.fronts import Fronts
from torch_transverse.algorithms.power import readout
from torch_transverse.algorithms.power.ends import stirred
from torch_transverse.algorithms.power.solver import Options, Pair, Reading
from torch_transverse.linalg.factorisations import triangular
from torch_transverse.machine import memory
from torch_transverse.models.arrays import identity, kron, of_order_one
from torch_transverse.models.terms import Term
from torch_transverse.networks.column import Vector
from torch_transverse.networks.grid import Grid
from torch_transverse.truncation.kernel import Compressed, compress_alone, compress_pair
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation, pruning, squeezing

_JITTER = 30  # a residual that has stopped falling may be this many times the amplitude dropped
_GROWTH = 2  # with `grow_bond`, the limit of the bond rises by this much in each iteration


@dataclass(frozen=True, eq=False)
class IterationState:
    """All that the iteration remembers.

    Attributes:
        bond: The limit of the bond in the latest iteration.
        entropies: Those of the weights kept at each bond, [batch, bonds], if they are watched.
        squeezed: Whether the RDM has lost too much, so that "auto" has gone over to the RTM.
    """

    fronts: Fronts
    bond: int
    entropies: Tensor | None
    residual: Tensor
    converged: Tensor
    squeezed: bool = False


class Iteration:
    """The power method of the paper, for any network.

    Args:
        terms: The operator of an expectation value, on sites of the size `dim`.
    """

    def __init__(self, grid: Grid, options: Options, terms: Sequence[Term], dim: int) -> None:
        self.grid, self.options, self.terms, self.dim = grid, options, terms, dim
        self._aimed = options.optimize_operator and options.truncation.method != "rdm"

    def start(self, pair: Pair | None) -> IterationState:
        """The state before the first iteration, from the edges or from a pair at cut 0."""
        grid, bond = self.grid, self.options.truncation.max_bond
        if pair is None:
            left, right = edges(grid, bond)
            if self.options.boundary == "ring" and not self.terms and grid.height:
                left, right = (v._replace(tensors=stirred(v.tensors)) for v in (left, right))
            pair = left, right
        fronts = readout.through_cell(grid, pair, bond)
        unknown = torch.full_like(fronts.discarded, torch.inf)
        first = min(bond, pair[1].bond_dim) if self.options.grow_bond else bond
        return IterationState(fronts, first, None, unknown, unknown < 0)

    def advance(self, state: IterationState) -> IterationState:
        """A new pair of vectors at every cut."""
        options, fronts = self.options, state.fronts
        if not self.grid.height:
            return replace(state, residual=fronts.discarded, converged=fronts.discarded == 0)
        bond = min(state.bond + _GROWTH, options.truncation.max_bond)
        truncation = self._truncation(bond, state.squeezed)
        pairs: list[Compressed] = []
        while len(pairs) < self.grid.cell:
            new = [self._compressed(fronts, cut, truncation) for cut in fronts.next_cuts]
            fronts, pairs = fronts.renewed(new), pairs + new
        discarded = torch.stack([pair.discarded for pair in pairs]).amax(0)
        fronts = replace(fronts, discarded=discarded)

        entropies, limit = None, torch.full_like(discarded, options.tol)
        if options.criterion == "entropy":
            weights = [w for pair in pairs for w in pair.weights]
            entropies = torch.stack([torch.zeros_like(limit), *map(_entropy, weights)], 1)
            earlier = torch.inf if state.entropies is None else state.entropies
            residual = (entropies - earlier).abs().amax(1)
        else:
            before, after = state.fronts.rights, fronts.rights
            if fronts.lefts[0] is not fronts.rights[0]:
                before, after = before + state.fronts.lefts, after + fronts.lefts
            residual = torch.stack(list(map(_distance, before, after))).amax(0)
            # Truncation keeps the vectors from coming to rest, the more so the more it drops.
            jitter = torch.where(residual >= state.residual, _JITTER, 1) * discarded.sqrt()
            limit = limit.maximum(jitter)
        growing = fronts.bond_dim == bond < options.truncation.max_bond
        squeezed = state.squeezed or self._too_lossy(fronts, truncation)
        unfinished = growing or squeezed != state.squeezed
        converged = (state.converged | (residual <= limit)) & (not unfinished)
        return IterationState(fronts, bond, entropies, residual, converged, squeezed)

    def read(self, state: IterationState) -> Reading:
        grid, fronts, finished = self.grid, state.fronts, bool(state.converged.all())
        log, bond = readout.log_eigenvalue(grid, fronts), fronts.bond_dim
        reading = Reading(
            log, None, state.residual, fronts.discarded, state.converged, bond, finished
        )
        if not self.terms:
            return reading
        value, slip = readout.expectation(grid, fronts, self.terms, self.dim, state.bond), None
        if finished and (self._aimed or self.options.truncation.method.startswith("rtm")):
            # An RTM can be blind to what it drops, but then E|R⟩ and |R⟩ give different values.
            one = identity(self.dim, value)
            wide = [Term(term.site - 2, (one, one, *term.factors)) for term in self.terms]
            slip = (readout.expectation(grid, fronts, wide, self.dim, state.bond) - value).abs()
        return reading._replace(value=value, slip=slip)

    def vectors(self, state: IterationState) -> Pair:
        """The left and the right vector at cut 0, up to factors."""
        return state.fronts.around(0, 0)

    def _truncation(self, bond: int, squeezed: bool) -> Truncation:
        """The user's truncation at this bond, and what "auto" means for an expectation value."""
        truncation, space = replace(self.options.truncation, max_bond=bond), self.grid.space
        if truncation.method != "auto" or self._aimed or not self.terms:
            return truncation
        return squeezing(truncation) if squeezed else pruning(truncation, space.dtype)

    def _too_lossy(self, fronts: Fronts, used: Truncation) -> bool:
        """Whether `max_bond` keeps the RDM of "auto" from meeting `tol`.

        Until then the RDM is safer, since a symmetry can blind the RTM. On an unfolded network the
        RTM is blind to much of what an operator sees, and is never taken.
        """
        if used.method == self.options.truncation.method or not self.grid.space.folded:
            return False
        bearable = max(used.cutoff or 0, (self.options.tol / 10) ** 2)
        return fronts.bond_dim >= used.max_bond and float(fronts.discarded.max()) > bearable

    def _compressed(self, fronts: Fronts, cut: int, truncation: Truncation) -> Compressed:
        grid = self.grid
        left, right = fronts.around(cut - 1, 2)
        _require_room(grid, fronts.bond_dim)
        if not self._aimed:
            sandwich = Sandwich(left, (grid.column(cut - 1), grid.column(cut)), right)
            return compress_pair(sandwich, truncation, grid.symmetric, refined=grid.damping < 1)

        # ⟨L O|1 R⟩ gives the new right vector, and ⟨L 1|O R⟩ the new left one.
        matrix = of_order_one(_whole(self.terms, self.dim))
        width, one = round(math.log(matrix.shape[-1], self.dim)), identity(self.dim, matrix)

        def against(*factors: Tensor, site: int) -> Compressed:
            starts = (site, cut)
            columns = [readout.with_operator(grid, *a, self.dim)[0] for a in zip(starts, factors)]
            ends = fronts.around(site, width + 1)
            sandwich = Sandwich(ends[0], columns, ends[1])
            return compress_pair(sandwich, truncation, False, refined=grid.damping < 1)

        new = against(matrix, one, site=cut - width)
        mirror = new.vectors[1]
        if truncation.method == "rtm" or not grid.symmetric:
            mirror = against(one, matrix, site=cut - 1).vectors[0]
        return new._replace(vectors=[mirror, new.vectors[1]])


def edges(grid: Grid, max_bond: int) -> Pair:
    """The first and the last unit cell of an open chain."""
    truncation = Truncation(max_bond, method="rdm")
    left = right = grid.empty().padded(grid.height, grid.bottoms[0].detach())
    for x in range(grid.cell if grid.height else 0):
        first = grid.column(x, edge=None if x else "left").mirrored()
        (left,) = compress_alone(first, left, truncation).vectors
        last = grid.column(-1 - x, edge=None if x else "right")
        (right,) = compress_alone(last, right, truncation).vectors
    return right if grid.symmetric else left, right


def _require_room(grid: Grid, bond: int) -> None:
    bottom, blocks, _ = grid.column(0)
    vertical, leg = (max(block.tensor.shape[axis] for block in blocks) for axis in (1, 2))
    entries = bond**2 * (grid.height * (vertical**2 + 2 * leg) + 3 * leg * vertical**2)
    memory.require(entries, bottom, f"an iteration at bond {bond}", "lower max_bond")


def _whole(terms: Sequence[Term], dim: int) -> Tensor:
    """The sum of the terms, each moved to site 0, as one matrix."""
    matrices = [term.matrix() for term in terms]
    size = max(matrix.shape[-1] for matrix in matrices)
    padded = [kron(m, identity(size // m.shape[-1], m)) for m in matrices]
    return torch.stack(torch.broadcast_tensors(*padded)).sum(0)


def _distance(old: Vector, new: Vector) -> Tensor:
    """The sine [batch] of the angle between two vectors: the residual |E v - λ v| / |E v|.

    Both are carried in one orthonormal basis, since overlaps would lose half of the digits.
    """
    carries: Sequence[Tensor] = [old.tensors[0].new_ones(len(old.log_scale), 1, 1)] * 2
    for both in zip(old.tensors, new.tensors):
        sites = [torch.einsum("bka,basc->bksc", *x).flatten(1, 2) for x in zip(carries, both)]
        sites = [site / vector_norm(site, dim=(1, 2), keepdim=True) for site in sites]
        triangle = triangular(torch.cat(sites, 2))
        carries = triangle.split([site.shape[2] for site in sites], 2)
    return vector_norm(carries[1][:, 1:], dim=(1, 2))


def _entropy(weights: Tensor) -> Tensor:
    shares = weights.abs() / weights.abs().sum(1, keepdim=True)
    return -torch.xlogy(shares, shares).sum(1)
