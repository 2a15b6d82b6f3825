"""Fitting the Stokes spectra of one feature.

A spectrum is interpolated in windows that move with the Zeeman components. Its flux scale, leak and baseline are
linear, and are solved exactly.
"""
