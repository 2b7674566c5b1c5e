"""Named one-site operators, as NumPy arrays."""

import functools

import numpy as np

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0.0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1.0, -1]),
}


@functools.cache
def spin_operators(dim: int) -> dict[str, np.ndarray]:
    """The operators of spin S = (dim - 1)/2, in the basis m = S, S - 1, ..., -S."""
    spin = (dim - 1) / 2
    m = spin - np.arange(dim)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), k=1)
    return {
        "I": np.eye(dim),
        "Sx": (up + up.T) / 2,
        "Sy": (up - up.T) / 2j,
        "Sz": np.diag(m),
        "S+": up,
        "S-": up.T.copy(),
    }


@functools.cache
def clock_operators(dim: int) -> dict[str, np.ndarray]:
    """sigma = Σ ω^s |s⟩⟨s| with ω = exp(2πi/dim), and tau = Σ |s⟩⟨s + 1|."""
    return {
        "sigma": np.diag(np.exp(2j * np.pi * np.arange(dim) / dim)),
        "tau": np.roll(np.eye(dim), 1, axis=1),
    }
