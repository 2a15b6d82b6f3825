"""Verifying a store, and mending what can be mended."""
