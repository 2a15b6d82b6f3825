"""What is checked before a run writes anything."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridmaser.errors import counted, warn
from gridmaser.files import PathLike
from gridmaser.job.effort import slow_chains_warning
from gridmaser.job.job import Job
from gridmaser.job.recorded import RATES_AT_REST, predates_peak_rates, warn_of_same_bins
from gridmaser.solver.compiling import check_numba_settings
from gridmaser.store.creation import existing_store
from gridmaser.store.format.schema import Layout, Status
from gridmaser.store.reading.location import resolved
from gridmaser.store.store import Store
from gridmaser.sweep.planning.plan import check_disk, check_memory
from gridmaser.sweep.planning.savings import Savings, savings_of, with_adopted_band


@dataclass(frozen=True)
class CheckedRun:
    """The `job` on the band that it will have, its `store` if that exists, and the number of `points` that it lacks.

    Of those, the `unsolved` ones are in no store that it reuses.
    """

    job: Job
    layout: Layout
    store: Store | None
    points: int
    unsolved: np.ndarray
    savings: Savings

    @property
    def sources(self) -> tuple[str, ...]:
        """The stores to reuse, under names that hold in any folder."""
        return tuple(dict.fromkeys(resolved(old.name) for old in self.savings.useful))

    def reuse_lines(self) -> list[str]:
        if not self.savings.useful:
            return []
        reused = int(self.savings.reused.sum())
        return [f"Reusing {reused:,} of {counted(self.points, 'solution')}.", *self.savings.lines]


def check_run(job: Job, path: Path, reuse: Sequence[PathLike], local: bool = True) -> CheckedRun:
    """Refuse what cannot work, and write nothing."""
    check_numba_settings()
    store = existing_store(path, job)
    wanted = job.wanted()
    if store:
        job = store.job
        wanted &= store.read_table("status") != Status.DONE
        warn_of_same_bins(store.attributes, store.name)
    olds = [Store(old) for old in reuse] if wanted.any() else []
    if not store:
        job = with_adopted_band(job, olds)
    layout = store.layout if store else Layout.for_new_store(job, workers=1)
    check_memory(job, layout, local)
    points = int(wanted.sum())
    check_disk(job, layout, path.absolute(), points)
    savings = savings_of(job, layout, olds, wanted)
    messages: list[str | None] = [*job.warnings()]
    if points:
        messages.append(slow_chains_warning(job))
        if store and predates_peak_rates(store.attributes):
            messages += {RATES_AT_REST for chain in job.extremes if chain.had_rate_at_rest}
    for message in filter(None, [*messages, *savings.warnings]):
        warn(message, stacklevel=4)
    return CheckedRun(job, layout, store, points, wanted & ~savings.reused, savings)
