"""Worker jobs that this process starts, watches and ends: a `Fleet` with a clock, a launcher and a scheduler.

dask-jobqueue's own scaling neither replaces lost jobs nor notices one that dies before it connects.
"""

import contextlib
import math
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from gridmaser.cluster.fleet import Command, Fleet, Rules
from gridmaser.cluster.lifecycle import Sighting, State
from gridmaser.cluster.logs import trace_of
from gridmaser.cluster.retrying import Outage
from gridmaser.cluster.workers import Needs, Workers
from gridmaser.errors import GridmaserError, counted

if TYPE_CHECKING:
    from distributed import Client

# A busy worker still sends a heartbeat every few seconds, since the solver releases the interpreter.
FROZEN_SECONDS = 75.0
_HASTY_CLOSE_SECONDS = 1.0


class Launcher(ABC):
    """Runs jobs, whose workers retire `lifetime` seconds after they start. Its methods may raise Outage."""

    rules = Rules()
    lifetime = math.inf

    @abstractmethod
    def submit(self, name: str, log: Path, avoid: Collection[str]) -> str:
        """Start or queue a job, and return its id. Raises BadInput if it is rejected."""

    @abstractmethod
    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        """By id, without the jobs that are unknown."""

    @abstractmethod
    def cancel(self, ids: Collection[str]) -> None: ...

    def find(self, names: Collection[str]) -> dict[str, str]:
        """The ids of those jobs that exist, by name."""
        return {}

    def abort_submission(self) -> None:  # noqa: B027 - only a batch system can hang
        """Make a `submit` that another thread waits for fail."""


class Pool(Workers):
    """Up to `wanted` workers. Commands run in a thread, so that a slow batch system holds up no task."""

    shares_network_with_scheduler = True

    def __init__(self, client: "Client", needs: Needs, launcher: Launcher, wanted: int, logs: Path) -> None:
        super().__init__(client, needs)
        self.launcher, self.wanted, self.logs = launcher, wanted, logs
        self.fleet = Fleet(f"worker-{uuid.uuid4().hex[:6]}", launcher.rules, needs.note)
        self.hands_over = False
        self._answer: Future[Callable[[float], None]] | None = None
        self._silence: dict[
            str, tuple[float, float]
        ] = {}  # address → its last heartbeat, and seconds without a new one
        self._listened = time.monotonic()
        self._faults: dict[str, str | None] = {}  # name of a dropped job → what its task may have caused

    def _log(self, job: str) -> Path:
        return self.logs / f"{job}.log"

    def _job_and_node(self, address: str) -> tuple[str, str]:
        job, _, rest = str(self.connected[address]["name"]).partition("@")
        return job, rest.partition("@")[0]

    def label(self, address: str) -> str:
        job, node = self._job_and_node(address)
        return f"Worker {job}" + f" on {node}" * bool(node)

    def tend(self, tasks_left: int) -> None:
        super().tend(tasks_left)
        self._steer(min(self.wanted, tasks_left))

    def look(self) -> None:
        super().look()
        now = time.monotonic()
        self.fleet.count_workers(Counter(self._job_and_node(address)[0] for address in self.usable), now)
        # If this process was itself stopped, it heard nobody.
        step, self._listened = min(now - self._listened, 0.1 * FROZEN_SECONDS), now
        heard, self._silence = self._silence, {}
        for address in self.usable:
            beat, seconds = heard.get(address, (None, 0.0))
            latest = self.connected[address]["last_seen"]
            self._silence[address] = latest, seconds + step if latest == beat else 0.0
            if self._silence[address][1] > FROZEN_SECONDS:
                self.drop(address, f"has not answered for {FROZEN_SECONDS:.0f} s")
                self._faults[self._job_and_node(address)[0]] = "its worker stopped answering"

    def _judge(self, address: str, fault: str | None) -> None:
        super()._judge(address, fault)
        if fault is None:
            self.fleet.vouch()

    def drop(self, address: str, cause: str, unfit: bool = False) -> None:
        """End the worker's job, and move its tasks at once."""
        if address not in self.usable:
            return
        job, node = self._job_and_node(address)
        fault = f"{self.label(address)} {cause}. It is dropped. Its log is {self._log(job)}"
        self.fleet.drop(job, node, fault, time.monotonic(), unfit)
        self._faults[job] = None
        for other in [other for other in self.usable if self._job_and_node(other)[0] == job]:
            self.dropped[other] = cause
            with contextlib.suppress(OSError):
                self.client.sync(self.client.scheduler.unregister, address=other, stimulus_id=f"drop-{other}")

    @property
    def allowed(self) -> None:
        return None

    def _steer(self, workers: int) -> None:
        if self._answer is not None and self._answer.done():
            answer, self._answer = self._answer, None
            answer.result()(time.monotonic())
        if command := self.fleet.next_command(workers, time.monotonic()):
            self._answer = Future()
            threading.Thread(target=self._run, args=(command, self._answer), daemon=True).start()
        roster = self.needs.roster
        roster.jobs = {
            job.name: job.id for job in self.fleet.jobs.values() if job.state not in (State.NEW, State.ENDED)
        }
        roster.has_worked, roster.bad_nodes = self.fleet.has_worked, sorted(self.fleet.bad_nodes)

    def _run(self, command: Command, answer: Future[Callable[[float], None]]) -> None:
        """In its own thread. The answer is what the driver's thread must tell the fleet."""
        try:
            answer.set_result(self._ask(command))
        except GridmaserError as error:
            answer.set_result(partial(self.fleet.failed, error))
        except OSError as error:
            answer.set_result(partial(self.fleet.failed, Outage(f"{error.filename}: {error.strerror}.")))
        except BaseException as error:
            answer.set_exception(error)

    def _ask(self, command: Command) -> Callable[[float], None]:
        jobs, launcher, fleet = command.jobs, self.launcher, self.fleet
        if command.verb == "submit":
            name = jobs[0].name
            return partial(fleet.found, {name: launcher.submit(name, self._log(name), jobs[0].avoids)})
        if command.verb == "find":
            return partial(fleet.found, launcher.find([job.name for job in jobs]))
        if command.verb == "cancel":
            launcher.cancel([job.id for job in jobs])
            return fleet.cancelled
        seen = launcher.sightings([job.id for job in jobs])
        begun = [job for job in jobs if job.id not in seen or seen[job.id].state != "waiting"]
        return partial(fleet.polled, seen, {job.name: trace_of(self._log(job.name)) for job in begun})

    def describe(self) -> str:
        return ", ".join([counted(len(self.usable), "worker"), *self.fleet.describe()])

    def blame(self, worker: str, task_seconds: float) -> str | None:
        job = worker.partition("@")[0]
        if job in self._faults:
            return self._faults[job]
        if task_seconds > 0.8 * self.launcher.lifetime:
            return "it outlasted its worker's time limit; raise the walltime"
        if trace_of(self._log(job)).stopped_from_outside:
            return None
        return f"{super().blame(worker, task_seconds)}. Its log is {self._log(job)}"

    def keep_for_successor(self) -> None:
        self.hands_over = True

    def close(self) -> None:
        """Cancel every job, patiently unless the user wants to stop. A successor inherits what is left."""
        began = time.monotonic()
        hurry_at = began + _HASTY_CLOSE_SECONDS if self.hands_over or self.needs.stop.is_set() else math.inf
        if not self.hands_over:
            self.fleet.disband(began)
        while (self.fleet.has_strays or self._answer) and (now := time.monotonic()) < hurry_at:
            if now - began > _HASTY_CLOSE_SECONDS / 2:
                self.launcher.abort_submission()
            if self.needs.stop.is_set() or now - began > self.fleet.rules.patience:
                hurry_at = min(hurry_at, now + _HASTY_CLOSE_SECONDS)
            with contextlib.suppress(GridmaserError):
                self._steer(len(self.fleet.live()) * self.fleet.rules.processes)
            time.sleep(0.01)
        self.launcher.abort_submission()
        if self.fleet.has_strays and not self.hands_over:
            self.needs.note("Some jobs could not be cancelled. Each ends by itself as soon as it finds no driver.")
