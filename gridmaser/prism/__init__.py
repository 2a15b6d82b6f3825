"""PRISM's parameter files and FITS output."""
