"""One suite for every device: `pytest --device cuda`."""

import pytest
import torch

torch.set_num_threads(1)  # the suite runs one process per core


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that the tests run on")


@pytest.fixture
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device
