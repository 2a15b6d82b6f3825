"""Fitting the Stokes spectra of one feature."""
