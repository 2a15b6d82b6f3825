"""One run, from the checks before anything is written to the last record."""

import contextlib
import errno
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from gridmaser.cluster.choice import Choice, StartWorkers
from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.cluster.stopping import StopRequest
from gridmaser.cluster.systems.lookup import surrounding_system
from gridmaser.errors import DiskFull, GridmaserError, counted
from gridmaser.files import PathLike
from gridmaser.job.job import Job
from gridmaser.store.creation import ensure_store, update_description
from gridmaser.store.format.schema import Status
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import Replaced, owners_folder, owning, run_folder, still_owns
from gridmaser.store.reading.location import is_url
from gridmaser.store.store import Store
from gridmaser.sweep import worker
from gridmaser.sweep.driving.driver import NO_SPACE, Driver
from gridmaser.sweep.driving.oversight import clear_earlier_sweep, refuse_if_busy
from gridmaser.sweep.driving.record import DriverRecord, cancel_marker
from gridmaser.sweep.driving.signals import stop_requests
from gridmaser.sweep.driving.tries import forget_tries
from gridmaser.sweep.orders import Run
from gridmaser.sweep.planning import cost
from gridmaser.sweep.planning.checks import check_run
from gridmaser.sweep.planning.graph import Workload, sweep_roots
from gridmaser.sweep.progress import Observer, Progress

_RECORD_SECONDS = 4.0
# The scratch files of the tasks that failed have come free again.
_FEW_FILES = 100


@dataclass(frozen=True)
class Term:
    """A driver stops at its `deadline`, in `time.monotonic()`, or once it `may_go_on` no longer."""

    deadline: float = math.inf
    may_go_on: Callable[[], bool] = lambda: True


def run_sweep(
    job: Job,
    path: Path,
    workers: Choice,
    observer: Observer,
    reuse: Sequence[PathLike] = (),
    term: Term | None = None,
    tells_of_reuse: bool = True,
) -> Progress:
    """Solve what the store at `path` lacks, stopping cleanly at the end of the `term`."""
    checked = check_run(job, path, reuse, workers.is_local)
    if checked.store:
        update_description(checked.store, job)
        if not checked.points:
            return Progress(0, 0.0, 0)
    for line in checked.reuse_lines() if tells_of_reuse else ():
        observer.note(line)
    with naming_a_full_disk(path):
        store = ensure_store(path, checked.job, workers.expected)
        with stop_requests() as stop, new_sweep(store.path) as record:
            system = surrounding_system()
            record.allocation = system.own_job if system else ""
            record.save("running", "starting")
            try:
                progress = drive(store, checked.sources, workers.start, observer, record, stop, term or Term())
            except Exception as error:
                record.save("ended", f"it failed: {error}")
                raise
            forget_tries(store.path)
            if stop.is_set() and cancel_marker(store.path).exists():
                record.save("ended", "it was cancelled")
            elif stop.is_set():
                record.save("ended", "it was stopped by a signal")
            elif progress.tasks_left:
                record.save("ended", "its time limit came")
            else:
                record.remove()
    return progress


@contextlib.contextmanager
def naming_a_full_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
        raise DiskFull(
            f"Cannot write to {path}: {os.strerror(error.errno)}. What is solved is kept: {_cure(path, error)}, then "
            "run the same command again."
        ) from error


def _cure(path: Path, error: OSError) -> str:
    with contextlib.suppress(OSError):
        disk = os.statvfs(path if path.exists() else path.absolute().parent)
        if disk.f_files and disk.f_favail < _FEW_FILES:
            return "the disk has run out of inodes, so delete some files, whatever their size"
    if error.errno == errno.EDQUOT:
        return "free some space, or delete some files if the quota is on their number"
    return "free some space on the disk"


@contextlib.contextmanager
def new_sweep(store: Path) -> Iterator[DriverRecord]:
    """Own a store that no job is working on or waiting for, and give a blank record."""
    # First from outside, so as not to disturb those jobs, and again in case they were submitted meanwhile.
    refuse_if_busy(store)
    with owning(store) as token:
        refuse_if_busy(store)
        clear_earlier_sweep(store)
        forget_tries(store)
        yield DriverRecord(str(store), token=token)


def drive(
    store: Store,
    sources: tuple[str, ...],
    start_workers: StartWorkers,
    observer: Observer,
    record: DriverRecord,
    stop: StopRequest,
    term: Term,
) -> Progress:
    """One driver's work on a store that it owns. It keeps the `record` up to date, and leaves it "running"."""
    job = store.job
    layout = store.layout
    # Only now: another run may have worked on the store until this one owned it.
    states = store.read_table("status")
    settled = states == Status.DONE
    if record.is_submitted:
        # A sweep tries a point that failed once, however many drivers it has.
        settled |= states == Status.FAILED
    workload = Workload.of(sweep_roots(job, layout, settled))
    progress = Progress(workload.points, workload.seconds, workload.tasks)
    if not workload.tasks:
        return progress

    def keep_going(workers: Workers) -> bool:
        deadline = min(term.deadline, workers.deadline())
        if time.time() - record.written > _RECORD_SECONDS:
            _record_progress(record, progress, deadline)
            if cancel_marker(store.path).exists():
                stop.set()
        observer.update(progress)
        return not stop.is_set() and time.monotonic() < deadline and term.may_go_on()

    visible = [str(run_folder(store.path)), *(source for source in sources if not is_url(source))]
    needs = Needs(
        paths=visible,
        module=worker.__name__,
        memory=cost.worker_bytes(job, layout),
        logs=logs_folder(store.path),
        note=observer.note,
        stop=stop,
        roster=record.roster,
        save_roster=record.save_roster,
        points=states.size,
    )
    try:
        with start_workers(needs) as workers:
            run = Run(str(store.path), record.token, sources)
            ledger = Ledger(store, owners_folder(store.path, record.token))
            Driver(run, sweep_roots(job, layout, settled), workers, ledger, progress).drive(lambda: keep_going(workers))
            observer.update(progress)
            _record_progress(record, progress, math.inf)
    except (OSError, GridmaserError):
        if still_owns(store.path, record.token):
            raise
        raise Replaced(store.path) from None
    return progress


def _record_progress(record: DriverRecord, progress: Progress, deadline: float) -> None:
    record.seconds_left = progress.seconds_left
    record.tasks_left = progress.tasks_left
    if deadline < math.inf:
        record.hands_over_at = time.time() + deadline - time.monotonic()
    else:
        record.hands_over_at = None
    if progress.solved or progress.copied:
        record.fruitless_drivers = 0
    activity = progress.workers or "starting"
    if progress.unwritten:
        activity += f", {counted(progress.unwritten, 'point')} solved and not yet written"
    if not record.save("running", activity):
        raise Replaced(Path(record.store))


def logs_folder(store: Path) -> Path:
    return store.resolve().with_name(f"{store.resolve().name}.logs")
