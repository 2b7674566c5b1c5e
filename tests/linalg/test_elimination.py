import numpy as np
import pytest
import torch

from tests.oracles.random_arrays import close, gaussian
from torch_transverse.linalg.elimination import low_rank


def of_ranks(ranks, device):
    rng = np.random.default_rng(0)
    matrices = [gaussian(rng, 7, rank) @ gaussian(rng, rank, 9) for rank in ranks]
    return torch.tensor(np.array(matrices), device=device)


@pytest.mark.parametrize("rank", [3, 8])
def test_members_of_any_lower_rank(device, rank):
    a = of_ranks([0, 1, 3], device)
    columns, rows = low_rank(a, rank)
    assert columns.shape == (3, 7, rank)
    close(columns @ rows, a)


def test_one_member_of_higher_rank_refuses_all(device):
    assert low_rank(of_ranks([3, 4], device), 3) is None


def test_blocks_stay_apart(device):
    a = torch.block_diag(*of_ranks([2, 2], device))
    columns, rows = low_rank(a[None], 4)
    assert torch.equal((columns @ rows)[0] == 0, a == 0)
