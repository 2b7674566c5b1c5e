"""⟨A_x(t) B_0(t_B)⟩ as the response to a change of the density matrix.

With b = B - ⟨B⟩, the product bρ is H₁ + iH₂ for the Hermitian H₁ = (bρ + ρb†)/2 and
H₂ = (bρ - ρb†)/2i. Each ρ + εH has trace 1 and evolves in real arithmetic like any density matrix.
The evolution is linear, so the change of ⟨A⟩ over ε is the connected correlator, for any ε;
here ε = 1/‖B‖.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torch_transverse.algorithms.cone.shape import USUAL_TIP
from torch_transverse.algorithms.correlator.background import Background
from torch_transverse.algorithms.finite.strip import Strip
from torch_transverse.boundary.boundaries import Boundaries
from torch_transverse.boundary.policy import require_suitable
from torch_transverse.boundary.readout import Window, neighbours, single_sites, trace_distance
from torch_transverse.boundary.truncation import Truncation
from torch_transverse.linalg.factorisations import spectral_norm
from torch_transverse.models.arrays import identity, kron
from torch_transverse.models.rows import Gates, OnSite
from torch_transverse.networks.grid import Insertion
from torch_transverse.networks.recipe import Recipe
from torch_transverse.runtime.driver import solved

_GENERATION = 0.25  # the cost of one of the cone, in sites of a strip
_ROUNDING = 8  # times the precision: a change of ρ that is no change


class Densities(NamedTuple):
    """The components [batch, step, site, n] along a strip, and how well they are known."""

    components: Tensor
    mismatch: Tensor
    bond: int
    discarded: Tensor

    def with_doubts_of(self, other: "Densities") -> "Densities":
        mismatch, discarded = (
            self.mismatch.maximum(other.mismatch),
            self.discarded.maximum(other.discarded),
        )
        return Densities(self.components, mismatch, max(self.bond, other.bond), discarded)


class Response:
    """One strip for the unperturbed chain, and one for each Hermitian part of bρ.

    Args:
        sites: Where A is measured.
        origin: Where B acts.
        at: The step after which it acts.
    """

    def __init__(
        self, recipe: Recipe, truncation: Truncation, sites: Sequence[int], origin: int, at: int
    ) -> None:
        self.grid = grid = recipe.folded()
        require_suitable(truncation, grid, operator=truncation.method == "rtm_sym")
        grid.require_room()
        self._recipe, self._origin, self._wanted = recipe, origin, [*sites, origin]
        first, last = min(self._wanted), max(self._wanted)
        # What goes further than half the cone does not come back in time.
        margin = math.ceil(sum(recipe.distances) / 2) + 1
        span = range(first - margin, last + margin + 1) if grid.sites is None else range(grid.sites)
        self._near = range(max(first - 1, span.start), min(last + 2, span.stop))
        # The RDM's boundaries can be mirror images, whose readings agree however wrong they are.
        windows = neighbours(self._near) + [Window(origin, 1)] * (truncation.method == "rdm")
        self.strip = Strip(recipe, grid, truncation, span, list(dict.fromkeys(windows)), at)

    def run(self, b: Tensor, connected: bool, bar: tqdm) -> Densities:
        """The complex components of Bρ(t) on `sites`.

        Args:
            b: The matrix [1, d, d] of B.
            connected: Whether to take B - ⟨B⟩ in its place.
        """
        grid, origin, dim, strip = self.grid, self._origin, self._recipe.dim, self.strip
        norm = float(spectral_norm(b[0])) or 1.0
        phases = [phase for phase in (1, 1j) if self._acts(b / (phase * norm))]
        background = Background(self._recipe, grid, strip.truncation)
        cone = (
            0 if grid.sites else _GENERATION * (background.shape.passing(strip.steps) + USUAL_TIP)
        )
        work = cone + len(strip.sites) * (len(phases) + (not self._is_stationary))
        share = len(strip.sites) / (work or 1)
        if grid.sites:
            plain = solved(replace(strip, windows=(), paired=False)).boundaries
        else:
            plain = self._along_strip(solved(background, bar, cone / work).history[-1])
        # A boundary that does not hold the column of B serves every strip.
        lefts = {cut: left for cut, left in plain.lefts.items() if cut <= origin}
        rights = {cut: right for cut, right in plain.rights.items() if cut > origin}
        known = Boundaries(lefts, rights, {strip.sites.start: plain.discarded})
        found = self._stationary() if self._is_stationary else self._read(plain, None, bar, share)
        del plain

        rho = found.components
        mean = rho[:, 0, -1].to(b.dtype) @ grid.space.covector(b, dim)[0]
        centred = b - mean[:, None, None] * identity(dim, b)
        product = mean[:, None, None, None] * rho * (not connected)
        for phase in phases:
            change = self._hermitian_part(centred / (phase * norm))
            insertion = Insertion(
                origin, grid.heights[strip.first_step], identity(dim**2, change) + change
            )
            perturbed = self._read(known, insertion, bar, share)
            product = product + (perturbed.components - rho) * (phase * norm)
            found = found.with_doubts_of(perturbed)
        bar.update(1 - bar.n)
        return found._replace(components=product[:, :, :-1])

    @cached_property
    def _is_stationary(self) -> bool:
        """Whether unitary gates act on the state of infinite temperature, which they keep."""
        rows = [row for step in self._recipe.steps[:1] for row in step]
        mixed = self.grid.tops[0] / self._recipe.dim
        return (
            self._recipe.state.is_product
            and all(isinstance(row, OnSite | Gates) for row in rows)
            and all(bool((bottom == mixed).all()) for bottom in self.grid.bottoms)
        )

    def _stationary(self) -> Densities:
        count = self.strip.steps + 1 - self.strip.first_step
        rho = self.grid.bottoms[0].detach()[:, None, None]
        rho = rho.expand(self.grid.batch, count, len(self._wanted), -1)
        return Densities(rho, torch.zeros_like(rho[:, :, 0, 0]), 1, self.grid.zeros())

    def _along_strip(self, cell: Boundaries) -> Boundaries:
        """The boundaries of an infinite chain at every cut of the strip."""
        cuts = range(self.strip.sites.start, self.strip.sites.stop + 1)
        lefts, rights = ({cut: cell.around(cut)[side] for cut in cuts} for side in (0, 1))
        return Boundaries(lefts, rights, {cuts.start: cell.discarded})

    def _read(
        self, known: Boundaries, insertion: Insertion | None, bar: tqdm, share: float
    ) -> Densities:
        """A strip's density matrices on `sites`, and then on `origin`."""
        strip = replace(self.strip, grid=self.grid.changed(insertion=insertion), known=known)
        state, start = solved(strip, bar, share), self._near.start
        rho, mismatch = single_sites(
            [state.densities[w] for w in neighbours(self._near)], self.grid
        )
        if (alone := state.densities.get(Window(self._origin, 1))) is not None:
            mismatch = mismatch.maximum(trace_distance(alone, rho[:, :, self._origin - start]))
        wanted = rho[:, :, [x - start for x in self._wanted]]
        return Densities(wanted, mismatch, state.bond, state.boundaries.discarded)

    def _hermitian_part(self, b: Tensor) -> Tensor:
        """The real matrix [batch, n, n] of ρ → (bρ + ρb†)/2."""
        basis, one = self.grid.space.basis(b.shape[-1]), identity(b.shape[-1], b)
        return (basis.mH @ (kron(b, one) + kron(one, b.conj())) @ basis).real / 2

    def _acts(self, b: Tensor) -> bool:
        """Whether bρ + ρb† can be anything but zero. A commutator with a product state often is."""
        change = self._hermitian_part(b)
        if not self.grid.heights[self.strip.first_step]:
            change = change @ self.grid.column(self._origin, 0).bottom[:, :, None]
        return bool(change.abs().max() > _ROUNDING * torch.finfo(change.dtype).eps)
