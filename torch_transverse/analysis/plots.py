"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, from the `plot` extra. Times that are not to be trusted are hatched.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torch_transverse import inputs
from torch_transverse.algorithms.correlator.correlator import Correlation
from torch_transverse.algorithms.power.results import EchoResult
from torch_transverse.algorithms.record import Series
from torch_transverse.algorithms.results import Result

__all__ = ["bond_growth", "entropy_profile", "return_rate", "space_time", "values"]

_CYCLE = 10  # curves that the default colours, and a legend, can tell apart
_STYLES = ("-", "--", ":", "-.")


def values(
    result: Result,
    observables: str | Sequence[str] | None = None,
    ax: Any = None,
    labels: Sequence[Any] | None = None,
) -> Any:
    """Observables against time, with their error bands, and imaginary parts where there are any.

    Args:
        result: Of an evolution.
        observables: The names to draw. None is all that have no axis of sites.
        ax: The axes to draw on.
        labels: A name for each member of a batch.
    """
    names = _names(result, observables, with_sites=False)
    members, times = _labels(result, labels), _array(result.times)
    curves = []
    for name in names:
        error = _members(result, result.errors[name]) if name in result.errors else None
        parts = _parts(_members(result, result.values[name]))
        curves += [(f"{part}⟨{name}⟩", array, error) for part, array in parts]
    ax = _axes(ax)
    colours = _colours(len(members))
    for n, (name, array, error) in enumerate(curves):
        for m, (member, colour) in enumerate(zip(members, colours)):
            style = _STYLES[n % len(_STYLES)] if member else "-"  # in a batch, colour is the member
            label = ", ".join(filter(None, [name * (len(curves) > 1), member])) or name
            named = _in_legend(m, members) and (n == 0 or m == 0)
            (line,) = ax.plot(times, array[m], style, color=colour, label=label if named else None)
            if error is not None:
                _band(line, error[m])
    _hatch_untrusted(ax.axvspan, result)
    return _finished(ax, "time", curves[0][0] if len(curves) == 1 else "expectation value")


def space_time(
    result: Result | Correlation, observable: str | None = None, ax: Any = None, member: int = 0
) -> Any:
    """A map over sites and time: the real part, or the modulus if the values are complex.

    Args:
        result: Of a finite chain or a correlator.
        observable: The name to draw. None is the first that has an axis of sites.
        ax: The axes to draw on.
        member: The member of a batch.
    """
    if isinstance(result, Correlation):
        name, tensor, sites, axis = "A B", result.values, _array(result.distances), "distance"
    else:
        name = _names(result, observable, with_sites=True)[0]
        tensor, axis = result.values[name], "site"
        sites = np.arange(tensor.shape[-1])
    arrays = _members(result, tensor)[..., sites.argsort()]
    if inputs.whole_number(member, "member") >= len(arrays):
        raise ValueError(f"member must be below {len(arrays)}, got {member}")
    array, ax = arrays[int(member)], _axes(ax)
    array, label = (abs(array), f"|⟨{name}⟩|") if _is_complex(array) else (array.real, f"⟨{name}⟩")
    largest = np.nanmax(abs(array))
    signed = np.nanmin(array) < -1e-3 * largest and np.nanmax(array) > 1e-3 * largest
    scale = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if signed else {}
    mesh = ax.pcolormesh(np.sort(sites), _array(result.times), array, shading="nearest", **scale)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.locator_params("x", integer=True)
    _hatch_untrusted(ax.axhspan, result)
    return _finished(ax, axis, "time")


def bond_growth(result: Result | EchoResult, ax: Any = None, label: str | None = None) -> Any:
    """The largest bond dimension against time; `label` defaults to the algorithm's name."""
    if not isinstance(result, Result | EchoResult):
        raise TypeError(f"result must be a Result or an EchoResult, got {type(result).__name__}")
    ax, label = _axes(ax), label or result.settings.get("algorithm")
    ax.step(_array(result.times), _array(result.bond_dims), where="post", label=label)
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_formatter("{x:g}")
    return _finished(ax, "time", "bond dimension")


def entropy_profile(profiles: Any, ax: Any = None) -> Any:
    """Entropies against the position of the cut: real parts solid, imaginary parts dashed.

    Args:
        profiles: A profile [cuts] from `entropies`, a batch of them, or a dict of those by label.
        ax: The axes to draw on.
    """
    named = profiles if isinstance(profiles, Mapping) else {"": profiles}
    curves = []
    for name, profile in named.items():
        profile = profile if isinstance(profile, list) else inputs.plain(profile, "profiles")
        if not isinstance(profile, torch.Tensor | np.ndarray) or profile.ndim not in (1, 2):
            raise TypeError(
                "profiles must be an array [cuts] or [batch, cuts], or a dict of them, such as "
                f"result.entropies[name][-1]; got {type(profile).__name__}"
            )
        for m, row in enumerate(np.atleast_2d(_array(profile))):
            curves.append((f"{name} member {m}".strip() if profile.ndim == 2 else str(name), row))
    ax = _axes(ax)
    for n, ((name, row), colour) in enumerate(zip(curves, _colours(len(curves)))):
        share = np.arange(1, len(row) + 1) / (len(row) + 1)  # so that lengths can be compared
        for (part, array), style in zip(_parts(row), _STYLES):
            label = ", ".join(filter(None, [part and f"{part}S", name])) * _in_legend(n, curves)
            colour = ax.plot(share, array, style, color=colour, label=label)[0].get_color()
    return _finished(ax, "position of the cut, t / T", "entropy")


def return_rate(result: EchoResult, ax: Any = None, labels: Sequence[Any] | None = None) -> Any:
    """The return rate against time, with its error band and a cross where it has not converged.

    Args:
        result: Of `LoschmidtEcho` or `converge_echo`.
        ax: The axes to draw on.
        labels: A name for each member of a batch.
    """
    members = _labels(inputs.instance(result, "result", EchoResult), labels)
    rates, bad = _members(result, result.rates), ~_members(result, result.converged)
    ax, times = _axes(ax), _array(result.times)
    for m, (member, colour) in enumerate(zip(members, _colours(len(members)))):
        (line,) = ax.plot(times, rates[m], color=colour, label=member * _in_legend(m, members))
        if result.errors is not None:
            _band(line, _members(result, result.errors)[m])
    if bad.any():
        ax.plot(np.broadcast_to(times, bad.shape)[bad], rates[bad], "kx", label="not converged")
    return _finished(ax, "time", "return rate")


def overview(result: Series, observable: str | None, ax: Any) -> Any:
    """What `plot()` draws. The observable, or else the first one, is a map if it has sites."""
    if isinstance(result, Result):
        name = next(iter(result.values), None) if observable is None else observable
        mapped = isinstance(name, str) and name in result.values and _has_sites(result, name)
        return (space_time if mapped else values)(result, observable, ax)
    if observable is not None:
        raise ValueError(f"a {type(result).__name__} has no observables; pass axes as ax=")
    if isinstance(result, Correlation):
        return space_time(result, ax=ax)
    return return_rate(inputs.instance(result, "result", EchoResult), ax)


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib, the 'plot' extra of torch_transverse: pip install matplotlib"
        ) from error
    return plt.subplots(figsize=(6, 3.8), layout="constrained")[1]


def _finished(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if set(ax.get_legend_handles_labels()[1]) - {ylabel}:
        ax.legend(fontsize="small")
    return ax


def _band(line: Any, error: np.ndarray) -> None:
    x, y = line.get_data()
    line.axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)


def _hatch_untrusted(span: Any, result: Result | Correlation) -> None:
    if not result._trusted.all():
        style = {"facecolor": "none", "edgecolor": "0.55", "hatch": "//", "linewidth": 0}
        span(result.trusted_until, float(result.times[-1]), label="not trusted", **style)


def _names(result: Result, given: Any, with_sites: bool) -> list[str]:
    inputs.instance(result, "result", Result)
    fit = [name for name in result.values if _has_sites(result, name) == with_sites]
    names = fit if given is None else [given] if isinstance(given, str) else list(given)
    if not names or not set(names) <= set(fit):
        kind, other = ("with", "values") if with_sites else ("without", "space_time")
        raise ValueError(
            f"expected observables {kind} an axis of sites, which here are {fit}, got {given!r}; "
            f"plots.{other} draws the others"
        )
    return names


def _has_sites(result: Result, name: str) -> bool:
    return result.values[name].ndim > result.discarded_weights.ndim


def _labels(result: Series, labels: Any) -> list[str]:
    size = result._batch
    if labels is None:
        return [f"member {m}" for m in range(size)] if size else [""]
    labels = labels if isinstance(labels, list | tuple) else inputs.plain(labels, "labels")
    labels = labels.tolist() if hasattr(labels, "tolist") else labels
    if isinstance(labels, str) or len(labels) != (size or 1):
        raise ValueError(
            f"labels must have one entry for each of {size or 1} members, got {labels}"
        )
    return [f"{label:g}" if isinstance(label, float) else str(label) for label in labels]


def _colours(count: int) -> list[Any]:
    """Colours that run along a batch; a single curve takes the next colour of the axes."""
    if count <= _CYCLE:
        return [f"C{n}" for n in range(count)] if count > 1 else [None]
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def _in_legend(index: int, curves: Sequence[Any]) -> bool:
    return len(curves) <= _CYCLE or index in (0, len(curves) // 2, len(curves) - 1)


def _parts(array: np.ndarray) -> list[tuple[str, np.ndarray]]:
    return [("Re ", array.real), ("Im ", array.imag)] if _is_complex(array) else [("", array.real)]


def _is_complex(array: np.ndarray) -> bool:
    """Whether the imaginary part is large enough to be seen."""
    finite = array[np.isfinite(array)]
    floor = 100 * np.finfo(array.dtype).eps
    return bool(abs(finite.imag).max(initial=0) > 1e-4 * abs(finite).max(initial=0) + floor)


def _members(result: Series, tensor: torch.Tensor) -> np.ndarray:
    return _array(tensor if result._batch else tensor[None])


def _array(tensor: torch.Tensor | np.ndarray) -> np.ndarray:
    return tensor.numpy(force=True) if isinstance(tensor, torch.Tensor) else tensor
