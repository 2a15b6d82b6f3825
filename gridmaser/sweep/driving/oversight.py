"""Looking at a sweep's driver and jobs from outside, and cancelling them."""

import contextlib
import socket
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import psutil

from gridmaser.cluster.batch import remove_keys
from gridmaser.cluster.jobs.logs import log_tail, trace_of
from gridmaser.cluster.systems.commands import BatchSystem
from gridmaser.cluster.systems.lookup import SHORT_WAIT_SECONDS, batch_system
from gridmaser.cluster.systems.messages import Sighting
from gridmaser.cluster.systems.retrying import Backoff, Outage
from gridmaser.errors import BadInput, GridmaserError
from gridmaser.sweep.driving.record import SUBMITTING, DriverRecord, cancel_marker

_STOP_SECONDS = 15.0
_CANCEL_SECONDS = 60.0
# Allows for a cached qstat, and for the clocks of two hosts.
_SILENT_SECONDS = 180.0
# After this, an id may be another job's.
_ID_SECONDS = 7 * 86400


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


def _is_recent(record: DriverRecord) -> bool:
    return time.time() - record.written < _SILENT_SECONDS


def _is_running(record: DriverRecord) -> bool:
    return record.state == "running" and _writer_is_alive(record)


def _writer_is_alive(record: DriverRecord) -> bool:
    if record.host != socket.gethostname():
        return _is_recent(record)
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(record.pid)
        return process.create_time() <= record.written + 1 and process.status() != psutil.STATUS_ZOMBIE
    return False


def _system(record: DriverRecord, seconds: float = SHORT_WAIT_SECONDS) -> BatchSystem:
    return batch_system(record.roster.system, seconds, record.roster.clusters)


def _job_ids(record: DriverRecord, system: BatchSystem) -> dict[str, str]:
    """By name, those of a sweep's jobs that may still exist."""
    roster = record.roster
    ids = {name: job for name, job in system.find().items() if name in roster.jobs or name.startswith(roster.prefix)}
    # A cache may hide a job from `find`.
    may_be_alive = record.state == "queued" or _is_running(record)
    if may_be_alive and time.time() - record.written < _ID_SECONDS:
        return {name: job for name, job in roster.jobs.items() if job} | ids
    return ids


def _by_record(record: DriverRecord) -> DriverStatus:
    job = record.roster.jobs.get(record.job) or record.allocation or None
    status = DriverStatus("gone", record.activity, job, record.log or None)
    if _is_running(record):
        left = None
        if record.hands_over_at:
            left = max(record.hands_over_at - time.time(), 0)
        return DriverStatus("running", status.why, job, status.log, record.host, record.pid, record.seconds_left, left)
    if record.state == "running":
        return replace(status, why=f"it was killed, or its host {record.host} went down")
    if record.state == "queued":
        waiting = [job for name, job in record.roster.jobs.items() if job and name != record.job]
        if record.job:
            why = "the next job to run takes over"
        else:
            why = "just submitted"
        if waiting:
            job = waiting[0]
        return DriverStatus("queued", why, job, status.log)
    return status


def _sightings(record: DriverRecord, ids: dict[str, str], system: BatchSystem) -> dict[str, Sighting]:
    """By name, of the jobs that can drive."""
    if ids:
        seen = system.sightings(list(ids.values()))
    else:
        seen = {}
    found = {}
    for name, job in ids.items():
        if not record.can_drive(name):
            continue
        if job in seen:
            found[name] = seen[job]
        elif _is_recent(record) and not trace_of(record.roster.log(name)).finished:
            # A cached qstat does not list a new job yet.
            is_driver = name == record.job and _is_running(record)
            if is_driver:
                found[name] = Sighting("running")
            else:
                found[name] = Sighting("waiting", "not listed in the queue yet", is_provisional=True)
    return found


def _by_queue(record: DriverRecord) -> DriverStatus:
    if record.activity == SUBMITTING and _writer_is_alive(record):
        why = f"submit waits for the batch system ({record.roster.refusal or 'it has not answered yet'})"
        return DriverStatus("queued", why, None, record.log, record.host, record.pid)
    system = _system(record)
    ids = _job_ids(record, system)
    seen = _sightings(record, ids, system)
    running = [name for name in seen if seen[name].state == "running"]
    if record.job in running and _is_running(record):
        return _by_record(record)
    if running:
        if record.job:
            why = "a running job is taking over"
        else:
            why = "starting"
        return DriverStatus("running", why, ids[running[-1]], record.log)
    waiting = [name for name in seen if seen[name].state == "waiting"]
    blocked = [name for name in seen if seen[name].state in ("stuck", "impossible")]
    # A standby comes last. It is of no use behind a job that will never end, or that PBS deleted before it ran.
    for name in sorted(waiting, key=lambda name: (name in record.roster.waits_for, seen[name].is_provisional)):
        awaited = record.roster.waits_for.get(name)
        is_stranded = awaited and awaited not in waiting and system.holds_dependants and seen[name].is_held
        if awaited not in blocked and not is_stranded:
            why = seen[name].reason
            if why.startswith("JobHeld"):
                why += f"; nothing moves until job {ids[name]} is released"
            elif why == "suspended":
                why += f"; the sweep goes on once job {ids[name]} resumes or is cancelled, or another starts"
            return DriverStatus("queued", why, ids[name], record.log)
    why = "none of its jobs is left"
    if blocked:
        why = f"job {ids[blocked[0]]} cannot start ({seen[blocked[0]].reason})"
    elif record.roster.refusal:
        why += f", and they could not queue more ({record.roster.refusal})"
    why += "; submit again to go on."
    logs = [record.roster.log(name) for name in record.roster.jobs if record.roster.log(name).exists()]
    last_log = max(logs, key=lambda log: log.stat().st_mtime, default=None)
    if last_log and trace_of(last_log).node and not trace_of(last_log).retired:
        why += f" The last of them ended early, on {trace_of(last_log).node}. {log_tail(last_log)}"
    return DriverStatus("gone", why, record.roster.jobs.get(record.job) or None, record.log)


def _may_have_jobs(record: DriverRecord) -> bool:
    return record.is_submitted and record.state != "ended"


def driver_status(store: Path) -> DriverStatus | None:
    """None if the store has no driver's record."""
    record = DriverRecord.of(store)
    if record is None:
        return None
    status = _by_record(record)
    if not _may_have_jobs(record):
        return status
    missing = _system(record).missing_programs
    if missing:
        return replace(status, why=f"{status.why}; there is no {missing[0]} here to confirm that")
    try:
        return _by_queue(record)
    except Outage as outage:
        return replace(status, why=f"{status.why}; the batch system cannot confirm that: {str(outage).rstrip('.')}")


def refuse_if_busy(store: Path) -> None:
    """Raise if jobs that were submitted for this store are queued or running, or may be."""
    record = DriverRecord.of(store)
    if record is None or not _may_have_jobs(record):
        return
    cure = f"wait for the sweep, or end it with gridmaser cancel {store}."
    if _system(record).missing_programs:
        status = _by_record(record)
    else:
        try:
            status = _by_queue(record)
        except Outage as outage:
            raise BadInput(f"{store} may have jobs in the queue, and {outage} Try again later, or {cure}") from None
    if status.state != "gone":
        if status.job:
            what = f"job {status.job} is {status.state}"
        else:
            what = status.why
        raise BadInput(f"{store} has a driver already: {what}; {cure}")


def cancel_jobs(record: DriverRecord, seconds: float = 60.0) -> int:
    """Cancel those jobs of a record that still exist, and return how many."""
    remove_keys(record.roster)
    if not record.roster.system or not (record.roster.jobs or record.is_submitted):
        return 0
    system = _system(record, seconds)
    system.require_programs()
    ids = list(_job_ids(record, system).values())
    if ids:
        system.cancel(ids)
    return len(ids)


def clear_earlier_sweep(store: Path) -> None:
    """Cancel what is left of it, such as a killed run's workers. If that fails, they end as they start."""
    record = DriverRecord.of(store)
    if record:
        with contextlib.suppress(GridmaserError):
            cancel_jobs(record, SHORT_WAIT_SECONDS)
    cancel_marker(store).unlink(missing_ok=True)


def _cancel_through_outage(record: DriverRecord) -> int:
    backoff = Backoff(5.0)
    while True:
        try:
            return cancel_jobs(record)
        except Outage as outage:
            backoff.fail(str(outage), time.monotonic())
            if time.monotonic() - backoff.failing_since > _CANCEL_SECONDS:
                raise
            time.sleep(backoff.pause)


def cancel(store: Path) -> str:
    """Stop a store's driver and all its jobs, and say what was done."""
    was = driver_status(store)
    if was is None:
        return f"{store} has no driver."
    cancel_marker(store).touch()
    # A running driver sees the marker, and ends its own jobs.
    deadline = time.monotonic()
    if was.host:
        deadline += _STOP_SECONDS
    record = DriverRecord.of(store)
    while record and _is_running(record) and time.monotonic() < deadline:
        time.sleep(0.2)
        record = DriverRecord.of(store)
    if record is None:
        return f"{store} was finished meanwhile."
    try:
        jobs = _cancel_through_outage(record)
    except GridmaserError as error:
        if record.is_submitted:
            record.save("ended", "it was cancelled")
        raise GridmaserError(f"{error} The sweep is marked cancelled, so its jobs end as they start.") from None
    if not record.is_submitted and _is_running(record):
        raise GridmaserError(f"The driver, process {record.pid} on {record.host}, does not answer; end it there.")
    if was.state == "gone" and not jobs:
        return f"{store} has no driver."
    record.save("ended", "it was cancelled")
    return f"Cancelled the driver and its workers. What is solved is kept; run or submit {store} to go on."


def end_old_sweep(store: Path) -> None:
    """For a driver's job that version 0.1 queued: end its sweep, but not this job."""
    record = DriverRecord.of(store)
    if record and not record.roster.sweep:
        record.roster.jobs.pop(record.job, None)
        cancel_jobs(record)
        record.save("ended", "gridmaser was upgraded")
