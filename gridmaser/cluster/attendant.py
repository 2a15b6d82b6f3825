"""What a worker job runs: dask's workers for each driver in turn, until the sweep or the job's time is over.

python -m gridmaser.cluster.attendant FOLDER CONNECT_SECONDS [OPTIONS] -m distributed.cli.dask_worker DRIVER ...
"""

import argparse
import contextlib
import faulthandler
import math
import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from dask.utils import parse_timedelta

from gridmaser.cluster.connections.contact import Contact, read_contact
from gridmaser.cluster.jobs import logs
from gridmaser.cluster.settings.driver_room import Room
from gridmaser.cluster.stopping import StopRequest
from gridmaser.cluster.systems.lookup import surrounding_system
from gridmaser.cluster.systems.time_limit import TimeLimit
from gridmaser.files import look_again, wait_until

DRIVER = "DRIVER"
LOOK_SECONDS = 0.5
# Workers end with their driver, so while they run the shared file system is seldom asked about it.
_CONTENT_SECONDS = 30.0
# For so long, a network file system may hide a new file or folder from a node.
_STALE_SECONDS = 40.0
# Workers that share their cores with the driver give way to it.
_NICENESS = 5
_MOST_LEAVING_SECONDS = 15


class Stopped(Exception):
    """The job was told to stop while it waited for a file, so the wait has shown nothing."""


def log(text: str) -> None:
    """At once, since the driver reads this log from another host."""
    with contextlib.suppress(OSError):
        os.write(sys.stderr.fileno(), f"{text}\n".encode(errors="replace"))
        os.fsync(sys.stderr.fileno())


def _take_option(words: list[str], name: str) -> str | None:
    """Remove an option from a command, and return its last value."""
    value = None
    while name in words:
        place = words.index(name)
        value = words[place + 1]
        del words[place : place + 2]
    return value


class Attendant:
    """Call `step` often. A job is *stranded* when it cannot work for the present driver any more."""

    def __init__(self, arguments: list[str]) -> None:
        parser = argparse.ArgumentParser()
        parser.add_argument("folder", type=Path)
        parser.add_argument("connect_seconds", type=float)
        parser.add_argument("--walltime", type=float, default=math.inf)
        parser.add_argument("--beside-driver", action="store_true")
        command_begins = arguments.index("-m")
        options = parser.parse_args(arguments[:command_begins])
        self.folder: Path = options.folder
        self.connect_seconds: float = options.connect_seconds
        self.gives_way: bool = options.beside_driver
        self.words = arguments[command_begins:]
        self.name = _take_option(self.words, "--name") or ""
        # dask would hand a retiring worker's task on with no trace, so workers are retired from here.
        lifetime = _take_option(self.words, "--lifetime")
        if lifetime:
            self.users_lifetime = float(parse_timedelta(lifetime))
        else:
            self.users_lifetime = math.inf
        self.limit = TimeLimit(options.walltime, time.monotonic())
        system = surrounding_system()
        if system and options.walltime < math.inf:
            self.limit.follow(system)
        self.stop = StopRequest()
        self.room: Room | None = None  # what is left for workers, while this job drives
        self.contact = Contact()
        self.contact_since = 0.0
        self.has_reached_driver = False
        self.stranded_since = math.inf
        self.sweep_is_over = False
        self._workers: subprocess.Popen[bytes] | None = None
        self._workers_name = ""
        self._looked_at = -math.inf

    @property
    def job_name(self) -> str:
        return self.name.partition("@")[0]

    @property
    def node(self) -> str:
        return self.name.partition("@")[2]

    @property
    def retire_at(self) -> float:
        if self.room:
            return min(self.limit.step_down_at, self.limit.began + self.users_lifetime + self.limit.margin / 2)
        return min(self.limit.retire_at, self.limit.began + self.users_lifetime)

    @property
    def is_stranded(self) -> bool:
        return self.stranded_since < math.inf

    def stop_on_signals(self) -> None:
        def stop(*_: object) -> None:
            if not self.stop.is_set():
                self.stop.set()
                # The standby waits for this job to end. Should it hang, the log shows where.
                faulthandler.dump_traceback_later(_MOST_LEAVING_SECONDS, exit=True)
                log(logs.STOPPED)

        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, stop)

    @property
    def has_workers(self) -> bool:
        return self._workers is not None and self._workers.poll() is None

    def await_sight(self, is_seen: Callable[[], bool], *paths: Path) -> bool:
        """Do not believe at once that something is missing from these `paths`. False if it stays so."""

        def is_settled() -> bool:
            for folder in {folder for path in paths for folder in (path, *path.parents[:2])}:
                look_again(folder)
            return is_seen() or self.stop.is_set()

        was_seen = wait_until(is_settled, _STALE_SECONDS, pause=1)
        if self.stop.is_set():
            raise Stopped
        return was_seen

    def step(self, is_in_doubt: bool = False) -> bool:
        """Start or stop the workers as drivers come and go. False once the job should end."""
        now = time.monotonic()
        if self.stop.is_set() or now > self.retire_at:
            return False
        contact: Contact | None = self.contact
        if now - self._looked_at >= (_CONTENT_SECONDS if self.has_workers and not is_in_doubt else LOOK_SECONDS):
            self._looked_at = now
            with contextlib.suppress(OSError, ValueError):
                contact = read_contact(self.folder)
        if contact is None:
            self.sweep_is_over = True
            return False
        if contact != self.contact:
            self.stop_workers()
            self.contact = contact
            self.contact_since = time.monotonic()
            self.has_reached_driver = False
            self.stranded_since = math.inf
        if self._workers and self._workers.poll() is not None:
            self.stop_workers()
            self.stranded_since = time.monotonic()
        elif contact.address and not self.has_reached_driver and not self.is_stranded:
            self._connect()
        return True

    def _connect(self) -> None:
        error = self.contact.connection_error()
        if error is None:
            self.has_reached_driver = True
            self._start_workers()
        elif time.monotonic() - self.contact_since > self.connect_seconds:
            log(
                f"gridmaser: cannot reach the driver at {self.contact.address} ({error}). If it is still running, "
                "name the network that the nodes share with `interface` in the cluster's file."
            )
            self.stranded_since = time.monotonic()

    def _start_workers(self) -> None:
        words = [self.contact.address if word == DRIVER else word for word in self.words]
        # The scheduler may still list this job's workers from before a requeue.
        self._workers_name = f"{self.name}@{uuid.uuid4().hex[:4]}"
        words += ["--name", self._workers_name]
        if self.room:
            # dask takes the last of an option that is given twice, so a limit of the user's own still holds.
            words[words.index("--memory-limit") + 1] = str(self.room.memory_each)
            words += ["--nworkers", str(self.room.workers)]
        log(f"{logs.WORKERS_STARTED} {self._workers_name}")
        self._workers = subprocess.Popen([sys.executable, "-P", *words], process_group=0)
        if self.room or self.gives_way:
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PGRP, self._workers.pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)

    def stop_workers(self) -> None:
        """At once: a worker would first finish a task that nobody waits for."""
        if self._workers is None:
            return
        was_killed = (self._workers.poll() or 0) < 0
        if not was_killed or self.stop.is_set():
            lifetime = min(self.limit.working_seconds, self.users_lifetime)
            log(logs.stop_line(self._workers_name, time.time(), lifetime))
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._workers.pid, signal.SIGKILL)
        self._workers = None

    def finish(self) -> None:
        if time.monotonic() > self.retire_at:
            log(logs.RETIRED)
        self.stop_workers()
        if self.sweep_is_over and self.contact == Contact():
            log(f"gridmaser: no sweep is to be found through {self.folder}; it has ended, or this node cannot see it.")
        log(logs.FINISHED)


if __name__ == "__main__":
    attendant = Attendant(sys.argv[1:])
    attendant.stop_on_signals()
    with contextlib.suppress(Stopped):
        attendant.await_sight(attendant.folder.is_dir, attendant.folder)
    while attendant.step() and not attendant.is_stranded:
        time.sleep(LOOK_SECONDS)
    attendant.finish()
