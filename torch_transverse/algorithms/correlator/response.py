"""⟨A_x(t) B_0(t_B)⟩ as the response to a change of the density matrix.

With b = B - ⟨B⟩, the product bρ is H₁ + iH₂ for the Hermitian H₁ = (bρ + ρb†)/2 and
H₂ = (bρ - ρb†)/2i. Each ρ + εH has trace 1 and evolves in real arithmetic like any density matrix.
The evolution is linear, so the change of ⟨A⟩ over ε is the connected correlator, for any ε;
here ε = 1/‖B‖.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from tqdm import tqdm

from torch_transverse.algorithms.cone.readout import Window
from torch_transverse.algorithms.cone.shape import Shape
from torch_transverse.algorithms.correlator.background import generations
from torch_transverse.algorithms.finite.readout import distance, neighbours, read, single_sites
from torch_transverse.algorithms.finite.strip import (
    Insertion,
    Known,
    Strip,
    strip_rates,
    unpartnered,
)
from torch_transverse.algorithms.fronts import require_suitable
from torch_transverse.linalg.factorisations import spectral_norm
from torch_transverse.models.arrays import identity, kron
from torch_transverse.models.rows import Gates, OnSite
from torch_transverse.networks.recipe import Recipe, coupling_range
from torch_transverse.truncation.settings import Truncation

_USUAL_TIP = 6  # for the progress bar's estimate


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
        self.truncation, self.sites, self.origin = truncation, sites, origin
        self.steps = range(at, len(recipe.steps) + 1)
        self.bond_dim, self.discarded = 1, grid.empty().log_scale
        self._recipe, self._rates = recipe, strip_rates(recipe, grid)
        reach = max(map(coupling_range, recipe.steps[:1]), default=1)
        self._shape = Shape(recipe.distances, reach - 1)
        # What goes further than half the cone does not come back in time.
        margin = math.ceil(sum(recipe.distances) / 2) + 1
        span = range(min(origin, *sites) - margin, max(origin, *sites) + margin + 1)
        self._span = span if grid.sites is None else range(grid.sites)

    def run(self, b: Tensor, connected: bool, bar: tqdm) -> tuple[Tensor, Tensor]:
        """The complex components [batch, step, site, n] of Bρ(t), and the mismatch [batch, step].

        Args:
            b: The matrix [1, d, d] of B.
            connected: Whether to take B - ⟨B⟩ in its place.
        """
        grid, origin, dim = self.grid, self.origin, self._recipe.dim
        norm = float(spectral_norm(b[0])) or 1.0
        phases = [phase for phase in (1, 1j) if self._acts(b / (phase * norm))]
        # A generation of the cone costs about a quarter of what one site of a strip does.
        cone = 0 if grid.sites else (self._shape.passing(self._shape.steps) + _USUAL_TIP) / 4
        work = cone + len(self._span) * (len(phases) + (not self._is_stationary))
        share = len(self._span) / (work or 1)
        plain = self._strip(None if grid.sites else self._background(bar, cone / work))
        while plain.unpushed:
            plain.advance()
        # A vector that does not hold the column of B serves every strip.
        lefts = {cut: vector for cut, vector in plain.lefts.items() if cut <= origin}
        rights = {cut: vector for cut, vector in plain.rights.items() if cut > origin}
        known = Known(lefts, rights, plain.discarded)
        if self._is_stationary:
            rho = grid.bottoms[0].detach()[:, None, None]
            rho = rho.expand(grid.batch, len(self.steps), len(self.sites) + 1, -1)
            mismatch = torch.zeros_like(rho[:, :, 0, 0])
        else:
            rho, mismatch = self._read(plain, bar, share)
        plain.forget()

        mean = rho[:, 0, -1].to(b.dtype) @ grid.space.covector(b, dim)[0]
        centred = b - mean[:, None, None] * identity(dim, b)
        product = mean[:, None, None, None] * rho * (not connected)
        for phase in phases:
            change = self._hermitian_part(centred / (phase * norm))
            matrix = identity(dim**2, change) + change
            insertion = Insertion(origin, grid.heights[self.steps.start], matrix)
            perturbed, deviation = self._read(self._strip(known, insertion), bar, share)
            product = product + (perturbed - rho) * (phase * norm)
            mismatch = torch.maximum(mismatch, deviation)
        bar.update(1 - bar.n)
        return product[:, :, :-1], mismatch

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

    def _strip(self, known: Known | None, insertion: Insertion | None = None) -> Strip:
        return Strip(self.grid, self._span, self.truncation, self._rates, known, insertion)

    def _background(self, bar: tqdm, share: float) -> Known:
        """The vectors of an infinite chain at every cut of the strip."""
        grid, truncation = self.grid, unpartnered(self.truncation, self.grid.space.dtype)
        for generation, latest in enumerate(generations(grid, self._shape, truncation), 1):
            bar.update(share * self._shape.share_done(generation, _USUAL_TIP) - bar.n)
            fronts = latest
        cuts = range(self._span.start, self._span.stop + 1)
        lefts = {cut: fronts.lefts[cut % grid.cell] for cut in cuts}
        rights = {cut: fronts.rights[cut % grid.cell] for cut in cuts}
        return Known(lefts, rights, fronts.discarded)

    def _read(self, strip: Strip, bar: tqdm, share: float) -> tuple[Tensor, Tensor]:
        """A strip's density matrices on `sites` and then on `origin`, and its mismatch."""
        strip.finish(bar, share)
        self.bond_dim = max(self.bond_dim, strip.bond_dim)
        self.discarded = torch.maximum(self.discarded, strip.discarded)
        wanted = [*self.sites, self.origin]
        near = range(max(min(wanted) - 1, self._span.start), min(max(wanted) + 2, self._span.stop))
        readings = [read(strip, window, self.steps) for window in neighbours(near)]
        rho, mismatch = single_sites(readings, self.grid.tops[0][0])
        if self.truncation.method == "rdm":
            # Its vectors can be mirror images, whose two readings agree however wrong they are.
            alone = read(strip, Window(self.origin, 1), self.steps)
            mismatch = mismatch.maximum(distance(alone, rho[:, :, self.origin - near.start]))
        return rho[:, :, [x - near.start for x in wanted]], mismatch

    def _hermitian_part(self, b: Tensor) -> Tensor:
        """The real matrix [batch, n, n] of ρ → (bρ + ρb†)/2."""
        basis, one = self.grid.space.basis(b.shape[-1]), identity(b.shape[-1], b)
        return (basis.mH @ (kron(b, one) + kron(one, b.conj())) @ basis).real / 2

    def _acts(self, b: Tensor) -> bool:
        """Whether bρ + ρb† can be anything but zero. A commutator with a product state often is."""
        change = self._hermitian_part(b)
        if not self.grid.heights[self.steps.start]:
            change = change @ self.grid.column(self.origin, 0).bottom[:, :, None]
        return bool(change.abs().max() > 8 * torch.finfo(change.dtype).eps)
