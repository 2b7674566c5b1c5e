"""The health checks of a light cone. They cost a few small operations for each generation."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_transverse.algorithms.cone.growth import ConeState
from torch_transverse.algorithms.cone.readout import Window
from torch_transverse.algorithms.cone.settling import Readings
from torch_transverse.algorithms.health import Health, warn
from torch_transverse.linalg import eigh
from torch_transverse.networks.grid import Grid

LIMIT = 1e-2  # about the error at which a check fails


def check_generation(health: Health, state: ConeState, first_unread: int) -> None:
    """Check the latest columns; a failure counts from the first step that they will give."""
    if state.drift is not None:
        symptom = "log tr ρ, which the exact network conserves, moved by {} in one column"
        health.check(max(first_unread, 1), state.drift, 5 * LIMIT, symptom)
    if state.loss is not None:  # an observable errs by some 2 to 100 times this
        symptom = "a bond lost the share {} of its undamped weight"
        health.check(max(first_unread, 1), state.loss, LIMIT / 10, symptom)
    if state.blindness is not None:
        symptom = "this method is {} away from the RDM in the first columns (try method='auto')"
        health.check(1, state.blindness, LIMIT, symptom)


def check_readings(
    health: Health, readings: Mapping[Window, Readings], grid: Grid, steps: slice
) -> None:
    """Check that the density matrices of some steps had stopped moving, and are positive.

    A positive density matrix keeps every observable within its spectrum.
    """
    for window, read in readings.items():
        changes = torch.stack(read.changes[steps], 1)
        negativity = _negativity(torch.stack(read.settled[steps], 1), grid, window.width)
        for deviations, symptom in (
            (changes, "one more column still moved the density matrix by {}"),
            (negativity, "the density matrix has the eigenvalue -{}"),
        ):
            failed = (~(deviations <= LIMIT)).any(0).tolist()
            if any(failed):
                first = failed.index(True)
                health.check(steps.start + first, deviations[:, first], LIMIT, symptom)


def check_gradient(discarded: Tensor) -> None:
    """Check a backward pass, which errs by up to 100 times the root of the share that it drops.

    The text is always the same, so that Python shows it only once in a training loop.
    """
    if not 40 * float(discarded.max()) ** 0.5 <= LIMIT:
        warn(
            "this gradient may be off by more than 0.01, since it needs a larger bond than the "
            "values do. Raise max_bond until it stops changing."
        )


def _negativity(components: Tensor, grid: Grid, width: int) -> Tensor:
    """Minus the lowest eigenvalue [batch, step] of each density matrix, or 0."""
    dim = round(grid.tops[0].shape[1] ** 0.5)
    basis = grid.space.basis(dim).reshape(dim, dim, -1)
    matrix = components.to(basis.dtype).nan_to_num(1e3, 1e3, -1e3)[:, :, None, None]
    for _ in range(width):
        matrix = torch.einsum("btxynr,uvn->btxuyvr", matrix.unflatten(4, (dim**2, -1)), basis)
        matrix = matrix.flatten(4, 5).flatten(2, 3)
    return -eigh(matrix[..., 0]).values.amin(2).clamp(max=0)
