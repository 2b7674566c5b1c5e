"""The power method, as users meet it."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.health import warn
from torch_transverse.algorithms.power import readout
from torch_transverse.algorithms.power.checks import (
    check_gradient,
    require_possible,
    starting_pair,
    symptom,
)
from torch_transverse.algorithms.power.ends import meets_edges
from torch_transverse.algorithms.power.iteration import Iteration, edges
from torch_transverse.algorithms.power.results import PowerResult, PowerStep
from torch_transverse.algorithms.power.resuming import Resuming
from torch_transverse.algorithms.power.search import Search
from torch_transverse.algorithms.power.solver import Options, Pair, Reading, default_tol
from torch_transverse.algorithms.progress import checked_progress, progress_bar
from torch_transverse.algorithms.storage.checkpoint import EVERY
from torch_transverse.algorithms.storage.codec import readable
from torch_transverse.algorithms.storage.files import PathLike
from torch_transverse.linalg.autograd import attach, refuse
from torch_transverse.machine.settings import full_precision, threads_for
from torch_transverse.networks.conversion import to_mps
from torch_transverse.networks.network import Network
from torch_transverse.tensors import MPS
from torch_transverse.truncation.settings import Truncation, truncation_or_default

_DAMPING = 0.3
_WIDEST_CELL = 64  # the sweeps join a cell's columns, which multiplies their vertical legs


class PowerMethod(Resuming):
    """The dominant eigenvalue and eigenvectors of the columns of an infinite chain.

    Iterating yields a `PowerStep` for each iteration; `run()` does those that are left.

    An amplitude is solved by local eigen-sweeps, with a bond that grows as far as `tol` needs and
    a search for larger eigenvalues. An expectation value, a named `truncation.method` and
    `criterion="entropy"` take plain power iteration.

    Args:
        network: From `Quench.amplitude` or `Quench.expectation`.
        truncation: The limits and the method of the compression.
        tol: The goal of the criterion, by default 1e-5; 1e-6 if the network requires grad, and
            4e-5 in single precision. A residual that is as small as the truncation lets it be
            also counts as converged.
        progress: Whether to show a counter. None shows it in terminals and notebooks.
        checkpoint: A new file in which the run keeps itself, for `resume`.
        checkpoint_every: The seconds between two writes of it.
        max_iterations: The run stops here, with a warning.
        boundary: "ring" gives the dominant eigenvalue, and "open" the largest one that the
            edges of an open chain reach. Expectation values do not depend on it.
        start: An MPS for both vectors, a pair (left, right), or a `PowerResult`.
        criterion: "residual" is |E R - λ R| / |λ R|; "entropy" is the largest change in the
            entropy of the weights kept at a bond. None is "entropy" with `optimize_operator`.
        grow_bond: Whether plain iteration lets the bond rise by only 2 in each iteration.
        optimize_operator: Whether the RTM holds the operator of an expectation value.
        normalize: "overlap" returns vectors with ⟨L|R⟩ = 1, and "norm" with unit norms.
    """

    @full_precision
    def __init__(
        self,
        network: Network,
        truncation: Truncation | None = None,
        tol: float | None = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        *,
        checkpoint_every: float = EVERY,
        max_iterations: int = 1000,
        boundary: str = "ring",
        start: MPS | tuple[MPS, MPS] | PowerResult | None = None,
        criterion: str | None = None,
        grow_bond: bool = False,
        optimize_operator: bool = False,
        normalize: str = "overlap",
    ) -> None:
        self.network: Network = inputs.instance(network, "network", Network)
        grid = network._grid
        optimize_operator = inputs.flag(optimize_operator, "optimize_operator")
        if criterion is None:  # what an operator does not see in a vector never comes to rest
            criterion = "entropy" if optimize_operator else "residual"
        self._options = options = Options(
            truncation_or_default(truncation),
            default_tol(grid) if tol is None else inputs.positive_number(tol, "tol"),
            inputs.whole_number(max_iterations, "max_iterations", 1),
            inputs.choice(boundary, "boundary", ("ring", "open")),
            inputs.choice(criterion, "criterion", ("residual", "entropy")),
            inputs.flag(grow_bond, "grow_bond"),
            optimize_operator,
            inputs.choice(normalize, "normalize", ("overlap", "norm")),
        )
        self._progress = checked_progress(progress)
        require_possible(network, options)

        if options.optimize_operator and grid.space.real:  # the operator need not be Hermitian
            grid = replace(network._recipe.folded(real=False), sources=grid.sources)
        tuned = options.truncation.method == "auto" and options.criterion == "residual"
        self._grid = grid = grid.damped(_DAMPING) if tuned and grid.space.folded else grid
        with torch.no_grad():
            self._start, self._solver = starting_pair(start, grid), self._new_solver()
        self._state: Any = None
        self._reading: Reading | None = None
        self._iterations = 0
        self._warned = False
        self._longer = "Raise max_iterations or max_bond."
        self._keep(checkpoint, checkpoint_every)

    def __iter__(self) -> Iterator[PowerStep]:
        with progress_bar(self._progress, "PowerMethod", None) as bar, self._checkpoint.guarding():
            while not self._done():
                self._checkpoint.tick()
                reading = self._advance()
                if not bar.disable:
                    state = f"residual={reading.residual.max():.1e}, bond={reading.bond_dim}"
                    bar.set_postfix_str(state, refresh=False)
                    bar.update()
                reason = "steps carry no gradient; differentiate the result of run()"
                log = refuse(reading.log_eigenvalue.clone(), self._sources(), reason)
                yield PowerStep(self._iterations, **self._estimates(log, reading))

    def __next__(self) -> PowerStep:
        return next(iter(self))

    def run(self) -> PowerResult:
        """Do the iterations that are left, and return the result."""
        for _ in self:
            pass
        return self.result

    @property
    @full_precision
    def result(self) -> PowerResult:
        """The result of the iterations so far."""
        reading, grid = self._reading or self._advance(), self._grid
        with torch.no_grad():
            pair = self._solver.vectors(self._state)
            converged = reading.converged & self._on_branch(pair)
        left, right = self._shown(pair)
        log = self._differentiable(reading, pair)
        return PowerResult(
            **self._estimates(log, reading._replace(bond_dim=pair[1].bond_dim)),
            left=left,
            right=right,
            converged=converged if self.network._batched else bool(converged),
            iterations=self._iterations,
            cell=grid.cell,
            settings=self._settings(),
        )

    def __repr__(self) -> str:
        return f"PowerMethod({self.network!r}, at iteration {self._iterations})"

    def _new_solver(self) -> Search | Iteration:
        grid, options, dim = self._grid, self._options, self.network._recipe.dim
        tuned = options.truncation.method == "auto" and options.criterion == "residual"
        terms = readout.terms_of(self.network)
        sweeps = tuned and not terms and grid.height and dim**grid.cell <= _WIDEST_CELL
        return Search(grid, options) if sweeps else Iteration(grid, options, terms, dim)

    def _done(self) -> bool:
        limit = self._iterations >= self._options.max_iterations
        return self._reading is not None and (self._reading.finished or limit)

    @full_precision
    def _advance(self) -> Reading:
        """One iteration. The state changes only once the work is done."""
        bond = self._reading.bond_dim if self._reading else 1
        entries = self._grid.batch * (self.network._recipe.dim**2 * bond) ** 2
        try:
            with torch.no_grad(), threads_for(entries, self._grid.space.device):
                state = self._solver.advance(self._state or self._solver.start(self._start))
                reading: Reading = self._solver.read(state)
            if reading.log_eigenvalue.isnan().any():
                raise ArithmeticError("the eigenvalue is not a number")
        except ArithmeticError as error:
            raise ValueError(
                "the columns annihilate a vector, or the left and right vectors are orthogonal. "
                "Either the amplitude is zero, as when a conservation law forbids it, or "
                + ("start is unfit" if self._start else "max_bond is too small")
            ) from error
        self._state, self._reading, self._iterations = state, reading, self._iterations + 1
        self._checkpoint.changed()
        self._judge()
        return reading

    def _judge(self) -> None:
        if self._reading is not None and self._done():
            self._warn(symptom(self.network, self._reading, self._iterations, self._longer))

    def _warn(self, reason: str | None) -> None:
        if reason and not self._warned:
            self._warned = True
            time = self.network.steps * self.network.quench.dt
            warn(f"the power method's result at t = {time:g} is not to be trusted: {reason}")

    def _on_branch(self, pair: Pair) -> Tensor | bool:
        """Whether [batch] an open chain's run has kept to a branch that its edges reach."""
        if self._options.boundary == "ring" or self.network._observable or not self._grid.height:
            return True
        left, right = edges(self._grid, self._options.truncation.max_bond)
        reached = meets_edges(pair[0].tensors, pair[1].tensors, (left.tensors, right.tensors))
        if not reached.all():
            self._warn("it has strayed to an eigenvalue that the open chain does not have.")
        return reached

    def _sources(self) -> tuple[Tensor, ...]:
        """The arrays behind the network and its operator that require grad."""
        if not torch.is_grad_enabled():
            return ()
        observable, time = self.network._observable, self.network._recipe.times[-1]
        factors = [f for term in observable.terms(time) for f in term.factors] if observable else []
        return (*self._grid.sources, *(factor for factor in factors if factor.requires_grad))

    def _differentiable(self, reading: Reading, pair: Pair) -> Tensor:
        """The log eigenvalue with its Hellmann-Feynman gradient."""
        log = reading.log_eigenvalue.clone()
        if not (sources := self._sources()):
            return log
        if self.network._observable is not None:
            return refuse(log, sources, _NO_GRADIENT)
        if not log.isfinite().all():
            return refuse(log, sources, "the rate of an amplitude that is zero has no gradient")
        with torch.no_grad():
            left, right = (v._replace(tensors=[a.clone() for a in v.tensors]) for v in pair)
            fronts = readout.through_cell(self._grid, (left, right), 2 * max(16, right.bond_dim))
        error = reading.residual.maximum(reading.discarded.sqrt())
        tangent = readout.log_tangent(self._grid, fronts)
        return attach(log, [tangent], lambda gradient: [check_gradient(gradient, error)])

    def _estimates(self, log: Tensor, reading: Reading) -> dict[str, Any]:
        member = slice(None) if self.network._batched else 0
        value = reading.value
        return {
            "eigenvalue": log.exp()[member],
            "rate": (0 - 2 / self._grid.cell * log.real)[member],
            "value": value
            if value is None
            else refuse(value, self._sources(), _NO_GRADIENT)[member],
            "residual": reading.residual.clone()[member],
            "bond_dim": reading.bond_dim,
            "discarded_weight": reading.discarded.clone()[member],
        }

    def _shown(self, pair: Pair) -> tuple[MPS, MPS]:
        """The normalised vectors in the paper's gauge."""
        batched, shift = self.network._batched, readout.log_pairing(self._grid, 0, *pair) / 2
        shown = []
        for vector in pair[pair[0] is pair[1] :]:
            mps = to_mps(
                vector._replace(log_scale=vector.log_scale - shift), self._grid, 0, batched
            )
            mps = mps.normalized() if self._options.normalize == "norm" else mps
            if sources := self._sources():
                reason = "left and right carry no gradient; only rate and eigenvalue do"
                log_scale, *arrays = (
                    refuse(a, sources, reason) for a in (mps.log_scale, *mps.arrays)
                )
                mps = MPS(arrays, log_scale=log_scale)
            shown.append(mps)
        return shown[0], shown[-1]

    def _settings(self) -> dict[str, Any]:
        options, network = asdict(self._options), self.network
        return {
            "algorithm": "PowerMethod",
            **readable(self._given),
            "dt": network.quench.dt,
            "cooling": network.cooling,
            **options.pop("truncation"),
            **options,
        }


_NO_GRADIENT = "PowerMethod gives no gradient of an expectation value; use LightCone"
