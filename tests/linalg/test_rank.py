import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import close, seeded
from torch_transverse.linalg import kept_rank


@seeded
@given(
    st.lists(st.lists(st.integers(0, 40), min_size=5, max_size=5), min_size=1, max_size=3),
    st.sampled_from([None, 1, 3, 10**9]),
    st.sampled_from([0, 1 / 64, 1 / 4, 1, 2]),
    st.sampled_from([0, 3]),
)
def test_rank_is_the_smallest_that_meets_the_cutoff(device, rows, max_bond, cutoff, unseen):
    rows = [sorted(row, reverse=True) for row in rows]
    totals = [sum(row) + unseen for row in rows]
    enough = [
        k
        for k in range(1, 6)
        if all(total - sum(row[:k]) <= cutoff * total for row, total in zip(rows, totals))
    ]
    expected = min(*enough, 5, max_bond or 5)
    weights = torch.tensor(rows, dtype=torch.float64, device=device)
    total = weights.new_tensor(totals) if unseen else None
    rank, discarded = kept_rank(weights, max_bond, cutoff, total)
    assert rank == expected
    close(discarded, [(t - sum(row[:rank])) / (t or 1) for row, t in zip(rows, totals)])


def test_tails_far_below_rounding_count(device):
    weights = torch.tensor([1, 1e-20, 1e-30, 0], dtype=torch.float64, device=device)
    assert [kept_rank(weights, None, c)[0] for c in (1e-19, 1e-25, 0, None)] == [1, 2, 3, 4]
    assert kept_rank(weights, 2, 0)[1].item() == pytest.approx(1e-30, rel=1e-12, abs=0)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_zero_weights_keep_one_direction(device, batch):
    rank, discarded = kept_rank(torch.zeros(*batch, 4, device=device), None, 0)
    assert (rank, discarded.dtype, discarded.device) == (1, torch.float32, device)
    close(discarded, torch.zeros(batch))


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
def test_weights_must_be_finite(device, bad):
    with pytest.raises(ArithmeticError, match="not finite"):
        kept_rank(torch.tensor([[2, 1], [bad, 1]], device=device), 1, None)
    with pytest.raises(ArithmeticError, match="not finite"):
        kept_rank(torch.ones(2, device=device), 1, 0, total=bad)


@pytest.mark.parametrize("limits", [(0, None), (None, float("nan"))])
def test_limits_that_mean_nothing_are_refused(limits):
    with pytest.raises(ValueError, match="max_bond|cutoff"):
        kept_rank(torch.ones(3), *limits)
