"""Time evolution of quantum spin chains by transverse contraction."""
