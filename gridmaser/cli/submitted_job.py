"""The program of a submitted job. Its arguments are those of `gridmaser.cluster.attendant`."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from gridmaser.cluster.attendant import Attendant, Stopped
from gridmaser.display import as_a_command, progress_display
from gridmaser.sweep.progress import Observer
from gridmaser.sweep.submitted.submitted_job import take_part


@contextlib.contextmanager
def _drivers_log(path: Path) -> Iterator[Observer]:
    """Each driver adds to one log, so that there is one file to follow."""
    file = open(path, "a", encoding="utf-8")  # noqa: SIM115 - closing it fails on a full disk
    try:
        with contextlib.redirect_stdout(file), as_a_command(), progress_display() as observer:
            yield observer
    finally:
        with contextlib.suppress(OSError):
            file.close()


if __name__ == "__main__":
    attendant = Attendant(sys.argv[1:])
    attendant.stop_on_signals()
    try:
        with contextlib.suppress(Stopped):
            take_part(attendant, _drivers_log)
    finally:
        attendant.finish()
