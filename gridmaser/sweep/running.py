"""One run, from the checks before anything is written to the last record."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridmaser.cluster.choice import StartWorkers
from gridmaser.cluster.workers import Needs, Roster
from gridmaser.errors import GridmaserError
from gridmaser.files import PathLike
from gridmaser.job.job import Job
from gridmaser.store.creation import ensure_store, existing_store
from gridmaser.store.ledger import Ledger
from gridmaser.store.location import is_url
from gridmaser.store.ownership import owning, run_folder
from gridmaser.store.schema import Status
from gridmaser.store.store import Store
from gridmaser.sweep import cost, worker
from gridmaser.sweep.checks import check_run
from gridmaser.sweep.driver import NO_SPACE, Driver
from gridmaser.sweep.graph import Workload, sweep_roots
from gridmaser.sweep.progress import Observer, Progress
from gridmaser.sweep.record import DriverRecord, cancel_marker
from gridmaser.sweep.signals import stop_requests

_RECORD_SECONDS = 2.0


@dataclass(frozen=True)
class Term:
    """A driver's `time.monotonic()` deadline, and the script that queues its successor if it was submitted."""

    deadline: float = np.inf
    script: Path | None = None


def run_sweep(
    job: Job,
    path: Path,
    start_workers: StartWorkers,
    observer: Observer,
    reuse: PathLike | None = None,
    term: Term | None = None,
    local: bool = True,
) -> Progress:
    """Solve what the store at `path` lacks, stopping cleanly at the end of the `term`."""
    points, source = check_run(job, path, reuse, local)
    if not points and existing_store(path, job):
        return Progress(0, 0.0, 0)
    try:
        return _run(ensure_store(path, job), source, start_workers, observer, term or Term())
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
        raise GridmaserError(
            f"Cannot write to {path}: {os.strerror(error.errno)}. What is solved is kept: free some space on "
            "the disk, then run the same command again."
        ) from error


@contextlib.contextmanager
def _on_record(store: Path, term: Term) -> Iterator[DriverRecord]:
    """This driver's record, which says why if it ends in an error."""
    earlier = DriverRecord.of(store)
    record = DriverRecord(str(store), script=str(term.script or ""), roster=earlier.roster if earlier else Roster())
    if earlier and term.script and earlier.script == record.script:
        record.barren = earlier.barren
    else:
        record.roster.handed_over = False
        cancel_marker(store).unlink(missing_ok=True)
    if term.deadline < np.inf:
        record.hands_over_at = time.time() + term.deadline - time.monotonic()
    record.save("running", "starting")
    try:
        yield record
    except Exception as error:
        record.save("ended", f"it failed: {error}")
        raise


def _run(store: Store, source: str | None, start_workers: StartWorkers, observer: Observer, term: Term) -> Progress:
    job, layout, cancelled = store.job, store.layout, cancel_marker(store.path)
    with stop_requests() as stop, owning(store.path) as token, _on_record(store.path, term) as record:
        # Only now: another run may have worked on the store until this one owned it.
        done = store.read_table("status") == Status.DONE
        workload = Workload.of(sweep_roots(job, layout, done))
        progress = Progress(workload.points, workload.seconds, workload.tasks)
        jobs: dict[str, str] = {}

        def keep_going() -> bool:
            nonlocal jobs
            observer.update(progress)
            if time.time() - record.written > _RECORD_SECONDS or jobs != record.roster.jobs:
                record.seconds_left, jobs = progress.seconds_left, record.roster.jobs
                record.save("running", progress.workers or "starting")
                if cancelled.exists():
                    stop.set()
            progress.out_of_time = time.monotonic() > term.deadline
            return not stop.is_set() and not progress.out_of_time

        visible = [str(run_folder(store.path)), *([source] if source and not is_url(source) else [])]
        memory, logs = cost.worker_bytes(job, layout), logs_folder(store.path)
        needs = Needs(visible, worker.__name__, memory, logs, observer.note, stop, record.roster)
        if cancelled.exists():
            stop.set()
        elif workload.tasks:
            with start_workers(needs) as workers:
                run = worker.Run(str(store.path), token, source)
                Driver(run, sweep_roots(job, layout, done), workers, Ledger(store), progress).drive(keep_going)
                observer.update(progress)
                if progress.tasks_left and term.script and not stop.is_set():
                    workers.keep_for_successor()
        if stop.is_set():
            record.save("ended", "it was cancelled" if cancelled.exists() else "it was stopped by a signal")
        elif progress.tasks_left:
            record.save("running" if term.script else "ended", "its time limit came")
        else:
            record.remove()
    return progress


def logs_folder(store: Path) -> Path:
    return store.resolve().with_name(f"{store.resolve().name}.logs")
