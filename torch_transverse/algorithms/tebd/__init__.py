"""TEBD, on the same rows as the light cone."""
