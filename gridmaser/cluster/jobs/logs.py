"""What a job's log says of it."""

import re
from dataclasses import dataclass
from pathlib import Path

from gridmaser.cluster.jobs.lifecycle import Trace

STARTED = "gridmaser: job started on"
FINISHED = "gridmaser: job finished"
STOPPED = "gridmaser: stopped by a signal"
RETIRED = "gridmaser: retired before the time limit"
WORKERS_STARTED = "gridmaser: starting workers"
WORKERS_STOPPED = "gridmaser: stopped workers"
_CONNECTED = "Registered to"
# What we, Slurm and dask write when a job is cancelled, preempted or out of time.
_OUTSIDE_ENDS = (STOPPED, RETIRED, "CANCELLED AT", "Received signal SIGTERM")
# What Slurm, PBS and Torque write when they kill a whole job for its memory.
_JOB_OVER_MEMORY = re.compile(r"exceeded (job |step )?(virtual )?memory limit|job killed: p?v?mem", re.IGNORECASE)
# What Slurm and dask write when one process was killed for it.
_PROCESS_OVER_MEMORY = re.compile(r"oom.kill|memory budget", re.IGNORECASE)
_MOST_BYTES = 200_000


@dataclass(frozen=True)
class Ending:
    """How a worker ended. If its job stopped it, `stopped_at` is when, and `lifetime` how long that job could work.

    It `had_whole_job` if it served one driver from the job's start to its time limit.
    """

    stopped_at: float | None
    lifetime: float
    had_whole_job: bool
    stopped_from_outside: bool
    job_over_memory: bool
    process_over_memory: bool


def _text(log: Path) -> str:
    try:
        with open(log, "rb") as file:
            file.seek(max(0, log.stat().st_size - _MOST_BYTES))
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def log_tail(log: Path) -> str:
    """A sentence that names the log, and its last lines."""
    routine = (STARTED, FINISHED, WORKERS_STARTED, WORKERS_STOPPED)
    lines = [f"  {line}" for line in _text(log).splitlines() if not line.startswith(routine)]
    if not lines:
        return f"It wrote nothing to {log}; can the compute nodes see that folder and the store?"
    return "\n".join([f"Its log, {log}, ends:", *lines[-12:]])


def trace_of(log: Path) -> Trace:
    """Since the job last started: a requeued one adds to its log."""
    _, started, text = _text(log).rpartition(STARTED)
    named = re.match(r" (\S+)", text)
    node = ""
    if started and named:
        node = named[1]
    return Trace(
        node=node,
        tail=log_tail(log),
        connected=_CONNECTED in text,
        starting_workers=text.rfind(WORKERS_STARTED) > text.rfind(_CONNECTED),
        retired=RETIRED in text,
        finished=FINISHED in text,
        stopped_from_outside=any(sign in text for sign in _OUTSIDE_ENDS),
    )


def stop_line(name: str, now: float, lifetime: float) -> str:
    """For `ending_of` to read."""
    return f"{WORKERS_STOPPED} {name} at {now:.1f}; the job can work for {lifetime:.0f} s"


def _pbs_messages(log: Path, text: str) -> str:
    """PBS tells why it killed a job in a file of its own, which it leaves beside the log."""
    job = re.match(r" \S+ as PBS job (\d+)", text)
    if not job:
        return ""
    return "".join(_text(path) for path in log.parent.glob(f"*.[eo]{job[1]}"))


def ending_of(log: Path, worker: str) -> Ending:
    # dask numbers the workers of a job that has several.
    name = re.sub(r"-\d+$", "", worker)
    starts = _text(log).split(STARTED)
    text = next((text for text in starts if f"{WORKERS_STARTED} {name}" in text), starts[-1])
    stop = re.search(rf"{WORKERS_STOPPED} {re.escape(name)} at (\S+); the job can work for (\S+) s", text)
    # The job's end says nothing of workers that it had already replaced.
    was_last = not stop or WORKERS_STARTED not in text[stop.end() :]
    stopped_at = None
    lifetime = 0.0
    if stop:
        stopped_at = float(stop[1])
        lifetime = float(stop[2])
    return Ending(
        stopped_at=stopped_at,
        lifetime=lifetime,
        had_whole_job=text.count(WORKERS_STARTED) == 1 and RETIRED in text,
        stopped_from_outside=any(sign in text for sign in _OUTSIDE_ENDS),
        job_over_memory=was_last and bool(_JOB_OVER_MEMORY.search(text + _pbs_messages(log, text))),
        process_over_memory=bool(_PROCESS_OVER_MEMORY.search(text)),
    )
