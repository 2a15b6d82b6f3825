"""What is checked before a run writes anything."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridmaser.errors import warn
from gridmaser.files import PathLike
from gridmaser.job.effort import slow_chains_warning
from gridmaser.job.job import Job
from gridmaser.job.recorded import RATES_AT_REST, predates_peak_rates, warn_of_same_bins
from gridmaser.solver.cache import check_numba_settings
from gridmaser.store.creation import existing_store
from gridmaser.store.format.schema import Layout, Status
from gridmaser.store.reading.location import resolved
from gridmaser.store.store import Store
from gridmaser.sweep.planning.plan import check_disk, check_memory
from gridmaser.sweep.reuse import why_nothing_is_reused


def check_run(job: Job, path: Path, reuse: Sequence[PathLike], local: bool = True) -> tuple[int, tuple[str, ...]]:
    """Refuse what cannot work, and write nothing. Gives the number of points to solve, and the stores to reuse."""
    check_numba_settings()
    store = existing_store(path, job)
    if store:
        job = store.job
        layout = store.layout
        warn_of_same_bins(store.attributes, store.name)
    else:
        layout = Layout.for_new_store(job, workers=1)
    check_memory(job, layout, local)
    if store:
        done = store.read_table("status") == Status.DONE
    else:
        done = np.zeros(job.shape, bool)
    points = sum(int((~job.skipped(chain) & ~done[chain]).sum()) for chain in job.chains())
    check_disk(job, layout, path.absolute(), points)
    messages: list[str | None] = [*job.warnings()]
    sources = []
    if points:
        messages.append(slow_chains_warning(job))
        if store and predates_peak_rates(store.attributes):
            messages += {RATES_AT_REST for chain in job.extreme_chains() if job.parameters(chain).had_rate_at_rest}
        for old in reuse:
            messages.append(why_nothing_is_reused(job, layout, Store(old)))
            if messages[-1] is None:
                sources.append(resolved(old))
    for message in filter(None, messages):
        warn(message, stacklevel=4)
    return points, tuple(dict.fromkeys(sources))
