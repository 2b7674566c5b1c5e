"""Open chains: every site at every time, and amplitudes."""
