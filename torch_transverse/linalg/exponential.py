"""The matrix exponential."""

import torch
from torch import Tensor

from torch_transverse.linalg.fallback import require_finite
from torch_transverse.machine.settings import full_precision


@full_precision
def expm(a: Tensor) -> Tensor:
    """The matrix exponential, exact to rounding and differentiable.

    Args:
        a: Matrices [..., n, n].

    Returns:
        exp(a), in the shape of `a`.

    Raises:
        ArithmeticError: If an entry of `a` is not finite.

    Examples:
        >>> X = torch.tensor([[0, 1], [1, 0]], dtype=torch.complex128)
        >>> torch.allclose(tt.linalg.expm(0.5j * torch.pi * X), 1j * X)
        True
    """
    require_finite(a)
    matrices = a.reshape(-1, *a.shape[-2:])
    # For a lone matrix of small norm torch picks a short series that errs by up to 2e-10.
    # A zero matrix beside it selects the batched routine, which is exact.
    padded = torch.cat([matrices, torch.zeros_like(matrices[:1])])
    return torch.linalg.matrix_exp(padded)[:-1].reshape(a.shape)
