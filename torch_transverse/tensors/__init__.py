"""Labelled tensors, matrix product states and operators, their overlaps and canonical forms."""

from torch_transverse.tensors.generalized import generalized_canonical
from torch_transverse.tensors.index import Index
from torch_transverse.tensors.mpo import MPO
from torch_transverse.tensors.mps import MPS
from torch_transverse.tensors.overlaps import log_overlap, overlap
from torch_transverse.tensors.tensor import Tensor, contract

__all__ = [
    "MPO",
    "MPS",
    "Index",
    "Tensor",
    "contract",
    "generalized_canonical",
    "log_overlap",
    "overlap",
]
