"""The operators of a correlator, on any site and in the mirrored chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.models.arrays import kron
from torch_transverse.models.chain import Chain, place
from torch_transverse.models.model import Model
from torch_transverse.models.observables import Observable
from torch_transverse.models.strings import parities, parse_string
from torch_transverse.models.terms import by_site
from torch_transverse.networks.operators import mirror_image


@dataclass(frozen=True, eq=False)
class Local:
    """An operator that starts on any site. "energy" is the sum of the terms of H that start there.

    Attributes:
        matrices: [batch, step, d^k, d^k] for each site of a cell; those axes may have the size 1.
        odd: Whether it is fermionic, so that F stands on every site to its left.
        parity: The diagonal of F on one site, if there are fermions.
    """

    matrices: tuple[Tensor, ...]
    dim: int
    odd: bool = False
    parity: Tensor | None = None

    @classmethod
    def of(
        cls, spec: Any, name: str, model: Model, chain: Chain, times: Sequence[float]
    ) -> "Local":
        """From what the user gave; a driven energy is read at the `times`."""
        site, observable = model._site, Observable(inputs.plain(spec, name), name, model, chain)
        parity = None if site.parity is None else place(parities(site, site.dim), chain).real
        if not observable.is_energy:
            factors, odd = parse_string(observable.spec, site, chain, name)
            return cls((kron(*factors)[:, None],), model.dim, odd, parity)
        history = [model.energy(time, chain) for time in (times if model.driven else times[:1])]
        cells = [by_site(terms, chain.sites or model.cell, model.dim, chain) for terms in history]
        matrices = (torch.stack(torch.broadcast_tensors(*sums), 1) for sums in zip(*cells))
        return cls(tuple(matrices), model.dim, False, parity)

    def adjoint(self) -> "Local":
        return replace(self, matrices=tuple(matrix.mH.resolve_conj() for matrix in self.matrices))

    def at(self, site: int) -> Tensor:
        return self.matrices[site % len(self.matrices)]

    def width(self, site: int) -> int:
        return round(math.log(self.at(site).shape[-1], self.dim))

    def padded(self, site: int, before: int) -> Tensor:
        """The same operator, written from `before` sites further left on."""
        matrix, string = self.at(site), self._string(before)
        return kron(string.diag_embed()[None], matrix.flatten(0, 1)).unflatten(0, matrix.shape[:2])

    def mirrored(self, site: int) -> Tensor:
        """In the mirrored chain. With the total parity P, F ⋯ F a = P (F a) F ⋯ F."""
        return mirror_image(self._string(self.width(site))[:, None] * self.at(site), self.dim)

    def _string(self, sites: int) -> Tensor:
        """The diagonal of what its string does on so many sites."""
        string = self.matrices[0].new_ones(1)
        for _ in range(sites):
            string = torch.kron(string, self.parity if self.odd else string.new_ones(self.dim))  # type: ignore[arg-type]
        return string
