"""The public functions, which the commands call too.

Each imports what it needs, so that a first `solve` does not wait for dask or Zarr.
"""

from gridmaser.api.results import fit, fit_spectrum, plot
from gridmaser.api.sources import default_store, load_job, open_sweep
from gridmaser.api.stores import compare, merge, pack, refine, verify
from gridmaser.api.sweeps import cancel, plan, run, solve, status, submit

__all__ = [
    "cancel",
    "compare",
    "default_store",
    "fit",
    "fit_spectrum",
    "load_job",
    "merge",
    "open_sweep",
    "pack",
    "plan",
    "plot",
    "refine",
    "run",
    "solve",
    "status",
    "submit",
    "verify",
]
