import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles.random_arrays import close, gaussian, generators, seeded
from torch_transverse.tensors import Index, Tensor, contract

i, j, k, l = Index(2, "i,site"), Index(3, "j"), Index(4, "k"), Index(2, "l,site")
LETTERS = dict(zip("ijkl", (i, j, k, l)))
words = st.lists(st.sampled_from("ijkl"), unique=True).map("".join)


def sample(rng, word, device, batch=()):
    indices = [LETTERS[letter] for letter in word]
    data = np.asarray(gaussian(rng, *batch, *(index.dim for index in indices)))
    return data, Tensor(data, indices).to(device)


@seeded
@given(generators, words, words, st.sampled_from([(), (2,), (5, 1)]))
def test_product_sums_over_shared_indices(device, rng, first, second, batch):
    (x, a), (y, b) = sample(rng, first, device, batch), sample(rng, second, device, (2,))
    out = "".join(sorted(set(first) ^ set(second)))
    expected = np.einsum(f"...{first},...{second}->...{out}", x, y)
    close((a * b).array(*map(LETTERS.get, out)), expected)
    close(contract(a, b).data, (a * b).data)


def test_a_ring_with_more_indices_than_einsum_has_letters(device):
    links = [Index(2) for _ in range(60)]
    matrices = gaussian(np.random.default_rng(0), 60, 2, 2)
    ring = [Tensor(m, (links[n - 1], links[n])).to(device) for n, m in enumerate(matrices)]
    close(contract(*ring[::2], *ring[1::2]).item(), np.trace(np.linalg.multi_dot(matrices)))


def test_arithmetic_aligns_indices(device):
    rng = np.random.default_rng(0)
    (x, a), (y, b) = sample(rng, "il", device, (2,)), sample(rng, "li", device)
    close((np.float64(2) * a - b / 1j + a.dag() * 3).array(i, l), 2 * x + 1j * y.T + 3 * x.conj())
    close((a / a.norm()).data, x / np.linalg.norm(x, axis=(1, 2), keepdims=True))
    close((b / (b * b)).data, y / (y * y).sum())
    close((a * Tensor.delta(i, l, device=device)).array(), np.trace(x, axis1=1, axis2=2))
    close((b * Tensor([1, 0.1], i).to(device)).array(l), y @ [1, 0.1])
    assert not a.conj().data.is_conj()
    assert (np.float64(2) * a.to(torch.complex64)).data.dtype == torch.complex64


def test_relabelling(device):
    a = Tensor.random(i, j, l, seed=0, device=device)
    assert a.prime(j).indices == (i, j.prime(), l) and a.prime().noprime().indices == a.indices
    assert a.find("site") == (i, l) == a.common(a.prime(j))
    close(a.replace((i, l), (l, i)).array(l, j, i), a.data)
    close(Tensor.random(i, j, l, seed=0, device=device).data, a.data)
    assert "batch=(5,)" in repr(Tensor(np.ones((5, 2)), i)) and "'j'" in repr(a)


def test_combine_is_row_major_and_split_undoes_it(device):
    x, a = sample(np.random.default_rng(0), "ijk", device, (5,))
    fused = a.combine((k, i))
    close(fused.data, x.transpose(0, 2, 3, 1).reshape(5, 3, 8))
    close(fused.split(fused.indices[-1], (k, i)).array(i, j, k), x)


def test_gradients_flow(device):
    def network(x):
        a, fused = Tensor(x, (i, j)), Index(4)
        scaled = Tensor([x[0, 0], 1.0 + x[1, 1]], l) * Tensor.delta(l, device=device)
        product = contract(a, a.conj().replace(i, l), Tensor.delta(k, device=device))
        return (product * scaled.norm()).combine((i, l), fused).array(fused, k)

    x = Tensor.random(i, j, seed=0, device=device).data.requires_grad_()
    assert torch.autograd.gradcheck(network, x)


def test_svd_and_qr_by_index(device):
    x, a = sample(np.random.default_rng(0), "ijk", device, (2,))
    close(contract(*a.svd((k, i))).array(i, j, k), x)
    q, r = a.qr((k, i))
    (link,) = q.common(r)
    close((q * r).array(i, j, k), x)
    close((q * q.dag().prime(link)).data, [np.eye(3)] * 2)
    values = np.linalg.svd(x.reshape(2, 6, 4), compute_uv=False)
    close((contract(*a.svd(k, max_bond=2)) - a).norm(), np.linalg.norm(values[:, 2:], axis=1))


@pytest.mark.parametrize("hermitian", [False, True])
def test_eig_by_index(device, hermitian):
    rows, columns = (i.prime(), j.prime()), (i, j)
    a = Tensor.random(i, *rows, j, seed=0, device=device)
    if hermitian:
        a = a + a.dag().replace(rows + columns, columns + rows)
    d, v = a.eig(rows, columns, max_bond=4)
    link = d.indices[0]
    close((a * v - (v.prime(i, j) * d).noprime(link.prime())).norm(), 0)
    assert torch.allclose((v * v.dag().prime(link)).data, torch.eye(4).to(v.data)) == hermitian


def test_takagi_by_index(device):
    a = Tensor.random(j, j.prime(), seed=0, device=device)
    with pytest.raises(ValueError, match="symmetric"):
        a.takagi(j, j.prime())
    a = a + a.replace(a.indices, a.indices[::-1])
    u, s = a.takagi(j, j.prime())
    close((u * s * u.prime() - a).norm(), 0)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda a: Tensor(np.ones((2, 1)), (i, j)), "must end in"),
        (lambda a: Tensor(np.ones((2, 2)), (i, i)), "all differ"),
        (lambda a: Tensor([1, 2], "i"), "must be an Index"),
        (lambda a: Tensor("ab", i), "array of numbers"),
        (lambda a: Tensor([[1], [1, 2]], i), "rectangular"),
        (lambda a: a.array(i), "expected the indices"),
        (lambda a: a + a.prime(), "expected the indices"),
        (lambda a: a + 1, "must be a Tensor"),
        (lambda a: a / a, "expected a number"),
        (lambda a: a.item(), "single number"),
        (lambda a: a.prime(k), "not among"),
        (lambda a: a.replace(i, k), "pair up"),
        (lambda a: a.combine((i, j), k), "size 6"),
        (lambda a: a.split(j, (l, k)), "multiply to 3"),
        (lambda a: a.svd(i, max_bond=0), "max_bond"),
        (lambda a: a.eig(i, j), "pair up"),
        (lambda a: a.to(dtype=torch.float64), "imaginary part"),
        (lambda a: a.to(dtype=torch.int64), "dtype must be"),
        (lambda a: contract(a, a, a), "two tensors at most"),
        (lambda a: contract(), "at least one"),
        (lambda a: a * Tensor(torch.ones([1] * 51), [Index(1) for _ in range(51)]), "52 indices"),
    ],
)
def test_bad_input(device, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(Tensor.random(i, j, seed=0, device=device))
