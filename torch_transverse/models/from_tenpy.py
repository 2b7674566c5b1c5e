"""TeNPy's sites, states and Hamiltonians, read by what they can do; TeNPy is never imported."""

import itertools
import math
from typing import Any

import numpy as np

from torch_transverse.models.couplings import PerSite
from torch_transverse.models.hamiltonian import Hamiltonian
from torch_transverse.models.sites import Site, Spin
from torch_transverse.models.uniform_mps import our_order

_LARGEST = 2**12  # rows of a term's matrix, beyond which its exponential takes hours
_ROUNDING = 1e-13  # of the largest term: what TeNPy's own decompositions leave of a zero


def hamiltonian_of(model: Any) -> Hamiltonian:
    """The same H, on a site with TeNPy's names."""
    if not hasattr(model, "lat") or not (hasattr(model, "H_MPO") or hasattr(model, "H_bond")):
        raise TypeError(f"model must be a TeNPy model, got {type(model).__name__}")
    mpo = model.H_MPO if hasattr(model, "H_MPO") else model.calc_H_MPO_from_bond()
    site, by_start = site_of(mpo.sites), [_terms_from(mpo, x) for x in range(mpo.L)]
    scale, terms = max(abs(matrix).max() for found in by_start for matrix in found), []
    for width in range(1, max(map(len, by_start)) + 1):
        starts = by_start[: mpo.L - width + 1] if mpo.finite else by_start
        zero = np.zeros((site.dim**width,) * 2)
        terms += _combined([f[width - 1] if len(f) >= width else zero for f in starts], scale)
    return Hamiltonian(terms or [(0, np.eye(site.dim))], site)


def site_of(sites: list[Any]) -> Site:
    """The one site of a chain. A spin keeps our names too, where TeNPy has no use for them."""
    first, *others = ({k: _matrix(site, k) for k in sorted(site.opnames)} for site in sites)
    for other in others:
        if any(
            not np.array_equal(first[name], other[name]) for name in first.keys() & other.keys()
        ):
            raise ValueError(
                "the sites of a TeNPy chain must all be alike; join those of a unit cell with "
                "group_sites, in the model and in psi"
            )
    order, dim = our_order(sites[0]), sites[0].dim
    states = {k: np.eye(dim)[order.index(n)] for k, n in sites[0].state_labels.items()}
    spin = Spin((dim - 1) / 2).operators
    is_spin = "Sz" in first and np.allclose(first["Sz"], spin["Sz"])
    default = {k: first[k] for k in ("Sz", "N") if k in first}
    parity = first["JW"].diagonal().real.round()
    return Site(
        default | first | {k: m for k, m in spin.items() if is_spin and k not in first},
        states,
        parity if (parity < 0).any() else None,
        truncated=getattr(sites[0], "Nmax", 1) > 1,
    )


def _matrix(site: Any, name: str) -> np.ndarray:
    return site.get_op(name).to_ndarray()[np.ix_(*[our_order(site)] * 2)]


def _terms_from(mpo: Any, start: int) -> list[np.ndarray]:
    """The terms on 1, 2, … sites from `start` on: the MPO's paths from IdL to IdR."""
    terms, paths = [], np.ones((1, 1, 1))  # [channel, out, in], of the terms that have not ended
    channels = [mpo.get_IdL(start)]
    for x in range(start, mpo.L) if mpo.finite else itertools.count(start):
        order = our_order(mpo.sites[x % mpo.L])
        if (size := len(order) * paths.shape[1]) > _LARGEST or mpo.max_range == math.inf:
            raise ValueError(
                f"the model's terms must have a short range, with matrices of {_LARGEST} rows at "
                "most; LongRange takes couplings that decay exponentially"
            )
        w = mpo.get_W(x).transpose(["wL", "wR", "p", "p*"]).to_ndarray()[channels]
        w, end = w[:, :, order][..., order], mpo.get_IdR(x)
        waiting = mpo.get_IdL(x + 1) if x + 1 < mpo.L or not mpo.finite else None
        done = [c % w.shape[1] for c in (end, waiting) if c is not None]
        channels = [c for c in range(w.shape[1]) if c not in done and w[:, c].any()]
        ending = 0 * w[:, :1] if end is None else w[:, [end]]
        kept = np.concatenate([ending, w[:, channels]], 1)
        paths = np.einsum("lab,lrcd->racbd", paths, kept).reshape(-1, size, size)
        terms.append(paths[0] + paths[0].conj().T if mpo.explicit_plus_hc else paths[0])
        if not (paths := paths[1:]).any():
            break
    return terms


def _combined(matrices: list[np.ndarray], scale: float) -> list[tuple[Any, np.ndarray]]:
    """As few terms (coupling, matrix) as give one of `matrices` at each site."""
    vectors = np.array([np.concatenate([m.real.ravel(), m.imag.ravel()]) for m in matrices])
    rest, chosen = vectors, []
    while abs(rest).max() > _ROUNDING * scale:
        chosen.append(int((rest**2).sum(1).argmax()))
        rest = rest - np.outer(rest @ (axis := rest[chosen[-1]]), axis / (axis @ axis))
    weights = (vectors @ np.linalg.pinv(vectors[chosen])).round(14).T if chosen else []
    return [
        (float(w[0]) if np.ptp(w) <= _ROUNDING else PerSite(w.tolist()), matrices[x])
        for w, x in zip(weights, chosen)
    ]
