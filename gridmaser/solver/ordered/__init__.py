"""Ordered transfer: one march for every response."""
