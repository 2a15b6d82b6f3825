"""What a job's log says of it."""

import re
from pathlib import Path

from gridmaser.cluster.lifecycle import Trace

STARTED, FINISHED = "gridmaser: job started on", "gridmaser: job finished"
STOPPED, RETIRED = "gridmaser: stopped by a signal", "gridmaser: retired before the time limit"
# What we, Slurm, PBS and dask write when a job is cancelled, preempted or out of time.
_OUTSIDE_ENDS = (STOPPED, RETIRED, "CANCELLED AT", "Received signal SIGTERM", "worker-lifetime-reached")
_MOST_BYTES = 200_000


def _text(log: Path) -> str:
    try:
        with open(log, "rb") as file:
            file.seek(max(0, log.stat().st_size - _MOST_BYTES))
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def log_tail(log: Path) -> str:
    """A sentence that names the log, and its last lines."""
    lines = [f"  {line}" for line in _text(log).splitlines() if not line.startswith((STARTED, FINISHED))]
    if not lines:
        return f"It wrote nothing to {log}; can the compute nodes see that folder and the store?"
    return "\n".join([f"Its log, {log}, ends:", *lines[-12:]])


def trace_of(log: Path) -> Trace:
    """Since the job last started: a requeued one adds to its log."""
    _, started, text = _text(log).rpartition(STARTED)
    node = re.match(r" (\S+)", text) if started else None
    return Trace(
        node=node[1] if node else "",
        tail=log_tail(log),
        connected="Registered to" in text,
        finished=FINISHED in text,
        stopped_from_outside=any(sign in text for sign in _OUTSIDE_ENDS),
    )
