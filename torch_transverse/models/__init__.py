"""Operators, states, Hamiltonians and circuits; each model becomes the rows of one time step.

The names here are those that a model of your own needs.
"""

from torch_transverse.models.chain import Chain
from torch_transverse.models.model import Model
from torch_transverse.models.rows import Gates, OnSite

__all__ = ["Chain", "Gates", "Model", "OnSite"]
