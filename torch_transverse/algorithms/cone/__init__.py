"""The light cone: observables of an infinite chain at every step."""
