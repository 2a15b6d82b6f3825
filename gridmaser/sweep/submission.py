"""A run whose driver is a batch job too, and queues its own successor."""

import contextlib
import os
import signal
import time
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

from gridmaser.cluster.attendant import node_name
from gridmaser.cluster.batch import log_folder
from gridmaser.cluster.config import BatchConfig, walltime_seconds
from gridmaser.cluster.contact import Contact
from gridmaser.cluster.retrying import Backoff, Outage, QueueFull
from gridmaser.cluster.scripts import driver_script, only_for_workers, time_to_retire, worker_script
from gridmaser.cluster.tls import Credentials
from gridmaser.cluster.workers import Roster
from gridmaser.errors import BadInput, GridmaserError
from gridmaser.files import written_whole
from gridmaser.job.job import Job
from gridmaser.store.creation import ensure_store
from gridmaser.store.ownership import owning
from gridmaser.sweep import worker
from gridmaser.sweep.checks import check_run
from gridmaser.sweep.oversight import cancel_jobs, driver_status
from gridmaser.sweep.progress import Progress
from gridmaser.sweep.record import DriverRecord, cancel_marker, job_file
from gridmaser.sweep.running import logs_folder

_MOST_BARREN_DRIVERS = _MOST_BLIND_DRIVERS = 3
# A driver may have only seconds left once the controller is back.
_LONGEST_PAUSE = 4.0
Note = Callable[[str], None]


@dataclass(frozen=True)
class Submission:
    """The driver's `script` and `log`. It reads the job from the store and a copy of the cluster's settings."""

    job: Job
    store: Path
    config: BatchConfig
    script: Path
    text: str

    @property
    def log(self) -> Path:
        return self.script.with_suffix(".log")

    def example_worker_script(self) -> str:
        keys = Credentials(logs_folder(self.store) / ".tls-KEYS")
        return worker_script(self.config, "worker-0", self.log.with_name("worker-0.log"), keys, worker.__name__)

    def submit(self, note: Note) -> str:
        """Create the store, queue the driver, and return its id."""
        self.config.commands().require_programs()
        store = ensure_store(self.store, self.job).path
        with owning(store):
            if (earlier := driver_status(store)) and earlier.state != "gone" and earlier.job:
                raise BadInput(
                    f"{self.store} has a driver already, job {earlier.job}; wait for it, or end it with "
                    f"gridmaser cancel {self.store}."
                )
            self.script.parent.mkdir(parents=True, exist_ok=True)
            self.script.with_suffix(".yaml").write_text(self.config.to_yaml())
            self.script.write_text(self.text)
            cancel_marker(store).unlink(missing_ok=True)
            left = DriverRecord.of(store)
            roster = replace(left.roster if left else Roster(), handed_over=False)
            roster.system, roster.clusters = self.config.system, self.config.clusters
            record = DriverRecord(str(store), script=str(self.script), roster=roster)
            record.save("queued", "")
        try:
            return _queue_driver(self.config, self.script, note)
        except BaseException as error:
            record.save("ended", f"it could not be submitted: {str(error) or 'that was interrupted'}")
            raise


def prepare_submission(
    job: Job, store: Path, config: BatchConfig, workers: int | None, reuse: str | None, walltime: str | None
) -> Submission | None:
    """Check everything and write nothing. None if the store lacks nothing."""
    points, source = check_run(job, store, reuse, local=False)
    if not points:
        return None
    if not config.on_loopback:
        # The driver will not be on the host that a login node's settings name.
        kept = {
            key: value
            for key, value in config.options["scheduler-options"].items()
            if key not in ("host", "contact-address")
        }
        config = replace(config, options=config.options | {"scheduler-options": kept})
    walltime = walltime or config.options["walltime"]
    limit = time_to_retire(walltime_seconds(config.system, walltime))
    script = log_folder(config, logs_folder(store)) / f"driver-{uuid.uuid4().hex[:6]}.sh"
    command = ["run", str(store.absolute()), "--cluster", str(script.with_suffix(".yaml"))]
    command += ["--time-limit", f"{limit:.0f}", "--successor", str(script)]
    command += (["--workers", str(workers)] if workers else []) + (["--reuse", source] if source else [])
    text = driver_script(config, walltime, Path(os.getcwd()), command, script.with_suffix(".log"))
    return Submission(job, store, config, script, text)


def _queue_driver(
    config: BatchConfig,
    script: Path,
    note: Note,
    avoid: Collection[str] = (),
    wanted: Callable[[], bool] = lambda: True,
) -> str:
    """Submit a driver's script, through an outage if need be, and never twice."""
    system, backoff, unsure = config.commands(), Backoff(_LONGEST_PAUSE), False
    own = os.environ.get(system.own_job_variable, "").split(".")[0]
    while wanted():
        try:
            job = system.find([script], besides=own).get(script) if unsure else None
            job = job or system.submit(script, script.with_suffix(".log"), avoid, only_for_workers(config))
        except Outage as outage:
            unsure = unsure or not isinstance(outage, QueueFull)
            if not backoff.cause:
                note(f"{outage} Trying again, for up to {config.rules.patience:.0f} s.")
            backoff.fail(str(outage), now := time.monotonic())
            if now - backoff.failing_since > config.rules.patience:
                raise
            time.sleep(backoff.pause)
            continue
        except BadInput:
            if not avoid:
                raise
            # No other node will do, and these may have recovered.
            avoid = ()
            continue
        with written_whole(job_file(script)) as scratch:
            scratch.write_text(job)
        return job
    raise GridmaserError("The sweep was cancelled.")


def hand_over(config: BatchConfig, script: Path, store: Path, progress: Progress, note: Note) -> str:
    """Queue the successor of a driver whose time is up, and return its id. The workers' jobs wait for it."""
    record = DriverRecord.of(store) or DriverRecord(str(store.absolute()), script=str(script))
    # A driver that only waited for workers has not failed.
    record.barren = (
        0 if progress.ended else record.barren + (progress.seconds_with_workers > progress.seconds_in_all / 2)
    )
    record.hands_over_at = record.seconds_left = None

    def tell(message: str) -> None:
        note(message)
        record.save("running", f"queueing its successor: {message}")

    # The time limit may pass during an outage, and the batch system then allows a few more seconds.
    previous = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        if record.barren >= _MOST_BARREN_DRIVERS:
            raise GridmaserError(
                f"{record.barren} drivers in a row had workers and finished no task, so no successor is queued. "
                "Submit again with a longer --driver-walltime."
            )
        record.save("queued", "")
        job = _queue_driver(config, script, tell, record.roster.bad_nodes, lambda: not cancel_marker(store).exists())
    except GridmaserError as error:
        with contextlib.suppress(Outage):
            cancel_jobs(record)
        record.save("ended", f"it could not hand over: {error}")
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
    if record.state != "queued":
        record.save("queued", "")
    if record.roster.keys:
        Contact(system=config.system, successor=job).publish(Path(record.roster.keys))
    return job


def move_elsewhere(config: BatchConfig, script: Path, store: Path, note: Note) -> str:
    """Queue this driver again, because its node cannot see the store, and return the new id."""
    tried, node = script.with_suffix(".nodes"), node_name()
    nodes = [*(tried.read_text().split() if tried.exists() else ()), node]
    problem = f"{node} cannot see the store {store}; put it on a file system that all nodes share."
    if len(nodes) >= _MOST_BLIND_DRIVERS:
        raise BadInput(problem)
    tried.write_text(" ".join(nodes))
    note(problem)
    return _queue_driver(config, script, note, avoid=set(nodes))
