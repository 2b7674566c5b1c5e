"""Results and checkpoints on disk: plain data, whole files, and runs that can be resumed."""
