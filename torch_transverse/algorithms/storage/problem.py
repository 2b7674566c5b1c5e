"""A quench as plain data, and the proof that a resumed run has the same network as before."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.fronts import Fronts
from torch_transverse.algorithms.storage.codec import NotStored, decode, encode, storable
from torch_transverse.models.arrays import largest
from torch_transverse.models.circuits import Brickwork, StepTensors
from torch_transverse.models.couplings import Batch, PerSite
from torch_transverse.models.ising import Ising, KickedIsing
from torch_transverse.models.long_range import LongRange
from torch_transverse.models.mpo_hamiltonian import MPOHamiltonian
from torch_transverse.models.nearest_neighbor import NearestNeighbor
from torch_transverse.models.potts import Potts
from torch_transverse.models.uniform_mps import UniformMPS
from torch_transverse.models.xxz import XXZ
from torch_transverse.networks.column import Vector
from torch_transverse.networks.ends import Adjoint, Foot
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.layer import RowLayer
from torch_transverse.networks.network import Network
from torch_transverse.networks.quench import Quench
from torch_transverse.networks.recipe import Recipe, arrays_of
from torch_transverse.truncation.settings import Truncation

# Public classes are stored under their own names, which never change.
_HAMILTONIANS = (Ising, LongRange, MPOHamiltonian, NearestNeighbor, Potts, XXZ)
for _model in (*_HAMILTONIANS, Brickwork, KickedIsing, StepTensors):
    storable(_model.__name__, _model, lambda model: model.settings())
for _list in (Batch, PerSite):
    storable(_list.__name__, _list, lambda listed: {"entries": listed.entries})
storable("UniformMPS", UniformMPS, lambda state: {"tensors": state.tensors})
storable("Truncation", Truncation)
storable("vector", Vector)
storable("fronts", Fronts)

_DTYPES = {"complex128": torch.complex128, "complex64": torch.complex64}


def quench_data(quench: Quench) -> dict[str, Any]:
    """The quench as it is now. Functions and models of the user's own are only described."""
    return encode(_arguments(quench), lenient=True)


def network_data(network: Network) -> dict[str, Any]:
    """The quench, and the arguments of its method that made the network, as plain data."""
    if network._observable is None:
        made = {"final": _final(network), "cooling": network.cooling}
    else:
        made = {"operator": network._observable.spec, "folded": network._grid.space.folded}
    return {"quench": quench_data(network.quench), **encode({"steps": network.steps, **made}, True)}


def rebuilt_quench(data: dict[str, Any], given: Quench | None, device: Any) -> Quench:
    """The quench of a checkpoint on `device`: the one `given` again, or else the stored one."""
    if given is None:
        try:
            arguments = decode(data, inputs.device_of(device))
        except NotStored as error:
            raise ValueError(
                f"the run's quench holds {error}, which a file cannot store; "
                "pass the quench again, as resume(path, quench=...)"
            ) from None
    else:
        arguments = _arguments(inputs.instance(given, "quench", Quench))
        for name in ("dt", "order", "sites", "dtype"):
            if arguments[name] != data[name]:
                raise ValueError(
                    f"quench must have the stored run's {name}={data[name]}, got {arguments[name]}"
                )
        if device is None:
            return given
    return Quench(**{**arguments, "dtype": _DTYPES[data["dtype"]]}, device=device)


def fingerprint(recipe: Recipe) -> list[Tensor]:
    """All the numbers of the initial state, and then of each step's rows."""
    state = recipe.state  # the phase of a product state's ket is not part of the physics
    start = state.densities if state.is_product else state.kets
    steps = {
        step: _flat([array for row in step for array in arrays_of(row)], start[0])
        for step in dict.fromkeys(recipe.steps)
    }
    return [_flat(start, start[0]), *(steps[step] for step in recipe.steps)]


def require_same(stored: Sequence[Tensor], recipe: Recipe) -> None:
    """Refuse a quench whose state or steps differ from the stored ones by more than rounding."""
    tolerance, compared = torch.finfo(recipe.chain.dtype).eps ** 0.7, set()
    for index, (old, new) in enumerate(zip(stored, fingerprint(recipe))):
        if (id(old), id(new)) in compared:
            continue
        compared.add((id(old), id(new)))
        if old.shape != new.shape or largest(old - new) > tolerance * largest(old):
            where = f"step {index}" if index else "initial state"
            raise ValueError(f"quench is not that of the stored run: its {where} differs")


def gauge_of(grid: Grid) -> list[Any]:
    """How each gate is split into halves, which fixes the basis of a temporal vector's legs.

    Among nearly equal Schmidt values that basis can differ with the release, and with rounding.
    """
    return [layer.splits() for layer in _row_layers(grid)]


def in_gauge(grid: Grid, gauge: Sequence[Any]) -> Grid:
    """The grid with the stored halves. It takes over the layers, so `grid` must not be used on."""
    for layer, splits in zip(_row_layers(grid), gauge):
        layer.adopt(splits)
    return replace(grid)  # with empty caches


def _final(network: Network) -> Any:
    """The state at the end of an amplitude, read off the top of its grid."""
    grid = network._grid
    head = grid.layers[-1].layer if grid.layers and isinstance(grid.layers[-1], Adjoint) else None
    cell = head.state.kets if isinstance(head, Foot) else [top.conj() for top in grid.tops]
    members = zip(*(array.detach().expand(grid.batch, *array.shape[1:]) for array in cell))
    states = [(UniformMPS if head else PerSite)(list(member)) for member in members]
    return Batch(states) if network._batched else states[0]


def _row_layers(grid: Grid) -> list[RowLayer]:
    return [layer for layer in dict.fromkeys(grid.layers) if isinstance(layer, RowLayer)]


def _arguments(quench: Quench) -> dict[str, Any]:
    names = ("model", "state", "dt", "order", "jumps", "sites")
    dtype = str(quench.dtype).removeprefix("torch.")
    return {**{name: getattr(quench, name) for name in names}, "dtype": dtype}


def _flat(arrays: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.cat([like.new_zeros(0), *(array.flatten() for array in arrays)]).detach()
