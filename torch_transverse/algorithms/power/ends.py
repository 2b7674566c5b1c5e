"""The vectors that a run starts from, and how much of an open chain an eigenvector makes up."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.linalg.subspace import probes


def stirred(tensors: Sequence[Tensor]) -> list[Tensor]:
    """A vector with fixed noise at both ends, which gives it a part in every symmetry sector."""
    tensors = list(tensors)
    wide = [t for t, tensor in enumerate(tensors) if tensor.shape[2] > 1] or [0]
    for column, t in enumerate({wide[0], wide[-1]}):
        flat = tensors[t].reshape(len(tensors[t]), 1, -1)
        noise = probes(flat, 2)[:, :, column] / flat.shape[2] ** 0.5
        size = vector_norm(flat, dim=2)
        tensors[t] = tensors[t] + (noise * size.masked_fill(size == 0, 1) / 2).view_as(tensors[t])
    return tensors


def log_overlap(bras: Sequence[Tensor], kets: Sequence[Tensor]) -> Tensor:
    """The complex log Σ bra · ket [batch] of two lists of tensors, with nothing conjugated."""
    batch = len(kets[0])
    past, norms = kets[0].new_ones(batch, 1, 1), []
    for bra, ket in zip(bras, kets):
        past = torch.bmm(past, ket.flatten(2)).view(batch, -1, ket.shape[3])
        past = torch.bmm(bra.flatten(1, 2).mT, past)
        norms.append(vector_norm(past, dim=(1, 2), keepdim=True))
        past = past / norms[-1]
    phase = past.flatten().to(past.dtype.to_complex()).log()
    return phase + torch.cat(norms, 1).log().sum((1, 2))


def meets_edges(
    left: Sequence[Tensor],
    right: Sequence[Tensor],
    edges: tuple[Sequence[Tensor], Sequence[Tensor]],
) -> Tensor:
    """Whether [batch] a pair of eigenvectors is a term of the open chain's amplitude.

    That amplitude is Σ λᴺ ⟨edge|R⟩⟨L|edge⟩/⟨L|R⟩, and a symmetry can make a coefficient vanish.
    """
    weight = log_overlap(edges[0], right) + log_overlap(left, edges[1]) - log_overlap(left, right)
    total = log_overlap(*edges).real.nan_to_num(-torch.inf)
    return (weight.real - total).exp() > max(1e-8, torch.finfo(total.dtype).eps ** 0.75)
