"""What is checked before a run writes anything."""

from pathlib import Path

import numpy as np

from gridmaser.errors import warn
from gridmaser.files import PathLike
from gridmaser.job.effort import slow_chains_warning
from gridmaser.job.job import Job
from gridmaser.job.recorded import warn_of_same_bins
from gridmaser.solver.cache import check_numba_settings
from gridmaser.store.creation import existing_store
from gridmaser.store.format.schema import Layout, Status
from gridmaser.store.reading.location import resolved
from gridmaser.store.store import Store
from gridmaser.sweep.planning.plan import check_disk, check_memory
from gridmaser.sweep.reuse import why_nothing_is_reused


def check_run(job: Job, path: Path, reuse: PathLike | None, local: bool = True) -> tuple[int, str | None]:
    """Refuse what cannot work, and write nothing. Gives the number of points to solve, and what to reuse."""
    check_numba_settings()
    store = existing_store(path, job)
    if store:
        job = store.job
        layout = store.layout
        warn_of_same_bins(store.attributes, store.name)
    else:
        layout = Layout.of(job)
    check_memory(job, layout, local)
    if store:
        done = store.read_table("status") == Status.DONE
    else:
        done = np.zeros(job.shape, bool)
    points = sum(int((~job.skipped(chain) & ~done[chain]).sum()) for chain in job.chains())
    check_disk(job, layout, path.absolute(), points)
    obstacle = None
    slow = None
    if points:
        slow = slow_chains_warning(job)
        if reuse:
            obstacle = why_nothing_is_reused(job, layout, Store(reuse))
    for message in [*job.warnings(), slow, obstacle]:
        if message:
            warn(message, stacklevel=4)
    if reuse is None or obstacle:
        return points, None
    return points, resolved(reuse)
