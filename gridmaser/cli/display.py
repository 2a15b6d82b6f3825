"""Progress and sizes for people: a bar on a terminal, plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from gridmaser.errors import counted
from gridmaser.sweep.progress import Observer, Progress

if TYPE_CHECKING:
    import rich.progress

    from gridmaser.store.summary import Summary

_MOST_LINES = 20


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:,.1f} h"


def size(count: float) -> str:
    if count < 1000:
        return f"{count:,.0f} B"
    for unit in ("kB", "MB", "GB"):
        count /= 1000
        if count < 1000:
            return f"{count:,.1f} {unit}"
    return f"{count / 1000:,.1f} TB"


def listed(lines: list[str], rest: str) -> str:
    shown = lines[:_MOST_LINES]
    if len(lines) > _MOST_LINES:
        shown.append(f"… and {len(lines) - _MOST_LINES:,} more{rest}")
    return "\n".join(f"  {line}" for line in shown)


def say(text: str) -> None:
    """Print at once, and survive a terminal that has gone."""
    with contextlib.suppress(OSError):
        print(text, flush=True)


def _pause(elapsed: float) -> float:
    """Seconds between two lines of a log."""
    return min(max(5, elapsed / 10), 300)


class _Lines(Observer):
    """A line when the workers change, and otherwise ever more rarely."""

    def __init__(self) -> None:
        self.began = self.printed = time.monotonic()
        self.workers = ""

    def summary(self, progress: Progress) -> str:
        parts = [f"{progress.ended:,}/{progress.points:,} points"]
        if progress.failed:
            parts.append(f"{progress.failed:,} failed")
        left = progress.seconds_left
        if left is not None:
            parts.append(f"{duration(left)} left")
        return ", ".join(filter(None, [*parts, progress.workers]))

    def update(self, progress: Progress) -> None:
        summary = self.summary(progress)
        now = time.monotonic()
        if progress.workers != self.workers:
            pause = 1.0
        else:
            pause = _pause(now - self.began)
        if now - self.printed > pause or (progress.workers and not self.workers):
            say(f"{time.strftime('%H:%M:%S')} {summary}")
            self.printed = now
            self.workers = progress.workers

    def note(self, message: str) -> None:
        say(message)


class _Bar(_Lines):
    def __init__(self, bar: "rich.progress.Progress") -> None:
        super().__init__()
        self.bar = bar
        self.task = bar.add_task("starting", total=None)

    def update(self, progress: Progress) -> None:
        self.bar.update(
            self.task, description=self.summary(progress), total=progress.seconds, completed=progress.seconds_done
        )


@contextlib.contextmanager
def progress_display() -> Iterator[Observer]:
    if not sys.stdout.isatty():
        yield _Lines()
        return
    from rich import progress

    columns = (
        progress.BarColumn(24),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, refresh_per_second=4, transient=True) as bar:
        yield _Bar(bar)


@contextlib.contextmanager
def activity_display() -> Iterator[Callable[[str], None]]:
    """For work whose length is not known: a function that shows what is being done."""
    if sys.stdout.isatty():
        from rich.status import Status

        with Status("starting") as status:
            yield status.update
        return
    began = printed = time.monotonic()

    def tell(words: str) -> None:
        nonlocal printed
        now = time.monotonic()
        if now - printed > _pause(now - began):
            say(f"{time.strftime('%H:%M:%S')} {words}")
            printed = now

    yield tell


def validity_lines(summary: "Summary") -> list[str]:
    """How many of a store's points lie outside the model, if any do."""
    linear = summary["outside_validity"]
    circular = summary["outside_circular_validity"]
    if not circular:
        return []
    return [
        f"Outside the model's validity: {counted(linear, 'point')}, and {circular:,} for circular polarization; "
        "see ds.maser.valid and valid_circular.",
        summary["validity_advice"] or "",
    ]
