import numpy as np
import pytest
import torch

from tests.boundary.raw_chains import dense, random_problem
from tests.oracles.random_arrays import close, gaussian
from torch_transverse import Truncation
from torch_transverse.boundary.compression import compress_pair
from torch_transverse.boundary.discount import Discount
from torch_transverse.boundary.environments import Environments


@pytest.mark.parametrize("rate", [0.04, 0.5])
def test_discount_changes_the_gauge_but_not_the_vectors(device, rate):
    rng = np.random.default_rng(0)
    *parts, (l, g0, w0, _, w1, g2, r) = random_problem(rng, device, 2)
    traces = list(torch.tensor(gaussian(rng, 7, 1, 2, 1), device=device))
    discounts = [Discount(traces, [rate] * 7) for _ in range(2)]
    environments, truncation = Environments(*parts), Truncation(99, method="rtm")
    done = compress_pair(environments, truncation, False, discounts=discounts)
    close(dense(done.vectors[0]), l @ g0 @ w0, 1e-9)
    close(dense(done.vectors[1]), w1 @ g2 @ r, 1e-9)
    plain = compress_pair(environments, truncation, False)
    assert (done.weights[1] / plain.weights[1] - 1).abs().max() > 1e-6  # beyond rounding


def test_only_the_traced_future_keeps_its_weight(device):
    one = torch.eye(3, dtype=torch.float64, device=device)
    carry, _ = Discount([one[None, :, 1:2]], [0.7]).apply(0, one[None], one[None, :, :, None])
    close(carry[0], np.diag([np.exp(-0.7), 1, np.exp(-0.7)]))
