"""The power method's checkpoints."""

from typing import TYPE_CHECKING, Any

import torch

from torch_transverse.algorithms.power.iteration import IterationState
from torch_transverse.algorithms.power.rivals import Rival
from torch_transverse.algorithms.power.search import SearchState
from torch_transverse.algorithms.power.solver import Reading
from torch_transverse.algorithms.power.sweep import Centred, Half
from torch_transverse.algorithms.storage import problem
from torch_transverse.algorithms.storage.codec import decode, encode, fields_of, storable
from torch_transverse.models.couplings import Batch, PerSite
from torch_transverse.models.uniform_mps import UniformMPS
from torch_transverse.networks.ends import Adjoint, Foot
from torch_transverse.networks.network import Network
from torch_transverse.networks.quench import Quench

if TYPE_CHECKING:
    from torch_transverse.algorithms.power.method import PowerMethod

storable("iteration", IterationState)
storable("search", SearchState)
storable("centred", Centred)
storable("half", Half)
storable("rival", Rival)
storable("reading", Reading)


def network_data(network: Network) -> dict[str, Any]:
    """The quench, and the arguments of its method that made the network, as plain data."""
    if network._observable is None:
        made = {"final": _final(network), "cooling": network.cooling}
    else:
        made = {"operator": network._observable.spec, "folded": network._grid.space.folded}
    made = encode({"steps": network.steps, **made}, lenient=True)
    return {"quench": problem.quench_data(network.quench), "network": made}


def contents(method: "PowerMethod") -> dict[str, Any]:
    """All that `restored` needs, as plain data."""
    run = {
        "start": method._start,
        "state": method._state,
        "reading": method._reading,
        "iterations": method._iterations,
        "gauge": problem.gauge_of(method._grid),
    }
    rows, options = problem.fingerprint(method.network._recipe), fields_of(method._options)
    return {**method._given, **encode({"arguments": options, "rows": rows, "run": run})}


def restored(
    kind: type["PowerMethod"],
    stored: dict[str, Any],
    quench: Quench,
    steps: int | None,
    **changes: Any,
) -> "PowerMethod":
    """The run that `contents` describes; `changes` that are not None replace its arguments."""
    parts = [stored[name] for name in ("network", "arguments", "rows", "run")]
    made, arguments, rows, run = decode(parts, quench.device)
    make = quench.expectation if "operator" in made else quench.amplitude
    network = make(**made | ({} if steps is None else {"steps": steps}))
    problem.require_same(rows, network._recipe)
    new = kind(network, **arguments | {k: v for k, v in changes.items() if v is not None})
    if network.steps != made["steps"]:  # the vectors have another length
        return new
    new._grid = problem.in_gauge(new._grid, run["gauge"])
    new._solver, new._start = new._new_solver(), run["start"]
    if new._options.truncation == arguments["truncation"]:
        new._state, new._reading, new._iterations = run["state"], run["reading"], run["iterations"]
    elif run["state"] is not None:  # a new search, which starts from the stored vectors
        old = kind(network, **arguments)
        old._grid = new._grid
        with torch.no_grad():
            new._start = old._new_solver().vectors(run["state"])
    return new


def _final(network: Network) -> Any:
    """The state at the end of an amplitude, read off the top of its grid."""
    grid = network._grid
    head = grid.layers[-1].layer if grid.layers and isinstance(grid.layers[-1], Adjoint) else None
    cell = head.state.kets if isinstance(head, Foot) else [top.conj() for top in grid.tops]
    members = zip(*(array.detach().expand(grid.batch, *array.shape[1:]) for array in cell))
    states = [(UniformMPS if head else PerSite)(list(member)) for member in members]
    return Batch(states) if network._batched else states[0]
