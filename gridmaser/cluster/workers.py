"""A dask client's workers, checked as they join."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridmaser.errors import BadInput, GridmaserError, counted
from gridmaser.version import VERSION

_LOOK_SECONDS = 0.5
# Evaluated on workers that may have no gridmaser at all, so it cannot be one of our functions.
_PROBE = "(__import__('gridmaser').__version__, [p for p in {paths!r} if not __import__('os').path.exists(p)])"


@dataclass(frozen=True)
class Needs:
    """What the work asks of workers: `paths` to see and `memory` in bytes. `note` tells the user."""

    paths: list[str]
    memory: int
    logs: Path
    note: Callable[[str], None]


class Workers:
    """The workers of a client that someone else starts and stops."""

    def __init__(self, client: Any, needs: Needs) -> None:
        self.client, self.needs = client, needs
        self.connected: dict[str, str] = {}  # address → name
        self.threads = 0
        self._checked: set[str] = set()
        self._looked = 0.0

    def tend(self, tasks_left: int) -> None:
        """Call often. Raises when the workers cannot do the work."""
        if time.monotonic() - self._looked > (_LOOK_SECONDS if self.threads else 0):
            self.check()
            self.keep_alive(tasks_left)
            self._looked = time.monotonic()

    def check(self) -> None:
        """See who is connected, and make sure that newcomers have our version and see our paths."""
        try:
            if self.client.status != "running":
                raise OSError(self.client.status)
            workers = self.client.sync(self.client.scheduler.identity, n_workers=-1, callback_timeout=45)["workers"]
        except OSError as error:
            raise GridmaserError("The dask scheduler has gone away; run the same command to go on.") from error
        self.connected = {address: str(worker["name"]) for address, worker in workers.items()}
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        self._checked &= set(workers)
        if newcomers := [address for address in workers if address not in self._checked]:
            probe = _PROBE.format(paths=self.needs.paths)
            for address, answer in self.client.run(eval, probe, {}, workers=newcomers, on_error="return").items():
                self._judge(address, answer)

    def _judge(self, address: str, answer: Any) -> None:
        name = self.connected[address]
        if isinstance(answer, ImportError | AttributeError):
            cause = f"cannot import gridmaser ({answer}); install {VERSION} where it runs"
        elif isinstance(answer, Exception):
            return  # It is leaving.
        elif answer[0] != VERSION:
            cause = f"has gridmaser version {answer[0]}, and the driver has {VERSION}; give both one installation"
        elif answer[1]:
            cause = f"cannot see {answer[1][0]}; put the store on a file system that all nodes share"
        else:
            self._checked.add(address)
            return
        raise BadInput(f"Worker {name} {cause}.{self.log_hint(name)}")

    def keep_alive(self, tasks_left: int) -> None:
        """Start and replace workers, where that is ours to do."""

    def describe(self) -> str:
        return counted(len(self.connected), "worker") if self.connected else "waiting for workers"

    def log_hint(self, worker: str) -> str:
        return ""

    def blame(self, worker: str, task_seconds: float) -> str | None:
        """What a task that had run this long did to a worker that died, or None if it is innocent."""
        return f"the worker died while solving it, perhaps for lack of memory.{self.log_hint(worker)}".rstrip(".")
