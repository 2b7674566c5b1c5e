"""The space-time network: rows of a time step become columns, plain or folded."""
