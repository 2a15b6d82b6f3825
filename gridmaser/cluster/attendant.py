"""What a worker job runs: dask's worker for each driver in turn, so that a hand-over costs no place in the queue.

python -m gridmaser.cluster.attendant FOLDER CONNECT_SECONDS -m distributed.cli.dask_worker DRIVER OPTIONS...
"""

import contextlib
import math
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

from dask.utils import parse_timedelta

from gridmaser.cluster import logs
from gridmaser.cluster.contact import Contact, read_contact
from gridmaser.cluster.queues import batch_system
from gridmaser.cluster.retrying import Outage

DRIVER = "DRIVER"
_LOOK_SECONDS, _ASK_SECONDS, _LEAVE_SECONDS = 0.5, 60.0, 5.0
_MOST_MISSES = 5


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def _say(text: str) -> None:
    print(text, flush=True)


def _option(words: list[str], name: str) -> int | None:
    """Where an option's value is."""
    return next((number + 1 for number, word in reversed(list(enumerate(words))) if word == name), None)


class _Attendant:
    def __init__(self, folder: Path, connect_seconds: float, words: list[str]) -> None:
        self.folder, self.connect_seconds, self.words = folder, connect_seconds, words
        at = _option(words, "--lifetime")
        self.retire_at = time.monotonic() + (parse_timedelta(words[at]) if at else math.inf)
        self.worker: subprocess.Popen[bytes] | None = None

    def stop(self, *_: object) -> None:
        _say(logs.STOPPED)
        self._dismiss(0)
        os._exit(143)

    def _dismiss(self, seconds: float) -> None:
        """A worker that has lost its driver would first finish a task that nobody waits for."""
        if self.worker is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.worker.wait(seconds)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.worker.pid, signal.SIGKILL)

    def _await_driver(self) -> Contact | None:
        """The driver's contact, for as long as one is there or on its way."""
        ask_at, misses, announced = time.monotonic() + _ASK_SECONDS, 0, False
        while (contact := read_contact(self.folder)) and not contact.address:
            if time.monotonic() > self.retire_at or misses >= _MOST_MISSES:
                return None
            if not announced:
                _say("gridmaser: waiting for the next driver")
                announced = True
            if time.monotonic() > ask_at:
                with contextlib.suppress(Outage):
                    ids = [contact.successor] * bool(contact.successor)
                    seen = batch_system(contact.system).sightings(ids or ["0"]).get(contact.successor)
                    misses = 0 if seen and seen.state != "ended" else misses + (_MOST_MISSES if seen else 1)
                ask_at = time.monotonic() + _ASK_SECONDS
            time.sleep(_LOOK_SECONDS)
        return contact

    def _can_reach(self, contact: Contact) -> bool:
        host, _, port = contact.address.rpartition("//")[2].rpartition(":")
        deadline = time.monotonic() + self.connect_seconds
        while read_contact(self.folder) == contact:
            try:
                socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
                return True
            except OSError as error:
                if time.monotonic() > deadline:
                    _say(
                        f"gridmaser: cannot reach the driver at {contact.address} ({error}). If it is still running, "
                        "name the network that the nodes share with `interface` in the cluster's file."
                    )
                    break
                time.sleep(1)
        return False

    def _serve(self, contact: Contact) -> None:
        words = [contact.address if word == DRIVER else word for word in self.words]
        if at := _option(words, "--name"):
            # The scheduler may still list this job's worker from before a requeue.
            words[at] += f"@{node_name()}@{uuid.uuid4().hex[:4]}"
        if at := _option(words, "--lifetime"):
            words[at] = f"{max(self.retire_at - time.monotonic(), 1):.0f}s"
        self.worker = subprocess.Popen([sys.executable, "-P", *words], process_group=0)
        while self.worker.poll() is None and read_contact(self.folder) in (contact, None):
            if time.monotonic() > self.retire_at:
                _say(logs.RETIRED)
                break
            time.sleep(_LOOK_SECONDS)
        self._dismiss(_LEAVE_SECONDS if time.monotonic() > self.retire_at else 0)

    def attend(self) -> None:
        served = None
        while (contact := self._await_driver()) and contact != served and time.monotonic() < self.retire_at:
            if self._can_reach(contact):
                self._serve(contact)
            served = contact
        if served is None:
            _say(
                f"gridmaser: no driver is to be found through {self.folder}; it has ended, or this node cannot see it."
            )
        _say(logs.FINISHED)


if __name__ == "__main__":
    attendant = _Attendant(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3:])
    signal.signal(signal.SIGTERM, attendant.stop)
    attendant.attend()
