"""Workers whose jobs this process starts, watches and ends.

dask-jobqueue's own scaling neither replaces lost jobs nor notices one that dies before it connects.
"""

import contextlib
import time
from collections import Counter
from typing import TYPE_CHECKING

from gridmaser.cluster.connections.workers import Blame, Needs, Workers
from gridmaser.cluster.jobs.dispatcher import Dispatcher
from gridmaser.cluster.jobs.logs import ending_of
from gridmaser.cluster.jobs.waiting import describe
from gridmaser.errors import counted

if TYPE_CHECKING:
    from distributed import Client

# A busy worker still sends a heartbeat every few seconds, since the solver releases the interpreter.
FROZEN_SECONDS = 75.0
# A task that is cut off after this share of a job's time has had a fair try. A shorter one counts in proportion.
_FAIR_SHARE = 0.6


class Pool(Workers):
    """Up to `wanted` workers."""

    shares_network_with_scheduler = True

    def __init__(self, client: "Client", needs: Needs, dispatcher: Dispatcher, wanted: int) -> None:
        super().__init__(client, needs)
        self.dispatcher = dispatcher
        self.fleet = dispatcher.fleet
        self.wanted = wanted
        # By address: its last heartbeat, and the seconds without a new one.
        self._silence: dict[str, tuple[float, float]] = {}
        self._listened = time.monotonic()
        self._dropped_jobs: dict[str, Blame] = {}  # by name: what its tasks may have caused

    def _job_and_node(self, address: str) -> tuple[str, str]:
        job, _, rest = str(self.connected[address]["name"]).partition("@")
        return job, rest.partition("@")[0]

    def label(self, address: str) -> str:
        job, node = self._job_and_node(address)
        if node:
            return f"Worker {job} on {node}"
        return f"Worker {job}"

    def tend(self, tasks_left: int) -> None:
        super().tend(tasks_left)
        self.dispatcher.steer(min(self.wanted, tasks_left))

    def look(self) -> None:
        super().look()
        now = time.monotonic()
        self.fleet.count_workers(Counter(self._job_and_node(address)[0] for address in self.usable), now)
        # If this process was itself stopped, it heard nobody.
        step = min(now - self._listened, 0.1 * FROZEN_SECONDS)
        self._listened = now
        heard = self._silence
        self._silence = {}
        for address in self.usable:
            beat, seconds = heard.get(address, (None, 0.0))
            latest = self.connected[address]["last_seen"]
            if latest == beat:
                seconds += step
            else:
                seconds = 0.0
            self._silence[address] = latest, seconds
            if seconds > FROZEN_SECONDS:
                self.drop(address, f"has not answered for {FROZEN_SECONDS:.0f} s")
                self._dropped_jobs[self._job_and_node(address)[0]] = Blame(1, "its worker stopped answering")

    def _judge(self, address: str, fault: str | None) -> None:
        super()._judge(address, fault)
        if fault is None:
            self.fleet.worker_passed()

    def drop(self, address: str, cause: str, unfit: bool = False) -> None:
        """End the worker's job, and move its tasks at once."""
        if address not in self.usable:
            return
        job, node = self._job_and_node(address)
        fault = f"{self.label(address)} {cause}. It is dropped. Its log is {self.dispatcher.roster.log(job)}"
        self.fleet.drop(job, node, fault, time.monotonic(), unfit)
        self._dropped_jobs[job] = Blame()
        for other in [other for other in self.usable if self._job_and_node(other)[0] == job]:
            self.dropped[other] = cause
            with contextlib.suppress(OSError):
                self.client.sync(self.client.scheduler.unregister, address=other, stimulus_id=f"drop-{other}")

    @property
    def allowed(self) -> None:
        return None

    def describe(self) -> str:
        return ", ".join([counted(len(self.usable), "worker"), *describe(self.fleet)])

    def blame(self, worker: str, started: float, worker_age: float) -> Blame:
        job = worker.partition("@")[0]
        if job in self._dropped_jobs:
            return self._dropped_jobs[job]
        log = self.dispatcher.roster.log(job)
        ending = ending_of(log, worker)
        if ending.job_over_memory:
            cause = f"its job was killed for using too much memory; raise `memory`. Its log is {log}"
            return Blame(1, cause, is_shared=True)
        if ending.stopped_at is not None:
            seconds = max(ending.stopped_at - started, 0)
            # No task can have the time that a job takes to start its workers.
            if ending.had_whole_job:
                lifetime = worker_age + seconds
            else:
                lifetime = ending.lifetime
            share = seconds / max(lifetime, 1)
            return Blame(min(share / _FAIR_SHARE, 1), "it outlasted its worker's time limit; raise the walltime")
        if ending.stopped_from_outside:
            return Blame()
        if ending.process_over_memory:
            return Blame(1, f"its worker was killed for using too much memory; raise `memory`. Its log is {log}")
        return Blame(1, f"{super().blame(worker, started, worker_age).cause}. Its log is {log}")
