"""What a sweep's driver is doing, kept in the store for `status`, `cancel` and the next driver."""

import contextlib
import json
import os
import socket
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from gridmaser.cluster.workers import Roster
from gridmaser.files import written_whole

_RECORD_KEY, _CANCEL_KEY = "status/driver.json", "status/cancelled"


@dataclass
class DriverRecord:
    """`script` is that of a submitted driver, and `barren` counts such drivers in a row that had workers in vain.

    `activity` is what a running driver waits for, or why one has ended. Times are seconds since 1970.
    """

    store: str
    state: Literal["queued", "running", "ended"] = "queued"
    activity: str = ""
    script: str = ""
    host: str = field(default_factory=socket.gethostname)
    pid: int = field(default_factory=os.getpid)
    written: float = 0.0
    seconds_left: float | None = None
    hands_over_at: float | None = None
    barren: int = 0
    roster: Roster = field(default_factory=Roster)

    @classmethod
    def of(cls, store: Path) -> "DriverRecord | None":
        """None if no driver has left one here. A copy of a store does not inherit the original's driver."""
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            found = json.loads((store / _RECORD_KEY).read_text())
            if os.path.samefile(found["store"], store):
                return cls(**found | {"roster": Roster(**found["roster"])})
        return None

    def save(self, state: Literal["queued", "running", "ended"], activity: str) -> None:
        """A record that cannot be written is no reason to stop."""
        self.state, self.activity, self.written = state, activity, time.time()
        with contextlib.suppress(OSError), written_whole(Path(self.store, _RECORD_KEY)) as scratch:
            scratch.write_text(json.dumps(asdict(self)))

    def remove(self) -> None:
        Path(self.store, _RECORD_KEY).unlink(missing_ok=True)

    @property
    def log(self) -> Path | None:
        return Path(self.script).with_suffix(".log") if self.script else None

    @property
    def job(self) -> str:
        """The id of the latest driver's job. It lies beside the script, where a node without the store can write it."""
        with contextlib.suppress(OSError, ValueError):
            return job_file(Path(self.script)).read_text()
        return ""


def job_file(script: Path) -> Path:
    return script.with_suffix(".job")


def cancel_marker(store: Path) -> Path:
    """A file that tells a store's driver to stop, on whichever host it runs."""
    return store / _CANCEL_KEY
