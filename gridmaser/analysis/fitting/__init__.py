"""Fitting observed polarization against a sweep."""
