"""Which batch command keeps the wanted number of worker jobs alive. Time is an argument, and nothing here runs one.

While any progress is possible the fleet goes on. It raises only what waiting cannot cure.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from gridmaser.cluster.lifecycle import Sighting, State, Trace, WorkerJob
from gridmaser.cluster.retrying import DEFAULT_PATIENCE, Backoff, Outage, QueueFull
from gridmaser.errors import BadInput, GridmaserError, counted

# A controller may act on a submission some time after its sender has given up.
_LATE_SUBMISSION_SECONDS = 10.0
_HOPELESS_FALSE_STARTS = 10


@dataclass(frozen=True)
class Rules:
    """Times are in seconds. The queue is asked ever more rarely, from the first of `poll` to the second."""

    processes: int = 1
    most_false_starts: int = 3
    start_limit: float = 1200.0
    poll: tuple[float, float] = (2.5, 60.0)
    patience: float = DEFAULT_PATIENCE


@dataclass(frozen=True)
class Command:
    """`find` looks for jobs whose submission got no answer."""

    verb: Literal["submit", "find", "poll", "cancel"]
    jobs: tuple[WorkerJob, ...]


class Fleet:
    """One command at a time: ask for the `next_command`, and tell the fleet how it went."""

    def __init__(self, prefix: str, rules: Rules, note: Callable[[str], None]) -> None:
        self.prefix, self.rules, self.note = prefix, rules, note
        self.jobs: dict[str, WorkerJob] = {}
        self.created = 0
        self.under_way: Command | None = None
        self.submitting, self.asking = Backoff(), Backoff()
        self.poll_at, self.poll_pause = -math.inf, rules.poll[0]
        self.was_accepted = self.has_worked = False
        self.false_starts, self.last_fault = 0, ""
        self.bad_nodes: set[str] = set()
        self.troubles: Counter[str] = Counter()

    def live(self, *states: State) -> list[WorkerJob]:
        return [job for job in self.jobs.values() if job.is_live and (not states or job.state in states)]

    def _in(self, state: State) -> tuple[WorkerJob, ...]:
        return tuple(job for job in self.jobs.values() if job.state is state)

    def inherit(self, name: str, job_id: str, now: float, wanted: bool) -> None:
        """A job of an earlier driver. An unwanted one is looked up first, since its id may be another's by now."""
        known = wanted and bool(job_id)
        since = now if wanted else now - _LATE_SUBMISSION_SECONDS
        self.jobs[name] = WorkerJob(name, State.QUEUED if known else State.UNCONFIRMED, since, job_id * known)
        self.jobs[name].wanted = wanted

    def count_workers(self, present: Mapping[str, int], now: float) -> None:
        for name, job in self.jobs.items():
            was_working = job.state is State.WORKING
            job.count_workers(present.get(name, 0), self.rules.processes, now)
            if was_working and job.state is not State.WORKING:
                self._poll_soon(now)

    def vouch(self) -> None:
        """A worker has passed its checks, so the settings can work."""
        self.has_worked, self.false_starts = True, 0

    def drop(self, name: str, node: str, fault: str, now: float, unfit: bool) -> None:
        """End a job. Its node is avoided if it is `unfit` for any work, or has given trouble before."""
        self.troubles[node] += 1
        if unfit or self.troubles[node] > 1:
            self.bad_nodes |= {node} - {""}
        if (job := self.jobs.get(name)) and job.is_live:
            job.give_up(now)
            # Jobs that were submitted together may all have met one bad node.
            if unfit and job.generation >= self.false_starts:
                self.false_starts, self.last_fault = self.false_starts + 1, fault
                if self.false_starts >= self.rules.most_false_starts:
                    self.submitting.ready_at = now + self.submitting.longest
            self.note(fault)

    def next_command(self, workers: int, now: float) -> Command | None:
        """What to do now for this many workers."""
        self.jobs = {name: job for name, job in self.jobs.items() if job.state is not State.ENDED}
        if self.under_way is None:
            if workers:
                self._raise_if_hopeless(now)
            self._resize(math.ceil(workers / self.rules.processes), now)
            self.under_way = self._most_urgent(now)
            return self.under_way
        return None

    def _raise_if_hopeless(self, now: float) -> None:
        if any(job.workers for job in self.live()):
            return
        most = _HOPELESS_FALSE_STARTS if self.has_worked else self.rules.most_false_starts
        if self.false_starts >= most and not self.live(State.STARTING):
            raise BadInput(self.last_fault)
        for backoff in (self.asking, *([] if self.live(State.QUEUED, State.STARTING) else [self.submitting])):
            if now - backoff.failing_since > self.rules.patience:
                raise GridmaserError(f"Gave up after {self.rules.patience:.0f} s of trying: {backoff.cause}")

    def _resize(self, target: int, now: float) -> None:
        idle = [job for state in (State.NEW, State.UNCONFIRMED, State.QUEUED) for job in self.live(state)[::-1]]
        for job in idle[: max(0, len(self.live()) - target)]:
            job.give_up(now)
        if len(self.live()) < target and not self.live(State.NEW):
            while (name := f"{self.prefix}-{self.created}") in self.jobs:
                self.created += 1
            self.jobs[name], self.created = WorkerJob(name), self.created + 1

    def _most_urgent(self, now: float) -> Command | None:
        if now >= self.asking.ready_at:
            if cancelling := self._in(State.CANCELLING):
                return Command("cancel", cancelling)
            if unconfirmed := [
                job for job in self._in(State.UNCONFIRMED) if now - job.since >= _LATE_SUBMISSION_SECONDS
            ]:
                return Command("find", tuple(unconfirmed))
            if now >= self.poll_at and (watched := [job for job in self.jobs.values() if job.is_watched]):
                return Command("poll", tuple(watched))
        if now >= self.submitting.ready_at and (new := self.live(State.NEW)):
            new[0].generation, new[0].avoids = self.false_starts, frozenset(self.bad_nodes)
            # From here on the job may exist, whatever becomes of the command.
            new[0].enter(State.UNCONFIRMED, now)
            return Command("submit", (new[0],))
        return None

    def _poll_soon(self, now: float) -> None:
        self.poll_pause = self.rules.poll[0]
        self.poll_at = min(self.poll_at, now + self.poll_pause) if self.poll_at > now else now + self.poll_pause

    def _answered(self) -> Command:
        command, self.under_way = self.under_way, None
        assert command is not None
        backoff = self.submitting if command.verb == "submit" else self.asking
        if backoff.cause and not (command.verb == "submit" and self.was_accepted):
            self.note("The batch system answers again.")
        backoff.succeed()
        return command

    def found(self, ids: Mapping[str, str], now: float) -> None:
        """The answer to `submit` or `find`: the id of each job, by name, that the batch system has."""
        for job in self._answered().jobs:
            if job.name in ids:
                job.accept(ids[job.name], now)
                self.was_accepted = True
                self._poll_soon(now)
            else:
                job.enter(State.NEW if job.wanted else State.ENDED, now)

    def polled(self, sightings: Mapping[str, Sighting], traces: Mapping[str, Trace], now: float) -> None:
        """`sightings` are by id, and `traces` by name."""
        for job in self._answered().jobs:
            trace = traces.get(job.name, Trace())
            if job.has_ended(sightings.get(job.id), trace, now):
                self._ended(job, trace, "ended before it connected", now)
            elif job.state is State.STARTING and not job.workers and now - job.since > self.rules.start_limit:
                self._ended(job, Trace(trace.node, trace.tail), f"had no worker for {now - job.since:.0f} s", now)
        watched = [job for job in self.jobs.values() if job.is_watched]
        only_waiting = all(job.workers or (job.state is State.QUEUED and job.absent_since > now) for job in watched)
        self.poll_pause = min(2 * self.poll_pause, self.rules.poll[1]) if only_waiting else self.rules.poll[0]
        self.poll_at = now + self.poll_pause

    def _ended(self, job: WorkerJob, trace: Trace, what: str, now: float) -> None:
        if job.has_connected or trace.connected or trace.stopped_from_outside or "CANCELLED" in job.reason:
            job.give_up(now)
        else:
            place = f" on {trace.node}" if trace.node else ""
            self.drop(job.name, trace.node, f"Worker job {job.id}{place} {what}. {trace.tail}", now, unfit=True)

    def cancelled(self, now: float) -> None:
        for job in self._answered().jobs:
            job.enter(State.ENDED, now)

    def failed(self, error: GridmaserError, now: float) -> None:
        """The command met an Outage, or a submission was rejected."""
        command, self.under_way = self.under_way, None
        assert command is not None
        backoff = self.submitting if command.verb == "submit" else self.asking
        if command.verb == "submit":
            (job,) = command.jobs
            job.since = now
            if isinstance(error, QueueFull) or not isinstance(error, Outage):
                job.enter(State.NEW if job.wanted else State.ENDED, now)
            if job.wanted and not isinstance(error, Outage) and not self._may_be_accepted_later(job, error):
                return
        if not backoff.cause:
            self.note(f"{error} Trying again, for up to {self.rules.patience:.0f} s.")
        backoff.fail(str(error), now)

    def _may_be_accepted_later(self, job: WorkerJob, rejection: GridmaserError) -> bool:
        others = self.live(State.QUEUED, State.STARTING, State.WORKING)
        if job.avoids and not others:
            # Every node that the job could use has failed.
            if not self.has_worked:
                raise BadInput(self.last_fault or str(rejection))
            self.bad_nodes.clear()
            return False
        if not self.was_accepted and not self.has_worked and not others:
            raise rejection
        return True

    def disband(self, now: float) -> None:
        for job in self.jobs.values():
            job.give_up(now)
        self.asking.ready_at = now

    @property
    def has_strays(self) -> bool:
        """Whether a job that is no longer wanted may still exist."""
        return any(not job.wanted and job.state is not State.ENDED for job in self.jobs.values())

    def describe(self) -> list[str]:
        """What the fleet is waiting for."""
        waiting = [job for job in self.live(State.QUEUED) if job.was_listed]
        starting = len(self.live(State.QUEUED, State.STARTING)) - len(waiting)
        parts = [f"{starting} starting"] * (starting > 0)
        if waiting:
            parts.append(f"{counted(len(waiting), 'job')} waiting in the queue ({waiting[0].reason})")
        unsent = self.live(State.NEW, State.UNCONFIRMED)
        if cause := self.asking.cause or (self.submitting.cause if unsent else ""):
            parts.append(f"waiting for the batch system ({cause.splitlines()[0].rstrip('.')})")
        elif unsent and not parts:
            parts.append(f"asking for {len(unsent)} more")
        return parts
