"""What a run tells its caller."""

import time
from dataclasses import dataclass


@dataclass
class Progress:
    """Points that this run set out to solve and how many have ended. `seconds` are modelled work."""

    points: int
    seconds: float
    tasks_left: int
    solved: int = 0
    copied: int = 0
    failed: int = 0
    unwritten: int = 0
    seconds_done: float = 0.0
    workers: str = ""
    has_workers: bool = False
    first_result: tuple[float, float] | None = None

    def add_unwritten(self, points: int, seconds: float) -> None:
        """Count points that a worker has solved and not yet written; or, if negative, stop counting them."""
        self.unwritten += points
        self.add_work(seconds)

    def add_work(self, seconds: float) -> None:
        self.seconds_done += seconds
        if self.first_result is None:
            self.first_result = time.monotonic(), self.seconds_done

    @property
    def seconds_left(self) -> float | None:
        """At the pace since the first result, which leaves out queueing and compiling. None while nothing works."""
        if not (self.first_result and self.tasks_left and self.has_workers):
            return None
        began, done_by_then = self.first_result
        worked = self.seconds_done - done_by_then
        if worked > 0:
            return (self.seconds - self.seconds_done) * (time.monotonic() - began) / worked
        return None

    @property
    def ended(self) -> int:
        return self.solved + self.copied + self.failed + self.unwritten


class Observer:
    """Hears of a run. This one ignores it."""

    def update(self, progress: Progress) -> None:
        """Called several times a second."""

    def note(self, message: str) -> None:
        """Something that the user may want to know, such as where the logs are."""
