"""Temporal MPS at a cut: absorb a column, compress under one policy, and read out."""
