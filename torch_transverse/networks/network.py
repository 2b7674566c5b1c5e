"""The networks that a quench hands to users."""

from typing import TYPE_CHECKING

from torch import Tensor

from torch_transverse import inputs
from torch_transverse.linalg.autograd import refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.models.observables import Observable
from torch_transverse.networks.conversion import cell_arrays
from torch_transverse.networks.grid import Grid
from torch_transverse.networks.layer import Side
from torch_transverse.networks.recipe import Recipe
from torch_transverse.tensors import MPO, MPS

if TYPE_CHECKING:
    from torch_transverse.networks.quench import Quench


class Network:
    """The network of an amplitude or an expectation value; made by the methods of `Quench`.

    Attributes:
        quench: The quench that made it.
        steps: The number of steps in real time.
        cooling: The number of steps in imaginary time at each end.
    """

    def __init__(
        self,
        quench: "Quench",
        steps: int,
        grid: Grid,
        recipe: Recipe,
        batched: bool,
        observable: Observable | None = None,
        cooling: int = 0,
    ) -> None:
        self.quench, self.steps, self.cooling = quench, steps, cooling
        self._grid, self._recipe = grid, recipe
        self._batched, self._observable = batched, observable

    def column(self) -> MPO:
        """The transfer matrix E: the columns of one unit cell from site 0 on, with no operator."""
        return MPO(self._arrays(None))

    def edge(self, side: str = "right") -> MPS:
        """The last unit cell of a chain that ends on `side`: the vector that E is applied to."""
        end: Side = "left" if inputs.choice(side, "side", ("left", "right")) == "left" else "right"
        return MPS(array.flatten(-3, -2) for array in self._arrays(end))

    @full_precision
    def _arrays(self, edge: Side | None) -> list[Tensor]:
        if self._grid.sites is not None or not self._grid.height:
            raise ValueError("only an infinite chain with steps > 0 has a transfer matrix")
        self._grid.require_room()
        reason = "columns and edges carry no gradient; differentiate the result of an algorithm"
        arrays = cell_arrays(self._grid, edge, self._batched)
        return [refuse(array, self._grid.sources, reason) for array in arrays]

    def __repr__(self) -> str:
        kind = "amplitude" if self._observable is None else "expectation value"
        return f"Network({kind}, {self.steps} steps, {self._grid.height} temporal sites)"
