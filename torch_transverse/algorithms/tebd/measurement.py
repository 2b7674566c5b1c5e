"""Expectation values in an infinite MPS."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torch_transverse.algorithms.tebd.state import InfiniteMPS, joined, normalised
from torch_transverse.models.terms import Term
from torch_transverse.networks.space import Space
from torch_transverse.tensors.sweeps import absorb

_SQUARINGS = 20  # a million unit cells stand for the infinite chain


def measured(
    state: InfiniteMPS, space: Space, dim: int, sums: Sequence[Sequence[Term]]
) -> list[Tensor]:
    """The complex value [batch] of each sum of terms."""
    contraction = (_OfDensities if space.folded else _OfKets)(state, space, dim)
    return [reduce(torch.add, map(contraction.value, terms)) for terms in sums]


class _Contraction(ABC):
    """Carries an environment across the sites of a term, with its operators and without."""

    def __init__(self, state: InfiniteMPS, space: Space, dim: int) -> None:
        self.state, self.space, self.dim = state, space, dim

    def value(self, term: Term) -> Tensor:
        site = term.site
        with_operator = without = self._left(site)
        for factor in term.factors:
            sites = range(site, site + round(math.log(factor.shape[-1], self.dim)))
            block = reduce(joined, (self.state.tensors[x % self.state.cell] for x in sites))
            with_operator = self._through(with_operator, block, factor)
            without = self._through(without, block, self.space.eye(factor.shape[-1])[None])
            site = sites.stop
        return self._closed(with_operator, site) / self._closed(without, site)

    @abstractmethod
    def _left(self, site: int) -> Tensor:
        """The environment of all sites before `site`."""

    @abstractmethod
    def _through(self, environment: Tensor, block: Tensor, operator: Tensor) -> Tensor:
        """The environment after a block of sites on which `operator` acts."""

    @abstractmethod
    def _closed(self, environment: Tensor, site: int) -> Tensor:
        """The number [batch] that an environment makes with all sites from `site` on."""


class _OfKets(_Contraction):
    """⟨ψ|O|ψ⟩ / ⟨ψ|ψ⟩, where the canonical form gives both ends: λ² and 1."""

    def _left(self, site: int) -> Tensor:
        return torch.diag_embed(self.state.schmidt[site % self.state.cell] ** 2).to(
            self.space.dtype
        )

    def _through(self, environment: Tensor, block: Tensor, operator: Tensor) -> Tensor:
        ket = operator[:, None] @ absorb(environment, block)
        return block.flatten(1, 2).mH @ ket.flatten(1, 2)

    def _closed(self, environment: Tensor, site: int) -> Tensor:
        return torch.einsum("bii->b", environment)


class _OfDensities(_Contraction):
    """tr Oρ / tr ρ, where the ends are the fixed points of the tensors' traces."""

    def __init__(self, state: InfiniteMPS, space: Space, dim: int) -> None:
        super().__init__(state, space, dim)
        traces = [space.trace(dim)[0] @ tensor for tensor in state.tensors]
        power = reduce(torch.matmul, traces)
        for _ in range(_SQUARINGS):
            power = normalised(power @ power)
        # power = |right⟩⟨left|, so its largest row and column are the two fixed points.
        row = power.abs().sum(2, keepdim=True).argmax(1, keepdim=True)
        column = power.abs().sum(1, keepdim=True).argmax(2, keepdim=True)
        self.lefts, self.rights = [power.take_along_dim(row, 1)], [power.take_along_dim(column, 2)]
        for forward, backward in zip(traces[:-1], reversed(traces)):
            self.lefts.append(self.lefts[-1] @ forward)
            self.rights.append(backward @ self.rights[-1])

    def _left(self, site: int) -> Tensor:
        return self.lefts[site % self.state.cell].to(self.space.dtype)

    def _through(self, environment: Tensor, block: Tensor, operator: Tensor) -> Tensor:
        covector = self.space.covector(operator, self.dim)
        return covector[:, None] @ absorb(environment, block.to(covector.dtype))[:, 0]

    def _closed(self, environment: Tensor, site: int) -> Tensor:
        return (environment[:, 0] * self.rights[-site % self.state.cell][:, :, 0]).sum(1)
