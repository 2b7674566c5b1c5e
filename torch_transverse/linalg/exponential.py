"""The matrix exponential."""

import torch
from torch import Tensor

from torch_transverse.linalg.fallback import require_finite
from torch_transverse.machine.settings import full_precision


@full_precision
def expm(a: Tensor) -> Tensor:
    """exp(a) for a [..., n, n], exact to rounding and differentiable."""
    require_finite(a)
    matrices = a.reshape(-1, *a.shape[-2:])
    # For a lone matrix of small norm torch picks a short series that errs by up to 2e-10.
    # A zero matrix beside it selects the batched routine, which is exact.
    padded = torch.cat([matrices, torch.zeros_like(matrices[:1])])
    return torch.linalg.matrix_exp(padded)[:-1].reshape(a.shape)
