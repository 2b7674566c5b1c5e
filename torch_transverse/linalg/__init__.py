"""Factorisations of raw arrays [..., m, n], with one rank rule and one chain of fallbacks."""

from torch_transverse.linalg.exponential import expm
from torch_transverse.linalg.factorisations import SVD, Eig, Eigh, eig, eigh, qr, svd
from torch_transverse.linalg.rank import kept_rank
from torch_transverse.linalg.symmetric import Takagi, orthogonal_eig, takagi

__all__ = [
    "SVD",
    "Eig",
    "Eigh",
    "Takagi",
    "eig",
    "eigh",
    "expm",
    "kept_rank",
    "orthogonal_eig",
    "qr",
    "svd",
    "takagi",
]
