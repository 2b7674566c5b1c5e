"""Thermal and ground states of the infinite chain, by TEBD in imaginary time."""
