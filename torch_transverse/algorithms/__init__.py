"""The algorithms that contract a network, with their results and checkpoints."""
