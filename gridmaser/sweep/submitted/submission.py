"""Queueing the first jobs of a sweep. From then on, whichever of them drives it queues the rest.

A sweep's first job cannot be requeued. Any other works again if it is.
"""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dask.utils import format_bytes

from gridmaser.cluster.batch import BatchJobs, begin_roster, log_folder, remove_keys, warn_of_settings
from gridmaser.cluster.jobs.dispatcher import Dispatcher
from gridmaser.cluster.jobs.lifecycle import State
from gridmaser.cluster.jobs.logs import trace_of
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.settings.config import BatchConfig
from gridmaser.cluster.settings.driver_room import driver_bytes
from gridmaser.cluster.stopping import StopRequest
from gridmaser.errors import GridmaserError, warn
from gridmaser.job.effort import seconds_to_solve
from gridmaser.job.job import Job
from gridmaser.reports import Report, duration
from gridmaser.store.creation import ensure_store
from gridmaser.store.format.schema import Status
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import owners_folder
from gridmaser.store.store import Store
from gridmaser.sweep.driving.record import SUBMITTING, DriverRecord, cancel_marker
from gridmaser.sweep.driving.signals import stop_requests
from gridmaser.sweep.planning import cost
from gridmaser.sweep.planning.checks import CheckedRun
from gridmaser.sweep.planning.graph import Workload, sweep_roots
from gridmaser.sweep.running import logs_folder, naming_a_full_disk, new_sweep
from gridmaser.sweep.submitted.settings import SweepSettings

# No job can drive while `submit` owns the store, so a slow command is left to a job that has started.
_SLOW_COMMAND_SECONDS = 5.0
_CANCEL_SECONDS = 10.0


@dataclass(frozen=True)
class Submission:
    job: Job
    settings: SweepSettings

    def example_script(self) -> str:
        keys = logs_folder(Path(self.settings.store)) / ".tls-KEYS"
        return self.settings.script(keys).for_batch_job("worker-0", Path(self.settings.logs, "worker-0.log"))

    def savings_lines(self, checked: CheckedRun) -> list[str]:
        """What is reused, and what the rest costs. A login node solves no sample, so that is only the cost model's."""
        if not checked.savings.useful:
            return []
        seconds = sum(seconds_to_solve(self.job, chain, checked.unsolved[chain]) for chain in self.job.chains())
        cost = f"about {duration(seconds)} of one core; gridmaser plan --reuse times a sample"
        return [*checked.reuse_lines(), f"That leaves {int(checked.unsolved.sum()):,} to solve, for {cost}."]

    def submit(self, note: Callable[[str], None]) -> DriverRecord:
        """Create the store and queue its jobs, which the record lists."""
        settings = self.settings
        settings.config.commands().require_programs()
        with naming_a_full_disk(Path(settings.store)):
            store = ensure_store(Path(settings.store), self.job, settings.workers)
            with stop_requests() as stop, new_sweep(store.path) as record:
                states = store.read_table("status")
                record.tasks_left = Workload.of(sweep_roots(store.job, store.layout, states == Status.DONE)).tasks
                keys = begin_roster(record.roster, settings.config, logs_folder(store.path))
                record.log = str(Path(record.roster.logs, f"driver-{record.roster.sweep}.log"))
                launcher = BatchJobs(settings.script(keys.folder), keeps_standby=True)
                jobs = Dispatcher(launcher, record.roster, note, record.save_roster)
                try:
                    settings.save(keys.folder)
                    record.save("queued", SUBMITTING)
                    _queue_jobs(jobs, min(settings.workers, record.tasks_left), stop, cancel_marker(store.path))
                    if not stop.is_set():
                        _reopen_failed_points(store, states, record)
                    if stop.is_set():
                        raise KeyboardInterrupt
                except (GridmaserError, OSError, KeyboardInterrupt) as error:
                    remove_keys(record.roster)
                    jobs.cancel_all(stop, _CANCEL_SECONDS)
                    record.save("ended", f"it could not be submitted: {str(error) or 'that was interrupted'}")
                    raise
                record.save("queued", "")
        return record


def _queue_jobs(jobs: Dispatcher, workers: int, stop: StopRequest, cancelled: Path) -> None:
    """Until all are queued, or at least one is and the batch system takes no more for now."""
    fleet = jobs.fleet

    def is_done() -> bool:
        if cancelled.exists():
            stop.set()
        queued = fleet.live(State.QUEUED, State.STARTING)
        if stop.is_set() or not queued:
            return stop.is_set()
        if jobs.is_busy and time.monotonic() - jobs.asked_at > _SLOW_COMMAND_SECONDS:
            return bool(trace_of(jobs.roster.log(queued[0].name)).node)
        is_refused = bool(fleet.submitting.cause) and not fleet.live(State.UNCONFIRMED)
        return is_refused or bool(fleet.asking.cause) or not fleet.live(State.NEW, State.UNCONFIRMED)

    def may_start() -> bool:
        """The queue soon shows a job that was taken but can never start, and the fleet then raises."""
        fleet.poll_at = min(fleet.poll_at, jobs.asked_at + 1)
        return stop.is_set() or any(job.is_understood for job in fleet.live() if job is not fleet.standby)

    jobs.steer_until(is_done, workers)
    jobs.steer_until(may_start, workers, _SLOW_COMMAND_SECONDS)


def _reopen_failed_points(store: Store, states: np.ndarray, record: DriverRecord) -> None:
    """A sweep's drivers take a failed point as settled, and a new submission should try it again."""
    ledger = Ledger(store, owners_folder(store.path, record.token))
    for *chain, theta, depth in np.argwhere(states == Status.FAILED).tolist():
        ledger.record(tuple(chain), theta, depth, {"status": Status.PENDING})
    ledger.flush()


def prepare_submission(checked: CheckedRun, path: Path, config: BatchConfig, workers: int | None) -> Submission:
    """Check the cluster's settings too, and write nothing."""
    job, layout = checked.job, checked.layout
    settings = SweepSettings(
        store=str(path.absolute()),
        config=config.on_compute_node(),
        workers=workers or config.options["processes"],
        reuse=checked.sources,
        folder=os.getcwd(),
        logs=str(log_folder(config, logs_folder(path))),
        points=int(np.prod(layout.shape)),
        task_bytes=cost.worker_bytes(job, layout),
    )
    warn_of_settings(config, settings.task_bytes)
    if settings.room.is_too_small:
        needed = driver_bytes(settings.points, settings.workers) + settings.task_bytes
        message = f"The driver and one worker may need {format_bytes(needed)}, and a job has less; raise `memory`."
        warn(message)
    return Submission(job, settings)


@dataclass(frozen=True, repr=False)
class Submitted(Report):
    """What `submit` did: the ids of the `jobs` that it queued for the `store`, and the driver's `log`.

    A dry run queues none, and has a job's `script` instead.
    """

    store: Path
    roster: Roster | None = None
    log: str | None = None
    script: str | None = None

    @property
    def jobs(self) -> list[str]:
        return [job for job in self.roster.jobs.values() if job] if self.roster else []

    def lines(self) -> Iterator[str]:
        if self.script:
            yield self.script
        elif self.roster:
            yield _queued_jobs(self.roster)
            yield f"The driver's log is {self.log}, beside the jobs' logs."
            yield f"Follow it with: gridmaser status {self.store}"
        else:
            yield f"Nothing to solve: {self.store} is complete."


def _queued_jobs(roster: Roster) -> str:
    ids = {name: job for name, job in roster.jobs.items() if job}
    standbys = [job for name, job in ids.items() if roster.waits_for.get(name) in ids]
    others = [job for job in ids.values() if job not in standbys]
    if others:
        text = f"Submitted job {others[0]}"
    else:
        text = "Submitted no job"
    if len(others) > 1:
        text += f" and {len(others) - 1} more"
    text += ". The first to start drives the sweep."
    if standbys:
        text += f" Job {standbys[0]} stands by, to carry it on."
    if roster.refusal:
        text += " The rest are queued as soon as the batch system takes them."
    return text
