"""Operators, states, Hamiltonians and circuits; each model becomes the rows of one time step."""
