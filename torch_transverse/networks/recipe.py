"""A quench read at one moment: its state and the rows of each step, and the grids they make."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torch_transverse.models.arrays import common_batch
from torch_transverse.models.chain import Chain
from torch_transverse.models.rows import Channel, Gates, MPORow, Row
from torch_transverse.models.states import State
from torch_transverse.networks.ends import Adjoint, Foot
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.layer import Layer, layers_of
from torch_transverse.networks.scale import log_size
from torch_transverse.networks.space import Space

Step = tuple[Row, ...]


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a run needs of a quench, as plain arrays. Equal steps are one object.

    Attributes:
        distances: How many sites correlations are expected to spread during each step.
        times: Where a driven observable is read, for the steps 0, 1, ….
        batch: The size of the user's batch, or None.
    """

    dim: int
    dt: float
    chain: Chain
    state: State
    steps: Sequence[Step]
    distances: Sequence[float]
    times: Sequence[float]
    batch: int | None

    @property
    def cell(self) -> int:
        """The period of the state and all the rows."""
        rows = (row for step in dict.fromkeys(self.steps) for row in step)
        return math.lcm(self.state.cell, *(row.cell for row in rows))

    @property
    def mpo_rows(self) -> list[MPORow]:
        """Those of the first step. Unlike gates, they may be far from unitary."""
        return [row for step in self.steps[:1] for row in step if isinstance(row, MPORow)]

    @property
    def unitarity_advice(self) -> str:
        """A sentence for a failed health check, if the step itself may be the cause."""
        advice = " No bond helps if the MPO step is far from unitary: lower dt, or rescale it."
        return advice * bool(self.mpo_rows)

    @property
    def observer(self) -> str:
        """The algorithm that gives this chain's observables, for messages."""
        return "LightCone" if self.chain.sites is None else "FiniteChain"

    def sources(self, *others: Any) -> tuple[Tensor, ...]:
        """The arrays that require grad, with those of other states or rows."""
        rows = [row for step in dict.fromkeys(self.steps) for row in step]
        arrays = [array for part in (self.state, *rows, *others) for array in arrays_of(part)]
        return tuple(a for a in arrays if a.requires_grad) if torch.is_grad_enabled() else ()

    def folded(self, real: bool = True) -> Grid:
        """The network of tr ρ(t), with the forward and backward evolutions in one tensor."""
        space = Space(self.chain.device, self.chain.dtype, folded=True, real=real)
        if self.state.is_product:
            foot, bottoms = [], tuple(map(space.components, self.state.densities))
        else:
            foot, bottoms = [Foot(self.state, space)], (space.trace(1),)
        layers, heights = self._stacked(foot, self.steps, space)
        tops, size = (space.trace(self.dim),), self.batch or 1
        return Grid(layers, heights, bottoms, tops, space, size, self.chain.sites, self.sources())

    def plain(self, final: State, cooling: Sequence[Step] = (), back: bool = False) -> Grid:
        """The network of ⟨final| C U C |state⟩ for cooling C; with `back`, of ⟨final|U†U|state⟩."""
        if any(isinstance(row, Channel) for step in self.steps[:1] for row in step):
            raise ValueError(
                "jumps turn a pure state into a mixed one, which has no amplitude; "
                f"use {self.observer}, or leave out the jumps"
            )
        space = Space(self.chain.device, self.chain.dtype)
        foot, bottoms = _pure_end(self.state, "state", space, f"use {self.observer}")
        head, tops = _pure_end(final, "final", space, "give a name or a vector")
        layers, heights = self._stacked(foot, [*cooling, *self.steps, *cooling], space)
        returning = [*head, *layers[len(foot) :]] if back else head
        adjoints = {layer: Adjoint(layer) for layer in returning}
        scaled = [(2 * len(cooling), row) for step in cooling[:1] for row in step]
        scaled += [(len(self.steps) * (1 + back), row) for row in self.mpo_rows]
        return Grid(
            (*layers, *(adjoints[layer] for layer in reversed(returning))),
            heights,
            bottoms,
            tuple(top.conj().resolve_conj() for top in tops),
            space,
            common_batch([("the quench", self.batch), ("final", final.batch)]) or 1,
            self.chain.sites,
            self.sources(final, *(row for step in cooling[:1] for row in step)),
            log_size=sum(count * log_size(row) for count, row in scaled),
        )

    def _stacked(
        self, foot: Sequence[Layer], steps: Sequence[Step], space: Space
    ) -> tuple[tuple[Layer, ...], tuple[int, ...]]:
        made = {step: layers_of(step, self.dim, space) for step in dict.fromkeys(steps)}
        heights = accumulate((len(made[step]) for step in steps), initial=len(foot))
        return (*foot, *(layer for step in steps for layer in made[step])), tuple(heights)


def crossing_rows(step: Step) -> int:
    """The number of rows that join sites; a row of gates carries nothing further than one site."""
    return sum(isinstance(row, Gates | MPORow) for row in step)


def coupling_range(step: Step) -> int:
    """A bound on the distance that one row couples, from the width of its MPO if it is one."""
    return max([1, *(math.isqrt(row.bulk.shape[2]) for row in step if isinstance(row, MPORow))])


def arrays_of(part: Row | State) -> Iterator[Tensor]:
    """Every array in a row or a state."""
    for field in fields(part):
        value = getattr(part, field.name)
        entries = value if isinstance(value, tuple) else (value,)
        yield from (entry for entry in entries if isinstance(entry, Tensor))


def _pure_end(
    state: State, name: str, space: Space, advice: str
) -> tuple[list[Layer], tuple[Tensor, ...]]:
    """The layer of a correlated state, if it is one, and the vectors that close the columns."""
    if not state.pure:
        raise ValueError(
            f"{name} is mixed, but a network that is not folded needs a pure state; {advice}"
        )
    if state.is_product:
        return [], tuple(ket[:, 0, :, 0] for ket in state.kets)
    return [Foot(state, space)], (space.eye(1),)
