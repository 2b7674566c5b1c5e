"""The hook that makes the cone's readings differentiable."""

from functools import partial

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.checks import check_gradient
from torch_transverse.algorithms.cone.gradient import Pullback
from torch_transverse.algorithms.cone.growth import Cone, ConeState
from torch_transverse.algorithms.cone.plaquettes import Plaquettes, differentiable_arrays
from torch_transverse.algorithms.cone.readout import Window
from torch_transverse.linalg.autograd import attach


class Sensitivity:
    """Zeros that are added to the readings, and so collect the gradient of all steps at once.

    However a loss is summed from single steps, one backward pass then serves all of them.

    Attributes:
        state: The cone's latest state, which its owner keeps up to date.
    """

    def __init__(self, cone: Cone, state: ConeState) -> None:
        self._cone, self.state = cone, state
        self._arrays = differentiable_arrays(cone.grid)

    def zeros(self, window: Window) -> Tensor:
        """Zeros [batch, step, n] with the derivative of the window's components."""
        grid = self._cone.grid
        size = grid.tops[0].shape[1] ** window.width
        zeros = grid.tops[0].new_zeros(grid.batch, len(grid.heights), size)
        return attach(zeros, self._arrays, partial(self._pullback, window))

    def _pullback(self, window: Window, weights: Tensor) -> list[Tensor | None]:
        cone, state = self._cone, self.state
        plaquettes = Plaquettes(cone.grid, self._arrays)
        used = torch.nonzero(weights.abs().amax((0, 2)) != 0).flatten().tolist()
        if used:
            measured = len(state.readings[window].settled) - 1
            tip = state.generation - cone.shape.passing(measured)
            if state.full:  # Λ is cut far more roughly than R, so a narrower cone will do
                tip = max(tip - 2, min(tip, 3))
            pullback = Pullback(cone, state, plaquettes, window, weights[:, : used[-1] + 1], tip)
            pullback.run()
            check_gradient(pullback.discarded[weights.abs().amax((1, 2)) != 0])
        return plaquettes.gradients
