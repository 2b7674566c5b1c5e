"""The return rate at every time up to a last one."""

from collections.abc import Iterator
from typing import Any

import torch

from torch_transverse import inputs
from torch_transverse.algorithms.copying import Copyable
from torch_transverse.algorithms.power.method import PowerMethod
from torch_transverse.algorithms.power.results import EchoResult, EchoStep, PowerResult
from torch_transverse.algorithms.progress import checked_progress, progress_bar
from torch_transverse.machine.settings import full_precision
from torch_transverse.networks.network import Network
from torch_transverse.networks.quench import Quench
from torch_transverse.tensors import MPS
from torch_transverse.truncation.settings import Truncation


class LoschmidtEcho(Copyable):
    """The rate -log|⟨final|U(t)|state⟩|² per site of an infinite chain, against time.

    Iterating yields an `EchoStep` for the steps 1 to `steps`; `run()` does those that are left.
    Each time is a `PowerMethod` that starts from the vectors of the time before.

    Args:
        quench: The model, the state and the time step.
        steps: The last number of steps.
        final: The state at the end. None is the initial one.
        cooling: The number of steps in imaginary time at each end.
        truncation: As in `PowerMethod`.
        tol: As in `PowerMethod`.
        progress: Whether to show a bar. None shows it in terminals and notebooks.
        boundary: As in `PowerMethod`.
    """

    def __init__(
        self,
        quench: Quench,
        steps: int,
        final: Any = None,
        cooling: int = 0,
        truncation: Truncation | None = None,
        tol: float | None = None,
        progress: bool | None = None,
        *,
        boundary: str = "ring",
    ) -> None:
        self.quench: Quench = inputs.instance(quench, "quench", Quench)
        self.steps = inputs.whole_number(steps, "steps")
        self._progress = checked_progress(progress)
        self._final = final = inputs.plain(final, "final")
        # The last time is set up first, which checks every argument before any work.
        network = quench.amplitude(steps, final, cooling)
        self._last = PowerMethod(network, truncation, tol, False, boundary=boundary)
        self._latest: PowerResult | None = None
        self._records: list[tuple[torch.Tensor, ...]] = []
        self._height = 0  # the sites of the latest vectors that lie below the end of real time

    def __iter__(self) -> Iterator[EchoStep]:
        with progress_bar(self._progress, "LoschmidtEcho", 1.0) as bar:
            while len(self._records) <= self.steps:
                step = self._advance()
                bar.set_postfix_str(f"t={step.time:g}, bond={step.bond_dim}", refresh=False)
                bar.update(((step.index + 1) / (self.steps + 1)) ** 2 - bar.n)
                if step.index:
                    yield step

    def __next__(self) -> EchoStep:
        return next(iter(self))

    def __len__(self) -> int:
        return self.steps

    def run(self) -> EchoResult:
        """Do the steps that are left, and return the result of all of them."""
        for _ in self:
            pass
        return self.result

    @property
    def result(self) -> EchoResult:
        """The result of the steps done so far."""
        if not self._records:
            self._advance()
        rates, *others = (torch.stack(series, -1) for series in zip(*self._records))
        times = rates.new_tensor([index * self.quench.dt for index in range(len(self._records))])
        settings = {**self._last._settings(), "algorithm": "LoschmidtEcho"}
        eigenvalues, converged, bonds, discarded = others
        return EchoResult(times, rates, eigenvalues, converged, bonds, discarded, settings)

    def __repr__(self) -> str:
        done = max(len(self._records) - 1, 0)
        return f"LoschmidtEcho({self.quench!r}, at step {done} of {self.steps})"

    @full_precision
    def _advance(self) -> EchoStep:
        index, options = len(self._records), self._last._options
        network = self.quench.amplitude(index, self._final, self._last.network.cooling)
        start = self._lengthened(network) if options.truncation.method == "auto" else None
        method = PowerMethod(
            network, options.truncation, options.tol, False, boundary=options.boundary, start=start
        )
        method._warned = self._last._warned  # one warning, for the first time not to be trusted
        method._longer = "Raise max_bond or tol."
        new = method.run()
        converged = torch.as_tensor(new.converged, device=new.rate.device)
        bond = converged.new_tensor(new.bond_dim, dtype=torch.int64)
        self._records.append((new.rate, new.eigenvalue, converged, bond, new.discarded_weight))
        self._latest, self._last._warned = new, method._warned
        self._height = network._grid.heights[network.cooling + index]
        return EchoStep(
            index,
            index * self.quench.dt,
            new.eigenvalue,
            new.rate,
            new.left,
            new.right,
            new.converged,
            new.bond_dim,
            new.discarded_weight,
        )

    @torch.no_grad()
    def _lengthened(self, network: Network) -> tuple[MPS, MPS] | None:
        """The latest vectors, with sites for the new step in which the neighbours hardly meet."""
        if self._latest is None or self._latest.bond_dim == 1:
            return None
        grid, height = network._grid, self._height
        layers = grid.layers[height : grid.heights[network.cooling + network.steps]]

        def longer(mps: MPS) -> MPS:
            arrays = [array.reshape(-1, *array.shape[-3:]) for array in mps.arrays]
            bond = grid.space.eye(arrays[height - 1].shape[3] if height else 1)[:, None]
            legs = (layer.strengths(0).expand(grid.batch, -1) for layer in layers)
            new = [bond * leg[:, None, :, None] for leg in legs]
            return MPS([*arrays[:height], *new, *arrays[height:]])

        return longer(self._latest.left), longer(self._latest.right)
