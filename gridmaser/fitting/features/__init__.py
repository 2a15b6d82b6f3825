"""Fitting a table of features, each a few measured numbers."""
