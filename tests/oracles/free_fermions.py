"""Exact results for the infinite Ising and XX chains."""

import numpy as np
from scipy.special import j0

from benchmarks.peers.ising import exact_rate, exact_z

__all__ = ["continuous_z", "exact_rate", "exact_z", "xx_neel_sz"]


def continuous_z(J, g, times, modes=4096):
    """⟨Z(t)⟩ of the Ising chain at h = 0 from "up", without Trotter error."""
    k = (np.arange(modes) + 0.5) * np.pi / modes
    energy = np.hypot(J * np.sin(k), g - J * np.cos(k))
    flipped = (J * np.sin(k) / energy * np.sin(2 * np.multiply.outer(times, energy))) ** 2
    return 1 - 2 * flipped.mean(-1)


def xx_neel_sz(J, times):
    """⟨Sz(t)⟩ on site 0 of the XX chain from the Néel state, without Trotter error."""
    return j0(2 * J * np.asarray(times)) / 2
