import numpy as np
import pytest
import scipy.linalg
import torch

from tests.oracles.random_arrays import close, gaussian
from torch_transverse.linalg import expm


@pytest.mark.parametrize("batch", [(), (1,), (1, 1), (3,)])
@pytest.mark.parametrize("norm", [0, 1e-4, 0.01, 0.03, 0.049, 0.3, 4])
def test_expm_is_exact_to_rounding(device, batch, norm):
    a = gaussian(np.random.default_rng(0), *batch, 2, 2)
    a *= norm / abs(a).sum(-2).max()
    close(expm(torch.tensor(a, device=device)), scipy.linalg.expm(a), 1e-14)


def test_expm_is_differentiable(device):
    a = torch.tensor(gaussian(np.random.default_rng(0), 2, 2), device=device, requires_grad=True)
    assert torch.autograd.gradcheck(expm, a)
