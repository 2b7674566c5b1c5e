"""Correlators at a distance and at two times."""
