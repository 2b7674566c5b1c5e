"""A gauge on the bonds that makes a truncation care more for the near future than the far one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.boundary.boundary import traced

DISCOUNT = 0.15  # for each site that correlations travel; `python -m benchmarks ideas` shows it
_STEP = 0.1  # rates are saved up to this sum, since each change of gauge costs four products


class Discount:
    """Weights a history by exp(-Σ rates) over the layers between the bond and its last event.

    Damping alone counts an interaction in the far future as much as one in the next step, so the
    longer the column, the more of the bond goes to histories that never matter. On the way down,
    this shrinks all directions of the bond except that of the traced-out future. The carry and
    the tensor get inverse factors, so the vector itself is unchanged. An instance serves one sweep.

    Args:
        traces: What traces out each layer's leg.
        rates: The discount of each layer.
    """

    def __init__(self, traces: Sequence[Tensor], rates: Sequence[float]) -> None:
        self.traces, self.rates = traces, rates
        self._future = traces[0].new_ones(len(traces[0]), 1, 1)
        self._saved = 0.0

    def apply(self, t: int, carry: Tensor, tensor: Tensor) -> tuple[Tensor, Tensor]:
        """The carry and the tensor of layer t in the new gauge."""
        self._future = f = traced(tensor, self.traces[t], self._future)
        self._saved += self.rates[t]
        if self._saved < _STEP:
            return carry, tensor
        shrink, self._saved = math.exp(-self._saved), 0.0
        self._future = f = f / vector_norm(f, dim=1, keepdim=True)
        # The gauge is shrink + (1 - shrink) f f†, which leaves f as it is.
        carry = torch.baddbmm(carry, torch.bmm(carry, f), f.mH, beta=shrink, alpha=1 - shrink)
        flat = tensor.flatten(2)
        flat = torch.baddbmm(flat, f, torch.bmm(f.mH, flat), beta=1 / shrink, alpha=1 - 1 / shrink)
        return carry, flat.view(tensor.shape)


def discount_rates(
    discount: float, distances: Sequence[float], heights: Sequence[int]
) -> list[float]:
    """The rate of each layer: `discount` for each site that correlations travel in it."""
    rates = [0.0] * heights[0]
    for distance, start, stop in zip(distances, heights, heights[1:]):
        rates += [discount * distance / (stop - start)] * (stop - start)
    return rates
