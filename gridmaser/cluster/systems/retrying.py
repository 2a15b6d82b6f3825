"""Failures that waiting may cure, and how long to wait."""

import math
from dataclasses import dataclass

from gridmaser.errors import GridmaserError

DEFAULT_PATIENCE = 3600.0
_FIRST_PAUSE = 1.0


class Outage(GridmaserError):
    """The batch system gave no answer, so what was asked of it may or may not have happened."""


class QueueFull(Outage):
    """The batch system takes no more jobs for now: its queue is full or closed."""


class JobLimit(QueueFull):
    """The user has as many jobs as the site allows, so ending one makes room for another."""


@dataclass
class Backoff:
    """Pauses that double, up to `longest` seconds."""

    longest: float = 30.0
    cause: str = ""
    failing_since: float = math.inf
    ready_at: float = -math.inf
    pause: float = _FIRST_PAUSE

    def fail(self, cause: str, now: float) -> None:
        self.cause = cause
        self.failing_since = min(self.failing_since, now)
        self.ready_at = now + self.pause
        self.pause = min(2 * self.pause, self.longest)

    def succeed(self) -> None:
        self.cause = ""
        self.failing_since = math.inf
        self.ready_at = -math.inf
        self.pause = _FIRST_PAUSE
