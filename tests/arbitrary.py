"""Factorisations that use every freedom that PyTorch leaves to a device: `pytest --arbitrary`.

Each call turns its input by random unitary matrices, and the factors back. So no exact zero
survives, degenerate and null spaces come in any basis, and signs and phases are random, as is the
order of `eig`. Like a real device, one seed always gives the same answer to the same call.
"""

import zlib
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import torch

LAPACK = {
    name: getattr(torch.linalg, name)
    for name in ("eig", "eigh", "eigvalsh", "qr", "svd", "svdvals")
}
_DENSE = 128


class Solvers:
    """Stand-ins for one call of `torch.linalg` on `a`, with a generator of their own."""

    def __init__(self, a, seed):
        self.generator = torch.Generator()
        self.generator.manual_seed(zlib.crc32(a.numpy(force=True).tobytes(), seed))

    def eigh(self, a, UPLO="L"):
        half = a.tril(-1) if UPLO == "L" else a.triu(1)  # the other triangle is never read
        turn = self._unitary(a, a.shape[-1])
        whole = half + half.mH + torch.diag_embed(a.diagonal(dim1=-2, dim2=-1).real)
        values, vectors = LAPACK["eigh"](turn(turn(whole).mH))
        return torch.return_types.linalg_eigh((values, self._rephased(turn(vectors, back=True))))

    def eigvalsh(self, a, UPLO="L"):
        return self.eigh(a, UPLO)[0]

    def eig(self, a):
        turn = self._unitary(a, a.shape[-1])
        values, vectors = LAPACK["eig"](turn(turn(a).mH).mH)
        order = self._normal(values.real, *values.shape).argsort(-1)
        vectors = self._rephased(turn(vectors, back=True)).take_along_dim(order[..., None, :], -1)
        return torch.return_types.linalg_eig((values.gather(-1, order), vectors))

    def qr(self, a, mode="reduced"):
        turn = self._unitary(a, a.shape[-2])
        q, r = LAPACK["qr"](turn(a), mode)
        phases = self._normal(r, *r.shape[:-1], 1).sgn()
        q = q if mode == "r" else turn(q, back=True) * phases.mH
        return torch.return_types.linalg_qr((q, r * phases))

    def svd(self, a, full_matrices=True, *, driver=None):
        left, right = (self._unitary(a, size) for size in a.shape[-2:])
        u, s, vh = LAPACK["svd"](right(left(a).mH).mH, full_matrices)
        phases = self._normal(a, *a.shape[:-2], 1, max(a.shape[-2:])).sgn()
        u = left(u, back=True) * phases[..., : u.shape[-1]]
        v = right(vh.mH, back=True) * phases[..., : vh.shape[-2]]
        return torch.return_types.linalg_svd((u, s, v.mH))

    def svdvals(self, a, *, driver=None):
        return self.svd(a, False)[1]

    def _normal(self, like, *shape):
        drawn = torch.randn(shape, generator=self.generator, dtype=like.dtype, device="cpu")
        return drawn.to(like.device)

    def _rephased(self, vectors):
        return vectors * self._normal(vectors, *vectors.shape[:-2], 1, vectors.shape[-1]).sgn()

    def _unitary(self, like, size):
        """The action on columns of a random unitary, which mixes every row with every other.

        It is a shuffle of the rows, a dense rotation of up to `_DENSE` of them, and a reflection.
        """
        normal = self._normal(like, *like.shape[:-2], size, 1)
        normal = normal / torch.linalg.vector_norm(normal, dim=-2, keepdim=True)
        order = torch.randperm(size, generator=self.generator, device="cpu").to(like.device)
        rotation = _rotation(min(size, _DENSE), like.dtype)

        def reflected(x):
            return x - 2 * normal * (normal.conj() * x).sum(-2, keepdim=True)

        def rotated(matrix, x):
            return torch.cat([matrix.to(x) @ x[..., :_DENSE, :], x[..., _DENSE:, :]], -2)

        def turn(x, back=False):
            if back:
                return rotated(rotation.mH, reflected(x))[..., order.argsort(), :]
            return reflected(rotated(rotation, x[..., order, :]))

        return turn


@cache
@torch.inference_mode(False)
def _rotation(size, dtype):
    generator, double = (
        torch.Generator().manual_seed(size),
        torch.promote_types(dtype, torch.double),
    )
    normal = torch.randn(size, size, generator=generator, dtype=double, device="cpu")
    return LAPACK["qr"](normal)[0].to(dtype)


@contextmanager
def arbitrary_factorisations(seed=0):
    def solver(name):
        return lambda a, *rest, **options: getattr(Solvers(a, seed), name)(a, *rest, **options)

    with patch.multiple(torch.linalg, **{name: solver(name) for name in LAPACK}):
        yield
