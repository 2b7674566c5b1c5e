"""The choice of a device, on pretended cards."""

import pytest
import torch

import torch_transverse as tt
from torch_transverse.inputs import device_of

CUDA_13 = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]


@pytest.fixture
def cards(monkeypatch):
    """Call it with the build's architectures and the capability of two equal cards."""

    def install(built, capability):
        current = [0]
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
        monkeypatch.setattr(torch.cuda, "set_device", current.append)
        monkeypatch.setattr(torch.cuda, "current_device", lambda: current[-1])
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: built)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: capability)

    return install


@pytest.mark.parametrize(
    ("built", "capability"),
    [
        (CUDA_13, (7, 5)),
        (CUDA_13, (8, 9)),
        (CUDA_13, (13, 0)),
        (["sm_90a"], (9, 0)),
        (["gfx90a", "gfx1100"], (9, 0)),
    ],
)
def test_a_card_that_the_build_serves_is_taken(cards, built, capability):
    cards(built, capability)
    assert device_of(None) == device_of("cuda") == torch.device("cuda", 0)


@pytest.mark.parametrize(
    ("built", "capability"),
    [(CUDA_13, (7, 0)), (CUDA_13, (6, 1)), (["sm_90"], (12, 0)), (["sm_100a"], (10, 3))],
)
def test_a_card_without_kernels_is_passed_over_or_refused(cards, built, capability):
    cards(built, capability)
    with pytest.warns(UserWarning, match="no kernels"):
        assert tt.Quench(tt.Ising(1, 1), "up", 0.1).device == torch.device("cpu")
    with pytest.raises(ValueError, match="no kernels.*device='cpu'"):
        tt.Quench(tt.Ising(1, 1), "up", 0.1, "cuda")


def test_a_card_that_is_not_there(cards):
    cards(CUDA_13, (8, 0))
    with pytest.raises(ValueError, match="last card here is 'cuda:1'"):
        device_of("cuda:2")


@pytest.mark.parametrize("name", ["mps", "mps:0", torch.device("mps"), "meta"])
def test_a_device_that_cannot_do_the_work(name):
    with pytest.raises(ValueError, match="double precision.*device='cpu'"):
        tt.Quench(tt.Ising(1, 1), "up", 0.1, name, torch.complex64)


@pytest.mark.parametrize("asked", [None, "cuda", torch.device("cuda")])
def test_each_rank_takes_its_own_card(cards, monkeypatch, asked):
    cards(CUDA_13, (8, 0))
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert tt.distribute(lambda _: str(device_of(None)), [0], asked) == ["cuda:1"]
