"""Fitting observations: the store finds every candidate, and the solver confirms it."""
