"""The transport of a conserved charge, from one uniform light cone."""
