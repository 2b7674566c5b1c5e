"""The one driver of all solvers: iteration, progress, warnings, checkpoints and processes."""
