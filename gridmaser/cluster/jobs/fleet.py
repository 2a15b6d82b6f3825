"""Which batch command keeps the wanted number of worker jobs alive. Time is an argument, and nothing here runs one.

While any progress is possible the fleet goes on. It raises only what waiting cannot cure, and never for a driver that
is one of its jobs, since the next driver may fare better.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from gridmaser.cluster.jobs.lifecycle import UNSEEN_SECONDS, State, Trace, WorkerJob
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.retrying import DEFAULT_PATIENCE, Backoff, JobLimit, Outage, QueueFull
from gridmaser.errors import BadInput, GridmaserError

# A controller may act on a submission some time after its sender has given up.
_LATE_SUBMISSION_SECONDS = 10.0
_FIND_SECONDS = 300.0
# Long enough for dask to restart a worker that died. A batch system takes minutes to give up a node.
_LOST_SECONDS = 90.0
# Time for a job to be released once the one that it waited for has ended, or by whoever held it by mistake.
_HELD_SECONDS = 60.0
# A limit on jobs may still count one that has just ended.
_CROWDED_SECONDS = 20.0
# Time for a slow batch system to cancel one job and take another.
_EXCHANGE_SECONDS = 120.0
_HOPELESS_FALSE_STARTS = 10
_NOT_THE_JOBS_FAULT = ("CANCELLED", "PREEMPTED", "NODE_FAIL")
_NOT_STARTED = (State.NEW, State.UNCONFIRMED, State.QUEUED)


@dataclass(frozen=True)
class Rules:
    """Times are in seconds. The queue is asked ever more rarely, from the first of `poll` to the second.

    A *standby* is one more job, which starts only when another ends. `holds_dependants` is the batch system's. An
    allocation has one job on each of its `nodes`.
    """

    processes: int = 1
    most_false_starts: int = 3
    start_limit: float = 1200.0
    poll: tuple[float, float] = (2.5, 60.0)
    patience: float = DEFAULT_PATIENCE
    keeps_standby: bool = False
    holds_dependants: bool = False
    nodes: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Command:
    """`find` looks for jobs whose submission got no answer."""

    verb: Literal["submit", "find", "poll", "cancel"]
    jobs: tuple[WorkerJob, ...]


class Fleet:
    """One command at a time: ask for the `next_command`, and tell the fleet how it went.

    It goes on from a `roster`, in the driver's `term`. `own` is the job in which that driver runs, if it is one of
    the fleet's; that job is never cancelled from here.
    """

    def __init__(
        self, roster: Roster, rules: Rules, note: Callable[[str], None], now: float, term: int = 0, own: str = ""
    ) -> None:
        self.roster = roster
        self.rules = rules
        self.note = note
        self.term = term
        self.own = own
        self.own_fault = ""  # why the driver's own job should end
        self.own_ends_at = math.inf
        self.created = 0
        self.under_way: Command | None = None
        self.submitting = Backoff()
        self.asking = Backoff()
        self.cancelling = Backoff()
        self.poll_at = -math.inf
        self.polled_at = -math.inf
        self.poll_pause = rules.poll[0]
        # An earlier driver may have died while it submitted a job.
        if own:
            self.find_at = -math.inf
        else:
            self.find_at = math.inf
        self.is_disbanded = False
        self.was_accepted = False
        self.can_depend = True
        self.crowded_since = math.inf  # since when a limit on jobs has kept the standby out
        self.has_made_room = False
        self.bad_nodes = set(roster.bad_nodes)
        self.troubles: Counter[str] = Counter()
        self.past_ids: set[str] = set()
        self.jobs: dict[str, WorkerJob] = {}
        for name, job_id in roster.jobs.items():
            self._adopt(name, job_id, now)
        if own:
            self.jobs[own] = WorkerJob(own, State.STARTING, now, roster.jobs[own])

    def _adopt(self, name: str, job_id: str, now: float) -> None:
        if job_id:
            job = WorkerJob(name, State.QUEUED, now, job_id)
        else:
            job = WorkerJob(name, State.UNCONFIRMED, now)
        job.generation = self.roster.false_starts
        job.waits_for = self.roster.waits_for.get(name, "")
        self.jobs[name] = job
        if self.is_disbanded:
            job.give_up(now)

    def update_roster(self) -> None:
        sent = [job for job in self.jobs.values() if job.state not in (State.NEW, State.ENDED)]
        self.roster.jobs = {job.name: job.id for job in sent}
        self.roster.waits_for = {job.name: job.waits_for for job in sent if job.waits_for}
        self.roster.bad_nodes = sorted(self.bad_nodes)

    def live(self, *states: State) -> list[WorkerJob]:
        return [job for job in self.jobs.values() if job.is_live and (not states or job.state in states)]

    def _in(self, state: State) -> tuple[WorkerJob, ...]:
        return tuple(job for job in self.jobs.values() if job.state is state)

    @property
    def standby(self) -> WorkerJob | None:
        """The job that waits for the driver's own; before there is a driver, for any."""
        return next((job for job in self._dependants() if self.own in ("", job.waits_for)), None)

    def _dependants(self) -> list[WorkerJob]:
        """Once the job that one waits for has gone, it is a job like any other."""
        alive = {job.name for job in self.live()}
        return [job for job in self.live(*_NOT_STARTED) if job.waits_for in alive]

    @property
    def outlives_its_running_jobs(self) -> bool:
        if not self.can_depend:
            return bool(self.live(State.QUEUED))
        return self.standby is not None and self.standby.state is State.QUEUED

    def count_workers(self, present: Mapping[str, int], now: float) -> None:
        for name, job in self.jobs.items():
            was_working = job.state is State.WORKING
            full = self.rules.processes
            if name == self.own:
                # The driver's job may run fewer.
                full = 1
            job.count_workers(present.get(name, 0), full, now)
            if was_working and job.state is not State.WORKING:
                self._poll_soon(now)

    def worker_passed(self) -> None:
        """A worker has passed its checks, so the settings can work."""
        self.roster.has_worked = True
        self.roster.false_starts = 0

    def drop(self, name: str, node: str, fault: str, now: float, unfit: bool) -> None:
        """End a job. Its node is avoided if it is `unfit` for any work, or has given trouble before."""
        self.troubles[node] += 1
        if node and (unfit or self.troubles[node] > 1):
            self.bad_nodes.add(node)
        job = self.jobs.get(name)
        if job is None or not job.is_live:
            return
        if name == self.own:
            self.own_fault = fault
        else:
            job.give_up(now)
        self.roster.last_fault = fault
        # Jobs that were submitted together may all have met one bad node.
        if unfit and (job.generation >= self.roster.false_starts or name == self.own):
            self.roster.false_starts += 1
            if self.roster.false_starts >= self.rules.most_false_starts:
                self.submitting.ready_at = now + self.submitting.longest
        self.note(fault)

    def next_command(self, workers: int, now: float) -> Command | None:
        """What to do now for this many workers."""
        for job in self._in(State.ENDED):
            self.past_ids.add(self.jobs.pop(job.name).id)
        if self.under_way is not None:
            return None
        if not self.is_disbanded:
            self._raise_if_hopeless(now)
            self._resize(math.ceil(workers / self.rules.processes), now)
        self.under_way = self._most_urgent(now)
        return self.under_way

    def _raise_if_hopeless(self, now: float) -> None:
        if self.own or any(job.workers for job in self.live()):
            return
        roster = self.roster
        if roster.has_worked:
            most = _HOPELESS_FALSE_STARTS
        else:
            most = self.rules.most_false_starts
        if roster.false_starts >= most and not self.live(State.STARTING):
            raise BadInput(roster.last_fault)
        if self.rules.nodes and self.rules.nodes <= self.bad_nodes:
            raise BadInput(roster.last_fault)
        failing = [self.asking]
        if not self.live(State.QUEUED, State.STARTING):
            failing.append(self.submitting)
        for backoff in failing:
            if now - backoff.failing_since > self.rules.patience:
                raise GridmaserError(f"Gave up after {self.rules.patience:.0f} s of trying: {backoff.cause}")

    def _resize(self, target: int, now: float) -> None:
        if self.rules.nodes:
            target = min(target, len(self.rules.nodes - self.bad_nodes))
        if self.rules.keeps_standby and not self.can_depend:
            target += 1
        elif self.rules.keeps_standby and self.rules.holds_dependants and not self.own:
            # Any job may yet be deleted before it runs. So a spare one waits for none, and the first driver ends it.
            target = max(target, 2)
        elif self.rules.keeps_standby and self.standby is None:
            # Before any other job, since a site may have room for only one more.
            awaited = [self.jobs[self.own]] if self.own else self.live(State.QUEUED, State.STARTING)
            if awaited:
                self._unsent_job().waits_for = awaited[0].name
        standby = self.standby
        for job in self._dependants():
            if self.own and job is not standby and self._is_superseded(job):
                job.give_up(now)
        others = [job for job in self.live() if job is not standby]
        for job in self._dispensable(others)[: max(0, len(others) - target)]:
            job.give_up(now)
        if len(others) < target:
            self._unsent_job()

    def _is_superseded(self, earlier_standby: WorkerJob) -> bool:
        """Until it has a successor, it is still of use if the job that it waits for runs, or may have ended."""
        awaited = self.jobs[earlier_standby.waits_for]
        is_there = awaited.workers > 0 or (awaited.is_understood and awaited.absent_since == math.inf)
        return is_there and (self.outlives_its_running_jobs or awaited.state is State.QUEUED)

    def _dispensable(self, jobs: list[WorkerJob]) -> list[WorkerJob]:
        """Those that have done no work, the youngest first."""
        states = [*_NOT_STARTED, State.STARTING] if self.own else [*_NOT_STARTED]
        # An earlier driver's jobs count as queued until the first poll, though they may run or have ended.
        is_unsure = not all(job.is_understood for job in self.live(State.QUEUED))
        # The site may take no more jobs from this node.
        may_be_the_last = self.own and not self.outlives_its_running_jobs
        if is_unsure or may_be_the_last:
            states = [State.NEW]
        unused = [job for job in reversed(jobs) if job.name != self.own and not job.has_connected]
        return [job for state in states for job in unused if job.state is state]

    def _unsent_job(self) -> WorkerJob:
        """There is one at most."""
        if not self.live(State.NEW):
            name = f"{self.roster.prefix}{self.term}-{self.created}"
            self.jobs[name] = WorkerJob(name)
            self.created += 1
        return self.live(State.NEW)[0]

    def _most_urgent(self, now: float) -> Command | None:
        if now >= self.submitting.ready_at:
            unsent = self.live(State.NEW)
        else:
            unsent = []
        if unsent and unsent[0] is self.standby:
            return self._submission(unsent[0], now)
        if self._standby_may_be_missing:
            unsent = []
        elif unsent and self.standby and self.submitting.cause and self.polled_at < self.submitting.ready_at:
            # A place in a full queue may have come free only because the standby has gone.
            self.poll_at = now
        if now >= self.cancelling.ready_at and self._in(State.CANCELLING):
            return Command("cancel", self._in(State.CANCELLING))
        if now >= self.asking.ready_at:
            overdue = tuple(job for job in self._in(State.UNCONFIRMED) if now - job.since >= _LATE_SUBMISSION_SECONDS)
            if overdue or now >= self.find_at:
                return Command("find", overdue)
            watched = tuple(job for job in self.jobs.values() if job.is_watched and job.name != self.own)
            if watched and now >= self.poll_at:
                # The driver's own job must be listed, which shows whether the answer can be believed.
                return Command("poll", (*watched, *(job for job in self.live() if job.name == self.own and job.id)))
        if unsent:
            return self._submission(unsent[0], now)
        return None

    @property
    def _standby_may_be_missing(self) -> bool:
        """If it turns out to be missing, another job must not have taken its place in the queue."""
        standby = self.standby
        if standby is None:
            return False
        return standby.state is State.UNCONFIRMED or (standby.was_listed and standby.absent_since < math.inf)

    def _submission(self, job: WorkerJob, now: float) -> Command:
        if job is self.standby:
            after = self.jobs[job.waits_for].id
        else:
            after = ""
        # No driver is there to replace the very first job if it is held after a failed launch. Ended, it
        # releases the standby.
        is_first = self.rules.keeps_standby and len(self.live()) == 1
        job.request = Request(frozenset(self.bad_nodes), after, may_requeue=not is_first)
        job.generation = self.roster.false_starts
        # From here on the job may exist, whatever becomes of the command.
        job.enter(State.UNCONFIRMED, now)
        return Command("submit", (job,))

    def _poll_soon(self, now: float) -> None:
        self.poll_pause = self.rules.poll[0]
        if self.poll_at > now:
            self.poll_at = min(self.poll_at, now + self.poll_pause)
        else:
            self.poll_at = now + self.poll_pause

    def _end_command(self) -> tuple[Command, Backoff]:
        command = self.under_way
        assert command is not None
        self.under_way = None
        # Each kind of command pauses by itself, so that one that a site forbids holds up no other.
        if command.verb == "submit":
            return command, self.submitting
        if command.verb == "cancel":
            return command, self.cancelling
        return command, self.asking

    def _answered(self) -> Command:
        command, backoff = self._end_command()
        if backoff.cause and not (command.verb == "submit" and self.was_accepted):
            self.note("The batch system answers again.")
        backoff.succeed()
        return command

    def submitted(self, job_id: str, now: float) -> None:
        (job,) = self._answered().jobs
        job.accept(job_id, now)
        self.was_accepted = True
        self.roster.refusal = ""
        self.crowded_since = math.inf
        self.has_made_room = False
        self._poll_soon(now)

    def found(self, ids: Mapping[str, str], now: float) -> None:
        """`ids` are those of all the user's jobs, by name."""
        sought = self._answered().jobs
        for name, job_id in ids.items():
            if name not in self.jobs and name.startswith(self.roster.prefix) and job_id not in self.past_ids:
                self._adopt(name, job_id, now)
            elif name in self.jobs and self.jobs[name].state is State.UNCONFIRMED:
                self.jobs[name].accept(job_id, now)
                self.was_accepted = True
        for job in sought:
            if self.own and not ids and now - job.since < UNSEEN_SECONDS:
                # Not even this job is listed.
                self.asking.ready_at = now + _LATE_SUBMISSION_SECONDS
            elif job.state is State.UNCONFIRMED:
                # If it still turns up, a later search adopts it.
                job.enter(State.ENDED, now)
        if self.is_disbanded:
            self.find_at = math.inf
        else:
            self.find_at = now + _FIND_SECONDS
        self.poll_at = min(self.poll_at, now)

    def polled(self, sightings: Mapping[str, Sighting], traces: Mapping[str, Trace], now: float) -> None:
        """`sightings` are by id, and `traces` by name."""
        for job in self._answered().jobs:
            sighting = sightings.get(job.id)
            trace = traces.get(job.name, Trace())
            if sighting and sighting.state == "impossible" and not self.roster.has_worked and not self.own:
                raise BadInput(f"The batch system took job {job.id}, but can never start it: {sighting.reason}")
            if job.name != self.own:
                self._review(job, sighting, trace, now, is_blank=bool(self.own) and not sightings)
        self.polled_at = now
        watched = [job for job in self.jobs.values() if job.is_watched and job.name != self.own]
        only_waiting = all(job.workers or (job.state is State.QUEUED and job.absent_since > now) for job in watched)
        if only_waiting:
            self.poll_pause = min(2 * self.poll_pause, self.rules.poll[1])
        else:
            self.poll_pause = self.rules.poll[0]
        self.poll_at = now + self.poll_pause

    def _review(self, job: WorkerJob, sighting: Sighting | None, trace: Trace, now: float, is_blank: bool) -> None:
        node = trace.node
        if sighting and not node:
            node = sighting.node
        if node:
            label = f"Worker job {job.id} on {node}"
        else:
            label = f"Worker job {job.id}"
        if job.has_ended(sighting, trace, now, is_blank) or self._stays_held(job, now):
            was_stopped = trace.stopped_from_outside or job.reason in _NOT_THE_JOBS_FAULT
            if sighting and (sighting.state == "stuck" or sighting.is_held):
                self.drop(job.name, "", f"Job {job.id} is held ({job.reason}), and is replaced.", now, unfit=True)
            elif job.has_connected or trace.connected or was_stopped:
                job.give_up(now)
            else:
                self.drop(job.name, node, f"{label} ended before it connected. {trace.tail}", now, unfit=True)
        elif job.state is State.STARTING and not job.workers:
            idle = now - job.since
            if job.is_lost and idle > _LOST_SECONDS:
                self.drop(job.name, node, f"{label} has lost its workers, and is replaced.", now, unfit=False)
            elif idle > self.rules.start_limit:
                self.drop(job.name, node, f"{label} had no worker for {idle:.0f} s. {trace.tail}", now, unfit=True)

    def _stays_held(self, job: WorkerJob, now: float) -> bool:
        """A sweep that was submitted on hold waits for its release."""
        waits_its_turn = self.rules.holds_dependants and job in self._dependants()
        has_begun = bool(self.own) or self.roster.has_worked
        return has_begun and not waits_its_turn and job.state is State.QUEUED and now - job.held_since > _HELD_SECONDS

    def cancelled(self, now: float) -> None:
        for job in self._answered().jobs:
            job.enter(State.ENDED, now)
        if self.has_made_room:
            self.submitting.ready_at = now

    def failed(self, error: GridmaserError, now: float) -> None:
        """The command met an Outage, or a submission was rejected."""
        command, backoff = self._end_command()
        if command.verb == "submit":
            (job,) = command.jobs
            job.since = now
            if isinstance(error, QueueFull) or not isinstance(error, Outage):
                if job.wanted:
                    job.enter(State.NEW, now)
                else:
                    job.enter(State.ENDED, now)
            if job.wanted and not isinstance(error, Outage) and self._ask_for_less(job, error):
                return
            if isinstance(error, JobLimit) and job is self.standby:
                self._make_room_for_standby(now)
            self.roster.refusal = str(error).splitlines()[0].rstrip(".")
        if not backoff.cause and (self.own or isinstance(error, QueueFull)):
            self.note(f"{error} Trying again, for as long as that lasts.")
        elif not backoff.cause:
            self.note(f"{error} Trying again, for up to {self.rules.patience:.0f} s.")
        backoff.fail(str(error), now)
        if isinstance(error, QueueFull):
            # That is an answer, so it uses up no patience.
            backoff.failing_since = math.inf

    def _make_room_for_standby(self, now: float) -> None:
        """Give up one job if they all run, since they may all end at once.

        A driver that is about to leave keeps them: one of them takes over, and finds the driver's place free.
        """
        self.crowded_since = min(self.crowded_since, now)
        others = [job for job in self.live(State.STARTING, State.WORKING) if job.name != self.own]
        waits = any(job.is_understood for job in self.live(State.QUEUED))
        is_time = self.crowded_since + _CROWDED_SECONDS < now < self.own_ends_at - _EXCHANGE_SECONDS
        if self.own and others and is_time and not waits and not self.has_made_room:
            self.note(f"Job {others[-1].id} is ended, to make room for a standby within the site's limit on jobs.")
            others[-1].give_up(now)
            self.has_made_room = True

    def _ask_for_less(self, job: WorkerJob, rejection: GridmaserError) -> bool:
        """Whether a rejected job can be tried again at once, in another way. Raises if it can never be taken."""
        others = self.live(State.QUEUED, State.STARTING, State.WORKING)
        if job.request.after and "depend" in str(rejection).splitlines()[0].lower():
            self.can_depend = False
            job.waits_for = ""
            return True
        if job.request.avoid and (job.request.after or not others):
            # Every node that the job could use has failed.
            if not self.roster.has_worked and not others:
                raise BadInput(self.roster.last_fault or str(rejection))
            self.bad_nodes.clear()
            return True
        if not self.was_accepted and not self.roster.has_worked and not others:
            raise rejection
        return False

    def disband(self, now: float) -> None:
        self.is_disbanded = True
        for job in self.jobs.values():
            if job.name != self.own:
                job.give_up(now)
        self.asking.ready_at = now
        self.cancelling.ready_at = now
        if self.find_at < math.inf:
            self.find_at = now

    @property
    def has_strays(self) -> bool:
        """Whether a job that is no longer wanted may still exist."""
        if self.is_disbanded and self.find_at < math.inf:
            return True
        return any(not job.wanted and job.state is not State.ENDED for job in self.jobs.values())
