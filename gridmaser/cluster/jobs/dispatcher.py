"""A `Fleet` with a clock, and a launcher that carries its commands out.

Commands run in a thread, so that a slow batch system holds up no task.
"""

import contextlib
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from concurrent.futures import Future
from functools import partial
from pathlib import Path

from gridmaser.cluster.jobs.fleet import Command, Fleet, Rules
from gridmaser.cluster.jobs.logs import trace_of
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.stopping import StopRequest
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.retrying import Outage
from gridmaser.errors import GridmaserError

_HASTY_CLOSE_SECONDS = 1.0
# What the fleet must be told, given the time.
Answer = Callable[[float], None]


class Launcher(ABC):
    """Runs jobs. Its methods may raise Outage."""

    rules = Rules()

    @abstractmethod
    def submit(self, name: str, log: Path, request: Request) -> str:
        """Start or queue a job, and return its id. Raises BadInput if it is rejected."""

    @abstractmethod
    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        """By id, without the jobs that are unknown."""

    @abstractmethod
    def cancel(self, ids: Collection[str]) -> None: ...

    def find(self) -> dict[str, str]:
        """The ids of the jobs that exist, by name."""
        return {}

    def abort_submission(self) -> None:  # noqa: B027 - only a batch system can hang
        """Make a `submit` that another thread waits for fail."""


class Dispatcher:
    """`save_roster` is called before each command, so that no job is unknown to the next driver.

    It returns False if this driver has been replaced, and the jobs are then another's to command.
    """

    def __init__(
        self,
        launcher: Launcher,
        roster: Roster,
        note: Callable[[str], None],
        save_roster: Callable[[], bool] = lambda: True,
        term: int = 0,
        own: str = "",
    ) -> None:
        self.launcher = launcher
        self.roster = roster
        self.save_roster = save_roster
        self.fleet = Fleet(roster, launcher.rules, note, time.monotonic(), term, own)
        self.is_replaced = False
        self.asked_at = 0.0
        self._answer: Future[Answer] | None = None

    @property
    def is_busy(self) -> bool:
        return self._answer is not None

    def steer(self, workers: int) -> None:
        """Call often, with the number of workers that are wanted."""
        if self._answer is not None and self._answer.done():
            answer = self._answer
            self._answer = None
            if answer.exception():
                # So that the fleet can still be used to clean up.
                self.fleet.failed(Outage(f"{answer.exception()!r}."), time.monotonic())
            answer.result()(time.monotonic())
        command = self.fleet.next_command(workers, time.monotonic())
        self.fleet.update_roster()
        if command is None:
            return
        if not self.save_roster():
            self.is_replaced = True
            return
        self._answer = Future()
        self.asked_at = time.monotonic()
        threading.Thread(target=self._run, args=(command, self._answer), daemon=True).start()

    def steer_until(self, is_done: Callable[[], bool], workers: int, seconds: float = math.inf) -> None:
        deadline = time.monotonic() + seconds
        self.steer(workers)
        while not is_done() and not self.is_replaced and time.monotonic() < deadline:
            if self.is_busy:
                time.sleep(0.01)
            else:
                time.sleep(0.1)
            self.steer(workers)

    def _run(self, command: Command, answer: Future[Answer]) -> None:
        """In its own thread."""
        try:
            answer.set_result(self._ask(command))
        except GridmaserError as error:
            answer.set_result(partial(self.fleet.failed, error))
        except OSError as error:
            answer.set_result(partial(self.fleet.failed, Outage(f"{error.filename}: {error.strerror}.")))
        except BaseException as error:
            answer.set_exception(error)

    def _ask(self, command: Command) -> Answer:
        if command.verb == "submit":
            (job,) = command.jobs
            return partial(self.fleet.submitted, self.launcher.submit(job.name, self.roster.log(job.name), job.request))
        if command.verb == "find":
            return partial(self.fleet.found, self.launcher.find())
        ids = [job.id for job in command.jobs]
        if command.verb == "cancel":
            self.launcher.cancel(ids)
            return self.fleet.cancelled
        seen = self.launcher.sightings(ids)
        others = [job for job in command.jobs if job.name != self.fleet.own]
        begun = [job for job in others if job.id not in seen or seen[job.id].state in ("running", "ended")]
        return partial(self.fleet.polled, seen, {job.name: trace_of(self.roster.log(job.name)) for job in begun})

    def cancel_all(self, hurry: StopRequest, patience: float = math.inf) -> None:
        """Keep trying through an outage, unless the user is in a `hurry`."""
        began = time.monotonic()
        give_up_at = began + min(patience, self.fleet.rules.patience) + _HASTY_CLOSE_SECONDS
        self.fleet.disband(began)
        while (self.fleet.has_strays or self.is_busy) and not self.is_replaced and time.monotonic() < give_up_at:
            if time.monotonic() - began > _HASTY_CLOSE_SECONDS / 2:
                self.launcher.abort_submission()
            if hurry.is_set():
                give_up_at = min(give_up_at, time.monotonic() + _HASTY_CLOSE_SECONDS)
            with contextlib.suppress(GridmaserError):
                self.steer(0)
            time.sleep(0.01)
        self.launcher.abort_submission()
        if self.fleet.has_strays and not self.is_replaced:
            self.fleet.note("Some jobs could not be cancelled. Each ends by itself as soon as it starts.")
