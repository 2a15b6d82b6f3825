"""A dask client's workers, checked as they join. No one of them can make the driver wait."""

import contextlib
import ipaddress
import math
import queue
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, cast

from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.stopping import StopRequest
from gridmaser.errors import BadInput, GridmaserError, counted
from gridmaser.version import VERSION, code_digest

if TYPE_CHECKING:
    from distributed import Client

_LOOK_SECONDS = 0.3
_LOOK_SECONDS_PER_WORKER = 0.02
_SCHEDULER_TRIES = 3
_PROBE_SECONDS = 2.0
_CONNECT_SECONDS = 5.0
# Evaluated on workers that may have no gridmaser at all, so it cannot be one of our functions.
_PROBE = """(
    __import__('gridmaser').__version__,
    getattr(__import__('gridmaser').version, 'code_digest', str)(),
    [path for path in {paths!r} if not __import__('os').path.exists(path)],
)"""


class WorkerInfo(TypedDict):
    """The part that is used of what dask's scheduler says of a worker."""

    name: str
    host: str
    nthreads: int
    last_seen: float


@dataclass(frozen=True)
class Blame:
    """How much an interrupted try counts against its task, from 0 to 1, and why.

    It `is_shared` if all the tasks of a job were killed for what one of them did.
    """

    weight: float = 0.0
    cause: str = ""
    is_shared: bool = False


@dataclass(frozen=True)
class Needs:
    """What a sweep of so many `points` asks of workers: `paths` to see, a `module` to import and `memory` in bytes.

    `note` tells the user, and `stop` is set when the user wants to stop. Batch jobs are entered in the `roster`,
    and `save_roster` is as for a Dispatcher.
    """

    paths: list[str]
    module: str
    memory: int
    logs: Path
    note: Callable[[str], None]
    stop: StopRequest = field(default_factory=StopRequest)
    roster: Roster = field(default_factory=Roster)
    save_roster: Callable[[], bool] = lambda: True
    points: int = 0


class Workers:
    """The workers of a client that someone else starts and stops. Those that are dropped only get no more tasks."""

    shares_network_with_scheduler = False

    def __init__(self, client: "Client", needs: Needs) -> None:
        self.client = client
        self.needs = needs
        self.connected: dict[str, WorkerInfo] = {}  # by address
        self.dropped: dict[str, str] = {}  # address → why
        self._probed: set[str] = set()
        self._verdicts: queue.SimpleQueue[tuple[str, str | None]] = queue.SimpleQueue()
        self._looked = 0.0
        # When the driver must stop, in `time.monotonic()`, if it runs in a job.
        self.deadline: Callable[[], float] = lambda: math.inf

    @property
    def usable(self) -> list[str]:
        return [address for address in self.connected if address not in self.dropped]

    @property
    def threads(self) -> int:
        return sum(self.connected[address]["nthreads"] for address in self.usable)

    @property
    def allowed(self) -> list[str] | None:
        """The workers to which tasks are restricted, if they must be."""
        if len(self.usable) < len(self.connected):
            return self.usable
        return None

    def tend(self, tasks_left: int) -> None:
        """Call often. Raises when the workers cannot do the work."""
        if self.connected:
            pause = max(_LOOK_SECONDS, _LOOK_SECONDS_PER_WORKER * len(self.connected))
        else:
            pause = 0
        if time.monotonic() - self._looked > pause:
            self.look()
            self._looked = time.monotonic()
        while not self._verdicts.empty():
            self._judge(*self._verdicts.get())

    def look(self) -> None:
        """See who is connected, and have newcomers checked."""
        self.connected = self._ask_scheduler()
        for address in self.connected.keys() - self._probed:
            threading.Thread(target=self._probe, args=(address,), daemon=True).start()
        self._probed = set(self.connected)

    def _ask_scheduler(self) -> dict[str, WorkerInfo]:
        # More than once, since time also runs out while this process is stopped.
        for _ in range(_SCHEDULER_TRIES):
            with contextlib.suppress(OSError):
                if self.client.status == "running":
                    identity = self.client.sync(self.client.scheduler.identity, n_workers=-1, callback_timeout=20)
                    return cast(dict[str, WorkerInfo], identity["workers"])
        raise GridmaserError("The dask scheduler has gone away; run the same command to go on.")

    def _probe(self, address: str) -> None:
        answered = threading.Event()
        threading.Thread(target=self._try_connecting, args=(address, answered), daemon=True).start()
        try:
            probe = _PROBE.format(paths=self.needs.paths)
            answer = self.client.run(eval, probe, {}, workers=[address], on_error="return")[address]
        except Exception:
            return  # The client is closing.
        finally:
            answered.set()
        if isinstance(answer, ImportError | AttributeError):
            self._verdicts.put((address, f"cannot import gridmaser ({answer}); install {VERSION} where it runs"))
        elif not isinstance(answer, Exception):  # Otherwise it is leaving.
            self._verdicts.put((address, _fault(*answer)))

    def _try_connecting(self, address: str, answered: threading.Event) -> None:
        """Name a worker whose address the driver cannot reach."""
        host, _, port = address.rpartition("//")[2].rpartition(":")
        for _ in range(2):
            if answered.wait(_PROBE_SECONDS) or not self.shares_network_with_scheduler:
                return
            with (
                contextlib.suppress(OSError),
                socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS),
            ):
                return
        if not answered.wait(_PROBE_SECONDS):
            if is_loopback(host):
                why = ", which is what its host name resolves to; correct its /etc/hosts, or"
            else:
                why = ";"
            cure = "name the network that the nodes share with `interface` in the cluster's file"
            self._verdicts.put((address, f"cannot be reached at {host}{why} {cure}"))

    def _judge(self, address: str, fault: str | None) -> None:
        if fault is not None:
            self.drop(address, fault, unfit=True)

    def label(self, address: str) -> str:
        worker = self.connected[address]
        return f"Worker {worker['name']} on {worker['host']}"

    def drop(self, address: str, cause: str, unfit: bool = False) -> None:
        """Give a worker no more tasks. An `unfit` one could do none at all."""
        if address not in self.usable:
            return
        fault = f"{self.label(address)} {cause}."
        if len(self.usable) > 1:
            self.dropped[address] = cause
            self.needs.note(f"{fault} It gets no more tasks.")
        elif unfit:
            raise BadInput(fault)

    def describe(self) -> str:
        if self.usable:
            return counted(len(self.usable), "worker")
        return "waiting for workers"

    def blame(self, worker: str, started: float, worker_age: float) -> Blame:
        """Judge a task that the worker of this name `started` at that time, by its own clock, and never finished."""
        return Blame(1, "the worker died while solving it, perhaps for lack of memory")


def _fault(version: str, digest: str, unseen_paths: list[str]) -> str | None:
    """Why a worker that gave this answer to the probe can do no task."""
    if version != VERSION:
        return f"has gridmaser version {version}, and the driver has {VERSION}; give both one installation"
    if digest != code_digest():
        return (
            f"has other code than the driver (digest {digest}, not {code_digest()}), though both are version "
            f"{VERSION}; give both one installation, and restart whichever ran before it changed"
        )
    if unseen_paths:
        return f"cannot see {unseen_paths[0]}; put the store on a file system that all nodes share"
    return None


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False
