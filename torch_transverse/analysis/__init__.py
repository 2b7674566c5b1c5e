"""What is computed from results: entropies and plots."""
