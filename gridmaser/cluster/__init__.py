"""Dask workers from local cores, SLURM, PBS or a running scheduler."""
