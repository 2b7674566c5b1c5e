"""Error bars, from runs at rising bonds and falling time steps."""
