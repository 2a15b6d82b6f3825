"""Observers' tables of features and of spectra."""
