"""What a sweep's driver is doing, kept in the store for `status`, `cancel` and the next driver."""

import contextlib
import json
import os
import socket
import time
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from gridmaser.cluster.jobs.roster import Roster
from gridmaser.errors import Unreadable
from gridmaser.files import look_again, write_durably, written_whole
from gridmaser.store.ownership import owners_folder, still_owns
from gridmaser.store.reading.decoding import file_bytes
from gridmaser.version import code_digest

_RECORD_KEY = "status/driver.json"
_CANCEL_KEY = "status/cancelled"
MOST_FRUITLESS_DRIVERS = 10
# The activity while `submit` queues the first jobs.
SUBMITTING = "submitting"
RecordState = Literal["queued", "running", "ended"]


def _known_fields(kind: type, found: dict[str, Any]) -> dict[str, Any]:
    """Another version may have written others."""
    return {item.name: found[item.name] for item in fields(kind) if item.name in found}


@dataclass
class DriverRecord:
    """`activity` is what a running driver waits for, or why the last one has ended. Times are seconds since 1970.

    Only a submitted sweep has a `log`. Between two of its drivers it is "queued", and `job` names the last that drove.
    `allocation` is the id of the user's own batch job, if the driver runs in one.
    """

    store: str
    state: RecordState = "queued"
    activity: str = ""
    log: str = ""
    job: str = ""
    allocation: str = ""
    host: str = field(default_factory=socket.gethostname)
    pid: int = field(default_factory=os.getpid)
    written: float = 0.0
    seconds_left: float | None = None
    hands_over_at: float | None = None
    tasks_left: int = 0
    fruitless_drivers: int = 0  # in a row, that solved no point
    code: str = field(default_factory=code_digest)
    roster: Roster = field(default_factory=Roster)
    token: str = ""  # the writer's, while it owns the store

    @classmethod
    def of(cls, store: Path) -> "DriverRecord | None":
        """None if no driver has left one here. A copy of a store does not inherit the original's driver."""
        look_again((store / _RECORD_KEY).parent)
        with contextlib.suppress(OSError, Unreadable, ValueError, TypeError, KeyError):
            if not (store / _RECORD_KEY).is_file():
                return None
            found = json.loads(file_bytes(store, _RECORD_KEY, str(store)) or b"")
            if os.path.samefile(found["store"], store):
                record = cls(**_known_fields(cls, found))
                record.roster = Roster(**_known_fields(Roster, found["roster"]))
                record.token = ""
                if found.get("script"):
                    record._add_old_driver(Path(found["script"]))
                return record
        return None

    def _add_old_driver(self, script: Path) -> None:
        """Version 0.1 gave the driver a job of its own, and kept its id beside its script."""
        self.job = script.stem
        self.log = str(script.with_suffix(".log"))
        self.roster.jobs[self.job] = ""
        with contextlib.suppress(OSError):
            self.roster.jobs[self.job] = script.with_suffix(".job").read_text()

    @property
    def is_submitted(self) -> bool:
        return bool(self.log)

    def can_drive(self, job: str) -> bool:
        return self.is_submitted and (job == self.job or job.startswith(self.roster.prefix))

    def begin_term(self, job: str, token: str) -> None:
        """Counted as fruitless from the start, since a driver that is killed cannot say so."""
        if not self.fruitless_drivers:
            self.roster.false_starts = 0
        if self.code != code_digest():
            # After an upgrade, the last driver refused the workers of healthy nodes.
            self.roster.bad_nodes = []
            self.code = code_digest()
        self.job = job
        self.token = token
        self.host = socket.gethostname()
        self.pid = os.getpid()
        self.seconds_left = None
        self.hands_over_at = None
        self.fruitless_drivers += 1

    def save(self, state: RecordState, activity: str) -> bool:
        """False if the writer has lost the store. Otherwise a record that cannot be written is no reason to stop."""
        self.state = state
        self.activity = activity
        self.written = time.time()
        store = Path(self.store)
        if self.token:
            through = owners_folder(store, self.token)
        else:
            through = None
        text = json.dumps(asdict(self))
        try:
            if self.is_submitted:
                # The next driver needs it after this one's host has crashed.
                write_durably([(store / _RECORD_KEY, text.encode())], through)
            else:
                with written_whole(store / _RECORD_KEY, through) as scratch:
                    scratch.write_text(text)
        except OSError:
            return not self.token or still_owns(store, self.token)
        return True

    def save_roster(self) -> bool:
        return self.save(self.state, self.activity)

    def remove(self) -> None:
        """Into its writer's own folder, which fails if another owns the store by now."""
        store = Path(self.store)
        with contextlib.suppress(OSError):
            (store / _RECORD_KEY).rename(owners_folder(store, self.token) / "driver.json")


def cancel_marker(store: Path) -> Path:
    """A file that tells a store's driver to stop, on whichever host it runs."""
    return store / _CANCEL_KEY
