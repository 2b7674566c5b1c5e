import itertools

import numpy as np
import pytest
import torch

from tests.oracles.random_arrays import close, gaussian
from torch_transverse.boundary.environments import extend
from torch_transverse.boundary.split_gates import split_layer
from torch_transverse.networks.column import Block

BATCH, VERTICAL, LEGS = 2, 3, (4, 2, 5)


def problem(device, orders):
    """A past, two vector tensors and two blocks; a block of order None has no halves."""
    rng = np.random.default_rng(0)

    def draw(*shape):
        return torch.tensor(gaussian(rng, BATCH, *shape), device=device)

    metrics, blocks = [draw(leg).real for leg in LEGS], []
    for x, order in enumerate(orders):
        left, right = (draw(VERTICAL, leg, VERTICAL) for leg in LEGS[x : x + 2])
        whole = draw(VERTICAL, *LEGS[x : x + 2], VERTICAL)
        tensor = torch.einsum(f"{order}->bilro", left, right) if order else whole
        blocks.append(Block(tensor, *metrics[x : x + 2]))
    return draw(2, VERTICAL**2 * 6), draw(2, LEGS[0], 4), blocks, draw(6, LEGS[2], 7)


def contracted(past, left, blocks, right):
    first, second = blocks
    metrics = (g.to(past.dtype) for g in (first.left, first.right, second.right))
    arrays = past.view(BATCH, 2, VERTICAL, VERTICAL, 6), left, first.tensor, second.tensor, right
    return torch.einsum("baijc,balx,bilmo,bjmrp,bcry,bl,bm,br->bxopy", *arrays, *metrics).flatten(2)


ORDERS = ["bilm,bmro", "bmlo,birm", None]


@pytest.mark.parametrize("orders", list(itertools.product(ORDERS, ORDERS)))
def test_every_order_of_the_halves_lifts_the_same_environment(device, orders):
    arguments = problem(device, orders)
    assert (split_layer(*arguments[2]) is None) == (None in orders)
    close(extend(*arguments), contracted(*arguments), 1e-9)


def test_block_with_a_gradient_is_not_split(device):
    arguments = problem(device, ORDERS[:2])
    tensor = arguments[2][0].tensor.requires_grad_()
    ours, dense = (
        torch.autograd.grad(f(*arguments).real.sum(), tensor) for f in (extend, contracted)
    )
    close(ours[0], dense[0], 1e-9)
