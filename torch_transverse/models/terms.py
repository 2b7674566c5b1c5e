"""Products of operators on consecutive sites: the parts of observables and of the energy."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_transverse.models.arrays import kron


@dataclass(frozen=True, eq=False)
class Term:
    """The Kronecker product of `factors`, each [batch, d^k, d^k], from `site` on."""

    site: int
    factors: tuple[Tensor, ...]

    def width(self, dim: int) -> int:
        """The number of sites that the term covers."""
        return sum(round(math.log(factor.shape[-1], dim)) for factor in self.factors)

    def matrix(self) -> Tensor:
        """The whole product, [batch, d^width, d^width]."""
        return kron(*self.factors)
