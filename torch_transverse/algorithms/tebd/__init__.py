"""Infinite TEBD, on the same rows as the light cone."""

from torch_transverse.algorithms.tebd.algorithm import TEBD

__all__ = ["TEBD"]
