"""Belief propagation: temporal MPS as messages along the edges of a graph."""
