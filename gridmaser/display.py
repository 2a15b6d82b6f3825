"""Showing long work: a bar on a terminal or in a notebook, plain lines in a log, and nothing in a script."""

import contextlib
import contextvars
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from gridmaser.reports import duration
from gridmaser.sweep.progress import Observer, Progress

if TYPE_CHECKING:
    import rich.progress
    from IPython.display import DisplayHandle

_NOTEBOOK_SECONDS = 0.5
_is_command = contextvars.ContextVar("is_command", default=False)


@contextlib.contextmanager
def as_a_command() -> Iterator[None]:
    """Within this, work is shown on standard output."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return not _is_command.get() and hasattr(ipython and ipython.get_ipython(), "kernel")


def note(text: str) -> None:
    """Print for a person who is watching. A script's output is its own."""
    if _is_command.get() or _is_in_notebook():
        say(text)


def say(text: object) -> None:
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


class _Cell(_Lines):
    """One line of a notebook's output, which is redrawn in place. It needs no widgets."""

    def __init__(self) -> None:
        super().__init__()
        # Only once the work has lasted, so that a loop of quick calls leaves no output.
        self.handle: DisplayHandle | None = None

    def show(self, words: str, share: float | None = None) -> None:
        if time.monotonic() - self.printed > _NOTEBOOK_SECONDS:
            from IPython.display import display

            value = "" if share is None else f' value="{share:.3f}"'
            drawn = {"text/plain": words, "text/html": f"<progress{value}></progress> {html.escape(words)}"}
            if self.handle:
                self.handle.update(drawn, raw=True)
            else:
                self.handle = display(drawn, raw=True, display_id=True)
            self.printed = time.monotonic()

    def update(self, progress: Progress) -> None:
        self.show(self.summary(progress), progress.seconds_done / progress.seconds)

    def close(self) -> None:
        if self.handle:
            self.handle.update({"text/plain": ""}, raw=True)


@contextlib.contextmanager
def progress_display() -> Iterator[Observer]:
    if _is_in_notebook():
        with contextlib.closing(_Cell()) as cell:
            yield cell
        return
    if not _is_command.get() or not sys.stdout.isatty():
        yield _Lines() if _is_command.get() else Observer()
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
    if _is_in_notebook():
        with contextlib.closing(_Cell()) as cell:
            yield cell.show
        return
    if not _is_command.get():
        yield lambda words: None
        return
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
