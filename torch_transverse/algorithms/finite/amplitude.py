"""The amplitude of an open chain."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_transverse import inputs
from torch_transverse.algorithms.finite.strip import Strip, unpartnered
from torch_transverse.algorithms.fronts import require_suitable
from torch_transverse.algorithms.health import warn
from torch_transverse.algorithms.power.readout import log_pairing
from torch_transverse.algorithms.progress import checked_progress, progress_bar
from torch_transverse.algorithms.record import Record
from torch_transverse.algorithms.storage.codec import readable
from torch_transverse.algorithms.storage.problem import network_data
from torch_transverse.linalg.autograd import attach, refuse
from torch_transverse.machine.settings import full_precision
from torch_transverse.networks.network import Network
from torch_transverse.truncation.sandwich import Sandwich
from torch_transverse.truncation.settings import Truncation, truncation_or_default
from torch_transverse.version import __version__

_LIMIT = 0.05  # of the drift, which is of first order in the errors of the vectors


@dataclass(frozen=True, eq=False, repr=False)
class FiniteAmplitude(Record):
    """⟨final|U|state⟩ of an open chain. In a batch, every tensor gains a leading axis.

    Attributes:
        amplitude: The complex amplitude.
        log_amplitude: Its logarithm, which cannot underflow; the phase lies between -π and π.
        rate: -2 log|amplitude| per site.
        bond_dim: The largest bond dimension in use.
        discarded_weight: The largest share of the weight dropped at a bond.
        settings: What made the result, with the whole quench, as numbers, strings, lists and dicts.
        version: The version of the library that made it.
    """

    amplitude: Tensor
    log_amplitude: Tensor
    rate: Tensor
    bond_dim: int
    discarded_weight: Tensor
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = field(default=__version__, repr=False)


@full_precision
def finite_amplitude(
    network: Network, truncation: Truncation | None = None, progress: bool | None = None
) -> FiniteAmplitude:
    """Contract the network of an amplitude on an open chain. The result is differentiable.

    Args:
        network: `quench.amplitude(steps, final, cooling)` of a quench with `sites`.
        truncation: The limits and the method. "auto" is one RDM pass from each edge. "rtm" adds
            two passes against the stored partners, and gives no gradient.
        progress: Whether to show a bar. None shows one in terminals and notebooks only.
    """
    grid = inputs.instance(network, "network", Network)._grid
    truncation, progress = truncation_or_default(truncation), checked_progress(progress)
    if network._observable is not None:
        raise ValueError(
            f"network must be an amplitude; {network._recipe.observer} gives expectation values"
        )
    if grid.sites is None:
        raise ValueError(
            "finite_amplitude needs a Quench with sites=...; PowerMethod serves an infinite chain"
        )
    require_suitable(truncation, grid, operator=False)
    grid.require_room()
    partnered = truncation.method == "rtm"
    used = truncation if partnered else unpartnered(truncation, grid.space.dtype)
    strip = Strip(grid, range(grid.sites), used)
    with progress_bar(progress, "finite_amplitude", 1.0) as bar:
        try:
            strip.finish(bar)
        except ArithmeticError as error:
            raise ValueError(
                "a temporal vector cannot be normalised. That happens if the amplitude is exactly "
                "zero, because on a part of the chain the state never overlaps with the final one"
            ) from error
    log = _log_amplitude(strip)
    if grid.sources and torch.is_grad_enabled():
        if partnered:
            reason = "method='rtm' drops what a derivative needs; use 'auto' or 'rdm'"
            log = refuse(log, grid.sources, reason)
        elif log.real.isfinite().all():
            log = attach(log, [_log_tangent(strip)], lambda gradient: [gradient])
        else:
            log = refuse(log, grid.sources, "the logarithm of an amplitude of 0 has no derivative")
    quench, member = network.quench, slice(None) if network._batched else 0
    settings = {"algorithm": "finite_amplitude", **readable(network_data(network))}
    settings |= {"dt": quench.dt, **asdict(truncation)}
    log, dropped = log[member], strip.discarded[member]
    rate = -2 * log.real / grid.sites
    return FiniteAmplitude(log.exp(), log, rate, strip.bond_dim, dropped, settings)


def _log_amplitude(strip: Strip) -> Tensor:
    """log Π_sites ⟨L|E|R⟩ / Π_cuts ⟨L|R⟩, in which each vector's error cancels to first order."""
    grid, lefts, rights = strip.grid, strip.lefts, strip.rights
    sites = torch.stack([strip.sandwich(x, 1).log_value for x in strip.sites])
    cuts = [log_pairing(grid, cut, lefts[cut], rights[cut]) for cut in strip.sites[1:]]
    changes = sites[1:] - torch.stack(cuts) if cuts else sites[1:]
    log = _principal(sites[0] + changes.sum(0))
    # An overlap of exactly zero leaves an environment that cannot be normalised.
    zero = ~sites.real.isfinite().all(0)
    drift = float(_principal(changes).abs().sum(0).masked_fill(zero, 0).max())
    if grid.height and not drift <= _LIMIT:
        warn(
            f"the amplitude is not to be trusted: its logarithm drifts by {drift:.2g} from cut to "
            "cut. Raise max_bond, unless a symmetry makes the amplitude zero."
        )
    return log.masked_fill(zero, -math.inf)


def _log_tangent(strip: Strip) -> Tensor:
    """A number [batch] with the derivatives of the log amplitude: Σ_cuts log ⟨L|E E|R⟩."""
    grid, lefts, rights = strip.grid, strip.lefts, strip.rights
    terms = [Sandwich(lefts[0], grid.tangent(0)[1:], rights[1])]
    terms += [Sandwich(lefts[c - 1], grid.tangent(c), rights[c + 1]) for c in strip.sites[1:]]
    return torch.stack([term.log_value for term in terms]).sum(0)


def _principal(log: Tensor) -> Tensor:
    return torch.complex(log.real, (log.imag + math.pi) % (2 * math.pi) - math.pi)
