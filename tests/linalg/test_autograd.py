import pytest
import torch

from tests.oracles.random_arrays import close
from torch_transverse.linalg.autograd import attach, refuse


def exponential(x):
    value = x.detach().exp()
    return attach(value, [x], lambda gradient: [gradient * value.conj()])


@pytest.fixture
def x(device):
    return torch.tensor(
        [0.3 + 1j, -0.5j], dtype=torch.complex128, device=device, requires_grad=True
    )


def test_attached_gradient_agrees_with_finite_differences(x):
    assert torch.autograd.gradcheck(lambda x: exponential(2 * x) ** 2, x)


def test_second_derivative_is_an_error(x):
    (gradient,) = torch.autograd.grad(exponential(x).real.sum(), x, create_graph=True)
    close(gradient, x.exp().conj())
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.real.sum().backward()


def test_source_changed_in_place_is_an_error(x):
    value = exponential(x)
    with torch.no_grad():
        x += 1
    with pytest.raises(RuntimeError, match="inplace"):
        value.real.sum().backward()


def test_refusal_comes_only_with_backpropagation(x):
    value = x.detach().real
    assert refuse(value, [], "never") is value
    close(refused := refuse(value, [x], "the reason"), value)
    with pytest.raises(NotImplementedError, match="the reason"):
        (refused + x.real).sum().backward()
