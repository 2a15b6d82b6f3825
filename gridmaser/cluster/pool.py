"""Keeping the wanted number of worker jobs alive, whatever runs them.

dask-jobqueue's own scaling neither replaces lost jobs nor notices one that dies before it connects.
"""

import math
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridmaser.cluster.workers import Needs, Workers
from gridmaser.errors import BadInput, GridmaserError, counted

RUNNING = "running"
_MOST_FALSE_STARTS = 3
_RETRY_SECONDS, _UNREACHABLE_SECONDS, _START_SECONDS, _SHORT_HANDED_SECONDS = 30.0, 40.0, 600.0, 90.0


class Launcher(ABC):
    """Starts jobs of `processes` workers, which retire `lifetime` seconds after they start."""

    processes = 1
    lifetime = math.inf
    poll_seconds = 0.0

    @abstractmethod
    def submit(self, name: str, log: Path) -> str:
        """Start or queue a job, and return its id. Raises BadInput if it is rejected."""

    @abstractmethod
    def states(self, ids: Collection[str]) -> dict[str, str]:
        """RUNNING, or why it waits, for each job that has not ended. Raises GridmaserError if unknown."""

    @abstractmethod
    def cancel(self, ids: Collection[str]) -> None:
        """End these jobs, and return once they are gone."""

    def was_ended_from_outside(self, log: Path) -> bool:
        """Whether the job with this log was cancelled or ran out of time, rather than losing a worker."""
        return False


@dataclass
class _Job:
    id: str
    log: Path
    state: str = "submitted"
    started: float = math.inf
    joined: bool = False
    full_at: float = math.inf


def log_tail(log: Path, lines: int = 12) -> str:
    try:
        with open(log, "rb") as file:
            file.seek(max(0, log.stat().st_size - 400 * lines))
            return "\n".join(f"  {line}" for line in file.read().decode(errors="replace").splitlines()[-lines:])
    except OSError:
        return ""


class Pool(Workers):
    """Up to `wanted` workers, in jobs that this process starts, watches and ends."""

    def __init__(self, client: Any, needs: Needs, launcher: Launcher, wanted: int, logs: Path) -> None:
        super().__init__(client, needs)
        self.launcher, self.wanted, self.logs = launcher, wanted, logs
        self.prefix = f"worker-{uuid.uuid4().hex[:6]}"
        self.jobs: dict[str, _Job] = {}
        self.history: dict[str, _Job] = {}
        self.false_starts = 0
        self.polled = self.answered = time.monotonic()
        self.retry_at = 0.0

    def _job_name(self, worker: str) -> str:
        return worker if worker in self.history else worker.rpartition("-")[0]

    def keep_alive(self, tasks_left: int) -> None:
        now = time.monotonic()
        present = [self._job_name(worker) for worker in self.connected.values()]
        for name, job in self.jobs.items():
            if name in present:
                self.false_starts *= job.joined
                job.joined, job.state, job.started = True, RUNNING, min(job.started, now)
            if present.count(name) == self.launcher.processes:
                job.full_at = now
        # The batch system is asked only while a job is short of workers.
        if any(job.full_at != now for job in self.jobs.values()) and now - self.polled >= self._poll_interval(now):
            self._poll(now, present)
        self._resize(math.ceil(min(self.wanted, tasks_left) / self.launcher.processes), now)

    def _poll_interval(self, now: float) -> float:
        """Longer while jobs only wait in the queue, to spare the batch system."""
        waiting = all(job.state not in (RUNNING, "submitted") or job.full_at == now for job in self.jobs.values())
        return self.launcher.poll_seconds * (4 if waiting else 1)

    def _poll(self, now: float, present: list[str]) -> None:
        self.polled = now
        try:
            states = self.launcher.states([job.id for job in self.jobs.values()])
        except GridmaserError:
            if not self.connected and now - self.answered > _UNREACHABLE_SECONDS:
                raise
            return
        self.answered = now
        for name, job in list(self.jobs.items()):
            if job.id not in states:
                self._ended(name)
                continue
            job.state = states[job.id]
            job.started = min(job.started, now) if job.state == RUNNING else math.inf
            stalled = now - job.full_at > _SHORT_HANDED_SECONDS and job.state == RUNNING
            # A retired worker may still be waiting for its abandoned task, and holds up its replacement.
            retired = job.joined and now - job.started > self.launcher.lifetime and name not in present
            if stalled or retired or (now - job.started > _START_SECONDS and job.full_at == math.inf):
                self.launcher.cancel([job.id])
                self._ended(name)

    def _ended(self, name: str) -> None:
        job = self.jobs.pop(name)
        tail = log_tail(job.log)
        # A worker can join and die between two looks at the scheduler.
        if job.joined or (tail and "Registered to" in job.log.read_text(errors="replace")):
            return
        self.false_starts += 1
        hopeless = tail and "CANCELLED" not in tail and not any(other.joined for other in self.history.values())
        if hopeless or (self.false_starts >= _MOST_FALSE_STARTS and not self.connected):
            evidence = (
                f"Its log, {job.log}, ends:\n{tail}"
                if tail
                else (f"It wrote nothing to {job.log}; can the compute nodes see that folder and the store?")
            )
            raise BadInput(f"Worker job {job.id} ended before it connected. {evidence}")
        self.needs.note(f"Worker job {job.id} ended before it connected; see {job.log}")
        if self.false_starts >= _MOST_FALSE_STARTS:
            self.retry_at = time.monotonic() + _RETRY_SECONDS

    def _resize(self, target: int, now: float) -> None:
        queued = [name for name, job in self.jobs.items() if job.state != RUNNING]
        if surplus := queued[::-1][: max(0, len(self.jobs) - target)]:
            self.launcher.cancel([self.jobs.pop(name).id for name in surplus])
        # A few seconds at a time, so that work starts with the first worker.
        while len(self.jobs) < target and now >= self.retry_at and time.monotonic() - now < 2:
            name = f"{self.prefix}-{len(self.history)}"
            log = self.logs / f"{name}.log"
            try:
                self.jobs[name] = self.history[name] = _Job(self.launcher.submit(name, log), log)
            except BadInput as rejection:
                if not self.jobs:
                    raise
                self.needs.note(f"Going on with {counted(len(self.jobs), 'job')}. {rejection}")
                self.retry_at = now + 4 * _RETRY_SECONDS

    def describe(self) -> str:
        waiting = [job.state for job in self.jobs.values() if job.state != RUNNING and job.state != "submitted"]
        starting = sum(not job.joined for job in self.jobs.values()) - len(waiting)
        parts = [counted(len(self.connected), "worker")] + [f"{starting} starting"] * (starting > 0)
        if waiting:
            parts.append(f"{counted(len(waiting), 'job')} waiting in the queue ({waiting[0]})")
        return ", ".join(parts)

    def log_hint(self, worker: str) -> str:
        job = self.history.get(self._job_name(worker))
        return f" Its log is {job.log}" if job else ""

    def blame(self, worker: str, task_seconds: float) -> str | None:
        job = self.history.get(self._job_name(worker))
        if job is None:
            return super().blame(worker, task_seconds)
        if task_seconds > 0.8 * self.launcher.lifetime:
            return "it outlasted its worker's time limit; raise the walltime"
        expired = time.monotonic() - job.started > self.launcher.lifetime
        return None if expired or self.launcher.was_ended_from_outside(job.log) else super().blame(worker, task_seconds)

    def close(self) -> None:
        self.launcher.cancel([job.id for job in self.jobs.values()])
        self.jobs.clear()
