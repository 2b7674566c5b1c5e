"""⟨L| E … E |R⟩ contracted from the past upwards."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_transverse.networks.column import Block, Column, Vector, kron
from torch_transverse.truncation.halves import rung_of


class Sandwich:
    """One or more columns between two vectors, and the environments of their past.

    The environment below layer t is [batch, L's bond, (the columns' vertical legs, R's bond)]:

        |   |   |   |
        L - E - E - R
        |   |   |   |
        L - E - E - R

    Args:
        spacing: Only every `spacing`-th environment is held. The others are computed again when
            they are asked for, which is cheapest from the top downwards.
    """

    def __init__(
        self, left: Vector, columns: Sequence[Column], right: Vector, spacing: int = 1
    ) -> None:
        self.left, self.columns, self.right, self.spacing = left, columns, right, spacing
        self.height = len(columns[0].blocks)
        self._held = [kron([column.bottom for column in columns])[:, None]]
        self._recent = {0: self._held[0]}  # the stretch above one held environment
        self._norms: list[Tensor] = []

    def past(self, height: int) -> Tensor:
        """The environment of the first `height` layers, at unit norm if there are any."""
        if height not in self._recent:
            index = min(height // self.spacing, len(self._held) - 1)
            start = index * self.spacing
            if not start <= max(self._recent) <= height:
                self._recent = {start: self._held[index]}
            for t in range(max(self._recent), height):
                self._climb(t)
        return self._recent[height]

    def log_scale(self, height: int) -> Tensor:
        """The logarithm [batch] of the factor that `past(height)` leaves out, with the vectors'."""
        self.past(height)
        scale = self.left.log_scale + self.right.log_scale
        return scale + torch.cat(self._norms[:height], 1).log().sum((1, 2)) if height else scale

    @property
    def value(self) -> Tensor:
        """The whole contraction [batch]."""
        return self._closed() * self.log_scale(self.height).exp()

    @cached_property
    def log_value(self) -> Tensor:
        """The complex logarithm [batch] of the whole contraction, which cannot overflow."""
        value = self._closed()
        return value.to(value.dtype.to_complex()).log() + self.log_scale(self.height)

    def window(self, height: int, left: Tensor, right: Tensor) -> Tensor:
        """The open vertical legs [batch, n] at a height; `left` and `right` close the bonds."""
        past = torch.bmm(left.mT, self.past(height))
        return torch.bmm(past.view(len(past), -1, right.shape[1]), right)[:, :, 0]

    def flipped(self) -> "Sandwich":
        """Past and future exchanged."""
        columns = [column.flipped() for column in self.columns]
        return Sandwich(self.left.flipped(), columns, self.right.flipped(), self.spacing)

    def _closed(self) -> Tensor:
        return (self.past(self.height)[:, 0] * kron([c.top for c in self.columns])).sum(1)

    def _climb(self, t: int) -> None:
        blocks = [column.blocks[t] for column in self.columns]
        past = extend(self._recent[t], self.left.tensors[t], blocks, self.right.tensors[t])
        norm = vector_norm(past.detach(), dim=(1, 2), keepdim=True)
        past = past / norm if past.requires_grad else past.div_(norm)
        if t == len(self._norms):
            self._norms.append(norm)
        if t + 1 == len(self._held) * self.spacing:
            self._held.append(past)
            self._recent = {}
        self._recent[t + 1] = past


def extend(past: Tensor, left: Tensor, blocks: Sequence[Block], right: Tensor) -> Tensor:
    """The environment one layer higher: absorb R, then each block from the right, then L."""
    if len(blocks) == 2 and (rung := rung_of(*blocks)):
        return rung.lift(past, left, right)
    batch, bond, _, done = right.shape  # `done` is the size of the legs already moved up
    x = torch.bmm(past.reshape(batch, -1, bond), right.reshape(batch, bond, -1))
    for position in reversed(range(len(blocks))):
        block = blocks[position]
        matrix = block.upward if position else block.closing
        x = matrix @ x.view(batch, -1, matrix.shape[3], done)
        done *= block.tensor.shape[4]
    return torch.bmm(left.flatten(1, 2).mT, x.view(batch, -1, done))


def futures(vector: Vector, idles: Sequence[Tensor], lowest: int) -> dict[int, Tensor]:
    """For each height from `lowest` up, the unit bond vector [batch, bond, 1] of an idle future."""
    height = len(vector.tensors)
    closed = {height: vector.log_scale.new_ones(len(vector.log_scale), 1, 1).to(_dtype(vector))}
    for t in reversed(range(lowest, height)):
        future = idled(vector.tensors[t], idles[t], closed[t + 1])
        closed[t] = future / vector_norm(future, dim=1, keepdim=True)
    return closed


def shortened(vector: Vector, idles: Sequence[Tensor], height: int) -> Vector:
    """The vector of an earlier time: all layers from `height` up are idle. The scale is kept."""
    closed, log_scale = futures(vector, idles, height), vector.log_scale
    for t in range(height, len(vector.tensors)):
        norm = vector_norm(idled(vector.tensors[t], idles[t], closed[t + 1]), dim=(1, 2))
        log_scale = log_scale + norm.log()
    tensors = vector.tensors[:height]
    return Vector(
        tensors[:-1] + [last @ closed[height][:, None] for last in tensors[-1:]], log_scale
    )


def unit_trace(vector: Vector, idles: Sequence[Tensor]) -> Vector:
    """A vector of a folded network, scaled so that its half of the chain has tr ρ = 1."""
    return vector._replace(log_scale=vector.log_scale - shortened(vector, idles, 0).log_scale)


def _dtype(vector: Vector) -> torch.dtype:
    return (vector.tensors[0] if vector.tensors else vector.log_scale).dtype


def idled(tensor: Tensor, idle: Tensor, future: Tensor) -> Tensor:
    """The bond vector below a tensor whose leg is idle and whose future is `future`."""
    batch, past, leg, _ = tensor.shape
    return torch.bmm(torch.bmm(tensor.flatten(1, 2), future).view(batch, past, leg), idle)
