"""Bases for the leading subspace of a matrix, from matrix products and QR alone.

This is the randomised range finder of Halko, Martinsson and Tropp (arXiv:0909.4061): the images of
a few more random vectors than are wanted span the leading singular vectors. A small exact
decomposition inside that span then picks them.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torch_transverse.linalg.factorisations import unchecked_qr


def sample_size(rank: int) -> int:
    """How many random vectors are needed to find `rank` leading directions."""
    return rank + max(6, rank // 6)


def probes(like: Tensor, count: int) -> Tensor:
    """Fixed random vectors [batch, n, count] for the matrices `like` [batch, m, n] to act on."""
    batch, _, size = like.shape
    return _gaussian(size, count, like.device, like.dtype).expand(batch, size, count)


def orthonormal(a: Tensor) -> Tensor:
    """Orthonormal columns that span those of `a`. The decomposition that follows checks them."""
    return unchecked_qr(a)[0]


@lru_cache(maxsize=32)
def _gaussian(rows: int, columns: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Drawn on the CPU by a generator of its own: runs repeat, and the user's seed is untouched."""
    generator = torch.Generator().manual_seed(0)
    with torch.inference_mode(False):
        shape = (rows, columns)
        return torch.randn(shape, generator=generator, device="cpu", dtype=dtype).to(device)
