import pytest
import torch

from torch_transverse.algorithms.threads import threads_for


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("entries", "device", "inside"), [(100, "cpu", 1), (10**6, "cpu", 2), (100, "cuda", 2)]
)
def test_the_setting_returns_even_after_an_interrupt(two_threads, entries, device, inside):
    with pytest.raises(KeyboardInterrupt), threads_for(entries, torch.device(device)):
        assert torch.get_num_threads() == inside
        raise KeyboardInterrupt
    assert torch.get_num_threads() == 2
