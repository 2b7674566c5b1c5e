"""Exact results for Ising and XX chains."""

import numpy as np
from scipy.linalg import expm
from scipy.special import j0

from benchmarks.peers.ising import exact_rate, exact_z

__all__ = ["continuous_z", "exact_rate", "exact_z", "open_chain_z", "xx_neel_sz"]


def continuous_z(J, g, times, modes=4096):
    """⟨Z(t)⟩ of the Ising chain at h = 0 from "up", without Trotter error."""
    k = (np.arange(modes) + 0.5) * np.pi / modes
    energy = np.hypot(J * np.sin(k), g - J * np.cos(k))
    flipped = (J * np.sin(k) / energy * np.sin(2 * np.multiply.outer(times, energy))) ** 2
    return 1 - 2 * flipped.mean(-1)


def xx_neel_sz(J, times):
    """⟨Sz(t)⟩ on site 0 of the XX chain from the Néel state, without Trotter error."""
    return j0(2 * J * np.asarray(times)) / 2


def open_chain_z(J, g, dt, steps, sites):
    """⟨Z⟩ [step, site] of an open Ising chain at h = 0 from "up", with the library's step.

    Z = -i a b on a site and XX = -i b a on a bond, so a step rotates the Majoranas' covariance.
    """
    within, across = np.zeros((2, 2 * sites - 1))
    within[::2], across[1::2] = 1, J
    fields = within * np.resize(np.repeat(g, 2), len(within))
    on_site, field, bond = (np.diag(a, 1) - np.diag(a, -1) for a in (within, fields, across))
    step = expm(dt * field) @ expm(2 * dt * bond) @ expm(dt * field)
    history = [on_site]
    for _ in range(steps):
        history.append(step @ history[-1] @ step.T)
    return np.array([covariance.diagonal(1)[::2] for covariance in history])
