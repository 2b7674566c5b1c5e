"""Any Hamiltonian of nearest neighbours, from its matrices."""

from typing import Any

import torch
from torch import Tensor

from torch_transverse.linalg.factorisations import spectral_norm
from torch_transverse.linalg.fallback import divided, magnitude
from torch_transverse.models.arrays import hermitian, identity, kron, of_order_one
from torch_transverse.models.chain import Chain, repeated
from torch_transverse.models.couplings import (
    Coupling,
    require_shape,
    site_dimension,
    two_site_matrix,
)
from torch_transverse.models.rows import Row
from torch_transverse.models.splitting import (
    BondModel,
    Cell,
    between_fields,
    brickwork_rows,
    commuting_row,
    separate,
)

_ROUNDING = 16  # in eps: room for the few sums and products behind a partial trace or a commutator


class NearestNeighbor(BondModel):
    """H = Σ bond(x, x + 1) + Σ field(x), on sites of any dimension d.

    The bond's one-site parts join the field, whose half steps come first and last. What remains
    takes one row of gates if neighbouring terms commute, and a brickwork of three rows if they do
    not, or if the bond depends on time or requires grad.

    Args:
        bond: A Hermitian d² × d² matrix, with site x as the first Kronecker factor.
        field: A Hermitian d × d matrix. Either may be a batch, a function of time or `PerSite`.

    Raises:
        TypeError: If a matrix does not hold numbers.
        ValueError: If one is not finite and Hermitian, or shapes or batches do not fit.

    Example:
        >>> X = torch.tensor([[0, 1], [1, 0]])
        >>> quench = tt.Quench(tt.NearestNeighbor(-torch.kron(X, X)), "up", dt=0.25)
        >>> result = tt.LightCone(quench, 2, "Z").run()
        >>> round(result.values["Z"][-1].real.item(), 6)  # cos²(2t) at t = 0.5
        0.291927
    """

    def __init__(self, bond: Any, field: Any = None) -> None:
        self._bond = Coupling(bond, "bond", 2, _hermitian, two_site_matrix)
        dim = site_dimension(self._bond, sites=2)
        self._field = None if field is None else Coupling(field, "field", 2, _hermitian)
        if self._field:
            require_shape(self._field, dim, dim)
        super().__init__(dim, [self._bond, self._field] if self._field else [self._bond])

    def rows(self, time: float, dt: complex, chain: Chain) -> list[Row]:
        given = self._bonds(time, chain)
        bonds, lefts, rights = zip(*(separate(bond, self.dim) for bond in given))
        fixed = self._bond.is_fixed
        if fixed and self._commute(given, chain):
            rows: list[Row] = [commuting_row(bonds, dt, chain)]
        else:
            rows = brickwork_rows(bonds, dt, chain)
        if fixed and not self._field and all(map(_negligible, lefts + rights, given * 2)):
            return rows
        fields = []
        for x, field in enumerate(repeated(self._fields(time, chain), chain.sites or self.cell)):
            if x + 1 != chain.sites:
                field = field + lefts[x % len(lefts)]
            if x > 0 or chain.sites is None:
                field = field + rights[(x - 1) % len(rights)]
            fields.append(field)
        return between_fields(rows, tuple(fields), dt)

    def speed(self, time: float, chain: Chain) -> float:
        """Commuting bonds pass nothing on, unless a field turns one's operator against the next's.

        That has the rate |[[field, bond], next bond]| / 4 |bond|², which is g in an Ising chain.
        """
        fastest, constant = super().speed(time, chain), self.cell == 1 and not self.driven
        with torch.no_grad():
            (given, *_), (field, *_) = self._bonds(time, chain), self._fields(time, chain)
            if not (
                constant and fastest and self._bond.is_fixed and self._commute((given,), chain)
            ):
                return fastest
            (bond, left, right), one = separate(given, self.dim), identity(self.dim, given)
            bond = divided(bond, magnitude(spectral_norm(bond)[:, None, None]))
            turning = kron(one, field + left + right, one)
            for term in (kron(bond, one), kron(one, bond)):
                turning = turning @ term - term @ turning
            return min(fastest, float(spectral_norm(turning).max()) / 2)

    def _commute(self, given: Cell, chain: Chain) -> bool:
        """Whether each interaction commutes with the next, to the rounding of the given bonds."""
        given = tuple(map(of_order_one, given))
        bonds = [separate(bond, self.dim)[0] for bond in given]
        one, count = identity(self.dim, bonds[0]), len(bonds)
        for x in range(count if chain.sites is None else min(count, chain.sites - 2)):
            y = (x + 1) % count
            # [bond(x) ⊗ 1, 1 ⊗ bond(x + 1)], on three sites
            first, second = kron(bonds[x], one), kron(one, bonds[y])
            if not _negligible(first @ second - second @ first, kron(given[x], given[y])):
                return False
        return True

    def _bonds(self, time: float, chain: Chain) -> Cell:
        return self._bond.at(time, chain, on_bonds=True)

    def _fields(self, time: float, chain: Chain) -> Cell:
        if self._field:
            return self._field.at(time, chain)
        return (torch.zeros(1, self.dim, self.dim, device=chain.device, dtype=chain.dtype),)


def _hermitian(matrix: Tensor, name: str) -> Tensor:
    """A matrix that is not square passes, to be refused with the message about its shape."""
    return hermitian(matrix, name) if matrix.shape[1] == matrix.shape[2] else matrix


def _negligible(part: Tensor, whole: Tensor) -> bool:
    """Whether `part` is a rounding error of `whole`, in every member of the batch."""
    rounding = _ROUNDING * torch.finfo(part.dtype).eps
    return bool((part.abs().amax((1, 2)) <= rounding * whole.abs().amax((1, 2))).all())
