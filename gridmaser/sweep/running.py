"""One run, from the checks before anything is written to the last record."""

import errno
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gridmaser.cluster.choice import StartWorkers
from gridmaser.cluster.workers import Needs
from gridmaser.errors import GridmaserError, GridmaserWarning
from gridmaser.files import PathLike
from gridmaser.job.job import Chain, Job
from gridmaser.job.recorded import warn_of_same_bins
from gridmaser.store.creation import ensure_store, existing_store
from gridmaser.store.ledger import Ledger
from gridmaser.store.location import is_url, resolved
from gridmaser.store.ownership import owning, run_folder
from gridmaser.store.schema import Layout, Status
from gridmaser.store.store import Store
from gridmaser.sweep import cost
from gridmaser.sweep.driver import Driver
from gridmaser.sweep.graph import Task, Workload, sweep_roots
from gridmaser.sweep.plan import check_disk, check_memory
from gridmaser.sweep.progress import Observer, Progress
from gridmaser.sweep.reuse import Reuse
from gridmaser.sweep.signals import stop_requests
from gridmaser.sweep.worker import Run


def _unsolved(job: Job, store: Store | None) -> Iterator[Task]:
    status = store.read_table("status") if store else np.zeros(job.shape, np.int8)

    def wanted(chain: Chain) -> np.ndarray:
        return ~job.skipped(chain) & (status[chain] != Status.DONE)

    return sweep_roots(job, store.layout if store else Layout.of(job), wanted)


def check_run(job: Job, path: Path, reuse: PathLike | None) -> tuple[Store | None, Workload, str | None]:
    """Refuse what cannot work, and write nothing. Gives the store if it exists, the work, and what to reuse."""
    store = existing_store(path, job)
    job, layout = (store.job, store.layout) if store else (job, Layout.of(job))
    if store:
        warn_of_same_bins(store.attributes, store.name)
    check_memory(job, layout)
    if store is None:
        # Before the tasks are counted, which takes long for a sweep that is far too large.
        check_disk(job, layout, path.absolute(), sum(int((~job.skipped(chain)).sum()) for chain in job.chains()))
    workload = Workload.of(_unsolved(job, store))
    if store:
        check_disk(job, layout, path.absolute(), workload.points)
    obstacle = Reuse(job, layout, Store(reuse)).why_nothing() if reuse else None
    for message in job.warnings() + ([obstacle] if obstacle else []):
        warnings.warn(message, GridmaserWarning, stacklevel=4)
    if reuse is None or obstacle:
        return store, workload, None
    return store, workload, resolved(reuse)


def run_sweep(
    job: Job,
    path: Path,
    start_workers: StartWorkers,
    observer: Observer,
    reuse: PathLike | None = None,
    deadline: float = np.inf,
) -> Progress:
    """Solve what the store at `path` lacks, stopping cleanly at the `time.monotonic()` deadline."""
    store, workload, source = check_run(job, path, reuse)
    if store and not workload.tasks:
        return Progress(0, 0.0, 0)
    try:
        store = ensure_store(path, job)
        job = store.job
        with stop_requests() as stop, owning(store.path) as token:
            # Count again: another run may have worked on the store until now.
            workload = Workload.of(_unsolved(job, store))
            progress = Progress(workload.points, workload.seconds, workload.tasks)

            def keep_going() -> bool:
                observer.update(progress)
                progress.out_of_time = time.monotonic() > deadline
                return not stop.is_set() and not progress.out_of_time

            visible = [str(run_folder(store.path)), *([source] if source and not is_url(source) else [])]
            needs = Needs(visible, cost.worker_bytes(job, store.layout), logs_folder(path), observer.note)
            if workload.tasks:
                with start_workers(needs) as workers:
                    run = Run(str(store.path), token, source)
                    Driver(run, _unsolved(job, store), workers, Ledger(store), progress).drive(keep_going)
                    observer.update(progress)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise GridmaserError(
            f"Cannot write to {path}: {os.strerror(error.errno)}. What is solved is kept: free some space on "
            "the disk, then run the same command again."
        ) from error
    return progress


def logs_folder(store: Path) -> Path:
    return store.resolve().with_name(f"{store.resolve().name}.logs")
