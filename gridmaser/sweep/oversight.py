"""Looking at a sweep's driver from outside, and cancelling it."""

import contextlib
import shutil
import socket
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import psutil

from gridmaser.cluster.batch import remove_keys
from gridmaser.cluster.logs import log_tail
from gridmaser.cluster.queues import batch_system
from gridmaser.cluster.retrying import Backoff, Outage
from gridmaser.errors import GridmaserError
from gridmaser.sweep.record import DriverRecord, cancel_marker

_ASK_SECONDS, _STOP_SECONDS, _CANCEL_SECONDS = 10.0, 15.0, 60.0
# Allows for a cached qstat, and for the clocks of two hosts.
_SILENT_SECONDS = 180.0


@dataclass(frozen=True)
class DriverStatus:
    """`why` is what it waits for, or why it has gone. `seconds_left` is the sweep's, and `job_seconds_left` its own."""

    state: Literal["running", "queued", "gone"]
    why: str
    job: str | None
    log: str | None
    host: str | None = None
    pid: int | None = None
    seconds_left: float | None = None
    job_seconds_left: float | None = None


def _is_alive(record: DriverRecord) -> bool:
    if record.host != socket.gethostname():
        return time.time() - record.written < _SILENT_SECONDS
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(record.pid)
        return process.create_time() <= record.written + 1 and process.status() != psutil.STATUS_ZOMBIE
    return False


def _by_record(record: DriverRecord) -> DriverStatus:
    status = DriverStatus("gone", record.activity, record.job or None, str(record.log) if record.log else None)
    if record.state == "queued":
        return replace(status, state="queued", why="just submitted")
    if record.state == "running" and not _is_alive(record):
        return replace(status, why=f"it was killed, or its host {record.host} went down")
    if record.state == "running":
        left = record.hands_over_at and max(record.hands_over_at - time.time(), 0)
        return DriverStatus(
            "running", status.why, status.job, status.log, record.host, record.pid, record.seconds_left, left
        )
    return status


def driver_status(store: Path) -> DriverStatus | None:
    """None if the store has no driver's record."""
    if (record := DriverRecord.of(store)) is None:
        return None
    status, system = _by_record(record), batch_system(record.roster.system, _ASK_SECONDS)
    if not status.job or record.log is None:
        return status
    if not shutil.which(system.programs[1]):
        return replace(status, why=f"{status.why}; there is no {system.programs[1]} here to confirm that")
    try:
        seen = system.sightings([status.job]).get(status.job)
    except Outage as outage:
        return replace(status, why=f"{status.why}; the batch system cannot confirm that: {str(outage).rstrip('.')}")
    if seen and seen.state == "waiting":
        return DriverStatus("queued", seen.reason, status.job, status.log)
    if seen and seen.state == "running":
        return replace(status, state="running", why="starting") if record.state == "queued" else status
    if record.state == "ended" or (
        not seen and time.time() - record.written < _SILENT_SECONDS and status.state != "gone"
    ):
        return status
    ending = f"its job ended ({seen.reason})" if seen and seen.reason else "its job has left the queue"
    return DriverStatus(
        "gone", f"{ending}. {log_tail(record.log)}" if record.log.exists() else ending, status.job, status.log
    )


def cancel_jobs(record: DriverRecord, with_driver: bool = False) -> int:
    """Cancel those jobs of a record that still exist, and return how many."""
    roster = record.roster
    remove_keys(roster)
    scripts = [Path(f"{name}.sh") for name in roster.jobs] + [Path(record.script)] * (
        with_driver and bool(record.script)
    )
    if not scripts:
        return 0
    system = batch_system(roster.system, clusters=roster.clusters)
    system.require_programs()
    ids = set(system.find(scripts).values())
    # An old id may be another job's by now. A recent one may be hidden from `find` by a cache.
    if record.state != "ended" and (record.state == "queued" or _is_alive(record)):
        known = {*roster.jobs.values(), record.job * with_driver} - {""}
        ids |= known if time.time() - record.written < 7 * 86400 else set()
    if ids:
        system.cancel(sorted(ids))
    return len(ids)


def cancel(store: Path) -> str:
    """Stop a store's driver and all its jobs, and say what was done."""
    if (record := DriverRecord.of(store)) is None:
        return f"{store} has no driver."
    was = driver_status(store)
    cancel_marker(store).touch()
    # A running driver sees the marker, and ends its own jobs.
    deadline = time.monotonic() + _STOP_SECONDS
    while record and record.state == "running" and _is_alive(record) and time.monotonic() < deadline:
        time.sleep(0.2)
        record = DriverRecord.of(store)
    if record is None:
        return f"{store} was finished meanwhile."
    backoff = Backoff(5.0)
    while True:
        try:
            jobs = cancel_jobs(record, with_driver=True)
            break
        except Outage as outage:
            backoff.fail(str(outage), now := time.monotonic())
            if now - backoff.failing_since > _CANCEL_SECONDS:
                raise GridmaserError(
                    f"{outage} The sweep is marked cancelled, so its jobs end as they start."
                ) from None
            time.sleep(backoff.pause)
    if not record.script and record.state == "running" and _is_alive(record):
        raise GridmaserError(f"The driver, process {record.pid} on {record.host}, does not answer; end it there.")
    if was and was.state == "gone" and not jobs:
        return f"{store} has no driver."
    record.save("ended", "it was cancelled")
    return f"Cancelled the driver and its workers. What is solved is kept; run or submit {store} to go on."
