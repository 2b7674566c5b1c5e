"""Influence matrices of half-infinite chains, as the leads of a finite one."""
