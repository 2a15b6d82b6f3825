"""Cutting chains into tasks, and driving them on a dask client."""
