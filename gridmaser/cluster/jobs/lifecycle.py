"""The life of one worker job. Time is an argument, and nothing here runs a command.

NEW → QUEUED → STARTING ⇄ WORKING, and from any of them → CANCELLING → ENDED. A submission that got
no answer is UNCONFIRMED until the queue shows whether it was taken. A requeued job is QUEUED again.
"""

import math
from dataclasses import dataclass, field
from enum import Enum

from gridmaser.cluster.systems.messages import Request, Sighting

# A cached qstat may not know a new job for minutes, and can lose sight of an older one briefly.
UNSEEN_SECONDS = 300.0
_ABSENT_SECONDS = 20.0


class State(Enum):
    NEW = "new"
    UNCONFIRMED = "unconfirmed"
    QUEUED = "queued"
    STARTING = "starting"
    WORKING = "working"
    CANCELLING = "cancelling"
    ENDED = "ended"


_NEXT = {
    State.NEW: {State.QUEUED, State.UNCONFIRMED, State.ENDED},
    State.UNCONFIRMED: {State.NEW, State.QUEUED, State.CANCELLING, State.ENDED},
    State.QUEUED: {State.STARTING, State.WORKING, State.CANCELLING},
    State.STARTING: {State.QUEUED, State.WORKING, State.CANCELLING},
    State.WORKING: {State.STARTING, State.CANCELLING},
    State.CANCELLING: {State.ENDED},
    State.ENDED: set(),
}


@dataclass(frozen=True)
class Trace:
    """What a job's log shows: its `node`, its last lines, and how far it has come."""

    node: str = ""
    tail: str = ""
    connected: bool = False
    starting_workers: bool = False
    retired: bool = False
    finished: bool = False
    stopped_from_outside: bool = False


@dataclass
class WorkerJob:
    """`generation` counts the false starts before its submission. A standby `waits_for` the job of that name."""

    name: str
    state: State = State.NEW
    since: float = 0.0
    id: str = ""
    reason: str = ""
    generation: int = 0
    request: Request = field(default_factory=Request)
    waits_for: str = ""
    wanted: bool = True
    workers: int = 0
    has_connected: bool = False
    is_lost: bool = False  # it had workers, and none are on their way
    was_listed: bool = False
    is_understood: bool = False  # the queue has been asked about it, and had a firm answer
    absent_since: float = math.inf
    held_since: float = math.inf

    @property
    def is_live(self) -> bool:
        return self.wanted and self.state is not State.ENDED

    @property
    def is_watched(self) -> bool:
        """Whether only the batch system can tell what becomes of it."""
        return self.state in (State.QUEUED, State.STARTING)

    def enter(self, state: State, now: float) -> None:
        if state is not self.state:
            assert state in _NEXT[self.state], f"{self.name}: {self.state} cannot become {state}"
            self.state = state
            self.since = now

    def accept(self, job_id: str, now: float) -> None:
        self.id = job_id
        self.enter(State.QUEUED, now)
        if not self.wanted:
            self.enter(State.CANCELLING, now)

    def give_up(self, now: float) -> None:
        """Even a job that seems to have ended is cancelled, since it may only be hidden or about to be requeued."""
        self.wanted = False
        if self.state is State.NEW:
            self.enter(State.ENDED, now)
        elif self.state in (State.QUEUED, State.STARTING, State.WORKING):
            self.enter(State.CANCELLING, now)

    def count_workers(self, workers: int, full: int, now: float) -> None:
        if not self.is_watched and self.state is not State.WORKING:
            return
        if workers:
            self.has_connected = True
            self.absent_since = math.inf
        if workers >= full:
            self.enter(State.WORKING, now)
        elif workers or self.state is State.WORKING:
            self.enter(State.STARTING, now)
        if self.workers and not workers:
            self.since = now
        if workers or self.workers:
            self.is_lost = not workers
        self.workers = workers

    def has_ended(self, sighting: Sighting | None, trace: Trace, now: float, is_blank: bool = False) -> bool:
        """Take in one look at the queue. A connected worker outweighs it, and one absence is not an end.

        An answer `is_blank` if it lacks even a job that is known to run, and then says next to nothing.
        """
        if not self.is_watched or self.workers:
            return False
        self.is_understood = sighting is None or not sighting.is_provisional
        if trace.retired:
            return True
        if sighting is None:
            self.absent_since = min(self.absent_since, now)
            patience = UNSEEN_SECONDS
            if (self.was_listed or self.has_connected) and not is_blank:
                patience = _ABSENT_SECONDS
            return trace.finished or now - self.absent_since >= patience
        self.was_listed = True
        self.absent_since = math.inf
        self.reason = sighting.reason
        self.held_since = min(self.held_since, now) if sighting.is_held else math.inf
        if sighting.state in ("ended", "stuck"):
            return True
        if sighting.state == "running":
            self.enter(State.STARTING, now)
            self.is_lost = trace.connected and not trace.starting_workers
        else:
            self.enter(State.QUEUED, now)
            self.is_lost = False
        return False
