"""Hamiltonians of bonds and fields, and their splitting into rows of gates."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_transverse.linalg.exponential import expm
from torch_transverse.linalg.factorisations import singular_values
from torch_transverse.linalg.fallback import divided, magnitude
from torch_transverse.models.arrays import identity, kron
from torch_transverse.models.chain import Chain, place, repeated
from torch_transverse.models.couplings import Coupling
from torch_transverse.models.model import Model
from torch_transverse.models.rows import Gates, OnSite, Row
from torch_transverse.models.terms import Term

Cell = tuple[Tensor, ...]  # one batch of matrices for each site or bond of a unit cell


class BondModel(Model):
    """H = Σ bond(x, x + 1) + Σ field(x)."""

    @abstractmethod
    def _bonds(self, time: float, chain: Chain) -> Cell:
        """The two-site terms [batch, d², d²]."""

    @abstractmethod
    def _fields(self, time: float, chain: Chain) -> Cell:
        """The one-site terms [batch, d, d]."""

    def speed(self, time: float, chain: Chain) -> float:
        with torch.no_grad():
            bonds = self._bonds(time, chain)
            return 2 * max(float(strength(bond, self.dim).max()) for bond in bonds)

    def energy(self, time: float, chain: Chain) -> list[Term]:
        length = chain.sites or self.cell
        bonds = repeated(self._bonds(time, chain), length)
        fields = repeated(self._fields(time, chain), length)
        one = identity(self.dim, fields[0])
        return [
            Term(x, (field if x + 1 == chain.sites else bond + kron(field, one),))
            for x, (bond, field) in enumerate(zip(bonds, fields))
        ]


def scaled(
    coupling: Coupling, operator: np.ndarray, time: float, chain: Chain, on_bonds: bool = False
) -> Cell:
    """coupling × operator on each site or bond of the coupling's cell."""
    matrix = place(operator, chain)
    return tuple(value[:, None, None] * matrix for value in coupling.at(time, chain, on_bonds))


def paired(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """The entries of two cells side by side, over their common period."""
    length = math.lcm(len(first), len(second))
    return list(zip(repeated(first, length), repeated(second, length)))


def exponentials(terms: Sequence[Tensor], factor: complex) -> Cell:
    """exp(factor × term) for each term, in one batched call."""
    return expm(factor * torch.stack(torch.broadcast_tensors(*terms))).unbind()


def gate_row(gates: Sequence[Tensor], chain: Chain, parity: int | None = None) -> Gates:
    """The gates on every bond, or on the even (0) or odd (1) ones; none leaves a finite chain."""
    length = chain.sites or math.lcm(len(gates), 1 if parity is None else 2)
    return Gates(
        tuple(
            gate if parity in (None, x % 2) and x + 1 != chain.sites else None
            for x, gate in enumerate(repeated(gates, length))
        )
    )


def commuting_row(bonds: Cell, dt: complex, chain: Chain) -> Gates:
    """exp(-i dt Σ bond), for bonds that commute."""
    return gate_row(exponentials(bonds, -1j * dt), chain)


def brickwork_rows(bonds: Cell, dt: complex, chain: Chain) -> list[Row]:
    """Half a step of the even bonds, a step of the odd ones, half a step of the even ones."""
    halves = exponentials(bonds, -0.5j * dt)
    even = gate_row(halves, chain, parity=0)
    return [even, gate_row([half @ half for half in halves], chain, parity=1), even]


def between_fields(rows: Sequence[Row], fields: Cell, dt: complex) -> list[Row]:
    """`rows` with half a step of the fields on either side."""
    half = OnSite(exponentials(fields, -0.5j * dt))
    return [half, *rows, half]


def separate(bond: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """bond = interaction + left ⊗ 1 + 1 ⊗ right, with no partial trace in the interaction.

    left = tr₂(bond)/d - m/2 and right = tr₁(bond)/d - m/2, with the mean m = tr(bond)/d².
    """
    legs, one = bond.reshape(-1, dim, dim, dim, dim), identity(dim, bond)
    half_mean = torch.einsum("bii->b", bond)[:, None, None] * one / (2 * dim**2)
    left = torch.einsum("bikjk->bij", legs) / dim - half_mean
    right = torch.einsum("bkikj->bij", legs) / dim - half_mean
    return bond - kron(left, one) - kron(one, right), left, right


def strength(bond: Tensor, dim: int) -> Tensor:
    """Σ s [batch], where the bond's interaction is Σ s A ⊗ B in bases with tr(A†A)/d = 1."""
    legs = separate(bond, dim)[0].reshape(-1, dim, dim, dim, dim)
    scale = magnitude(matrix := legs.transpose(2, 3).reshape(bond.shape))
    return singular_values(divided(matrix, scale)).sum(-1) * scale[:, 0, 0] / dim
