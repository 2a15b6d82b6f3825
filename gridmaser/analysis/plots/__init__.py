"""Figures, built from curves and maps of named quantities."""
