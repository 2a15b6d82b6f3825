"""What is checked before a run writes anything."""

import warnings
from pathlib import Path

import numpy as np

from gridmaser.errors import GridmaserWarning
from gridmaser.files import PathLike
from gridmaser.job.effort import slow_chains_warning
from gridmaser.job.job import Job
from gridmaser.job.recorded import warn_of_same_bins
from gridmaser.solver.cache import check_numba_settings
from gridmaser.store.creation import existing_store
from gridmaser.store.location import resolved
from gridmaser.store.schema import Layout, Status
from gridmaser.store.store import Store
from gridmaser.sweep.plan import check_disk, check_memory
from gridmaser.sweep.reuse import why_nothing_is_reused


def check_run(job: Job, path: Path, reuse: PathLike | None, local: bool = True) -> tuple[int, str | None]:
    """Refuse what cannot work, and write nothing. Gives the number of points to solve, and what to reuse."""
    check_numba_settings()
    store = existing_store(path, job)
    job, layout = (store.job, store.layout) if store else (job, Layout.of(job))
    if store:
        warn_of_same_bins(store.attributes, store.name)
    check_memory(job, layout, local)
    done = store.read_table("status") == Status.DONE if store else np.zeros(job.shape, bool)
    points = sum(int((~job.skipped(chain) & ~done[chain]).sum()) for chain in job.chains())
    check_disk(job, layout, path.absolute(), points)
    obstacle = why_nothing_is_reused(job, layout, Store(reuse)) if reuse and points else None
    slow = slow_chains_warning(job) if points else None
    for message in filter(None, [*job.warnings(), slow, obstacle]):
        warnings.warn(message, GridmaserWarning, stacklevel=4)
    return points, None if reuse is None or obstacle else resolved(reuse)
