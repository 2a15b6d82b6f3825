"""What a run tells its caller."""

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
    seconds_done: float = 0.0
    workers: str = ""
    out_of_time: bool = False

    @property
    def ended(self) -> int:
        return self.solved + self.copied + self.failed


class Observer:
    """Hears of a run. This one ignores it."""

    def update(self, progress: Progress) -> None:
        """Called several times a second."""

    def note(self, message: str) -> None:
        """Something that the user may want to know, such as where the logs are."""
