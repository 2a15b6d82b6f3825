"""Feeding tasks to a dask client and recording what comes back."""

import contextlib
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass

import numpy as np
from distributed import Future, KilledWorker

from gridmaser.cluster.workers import Workers
from gridmaser.errors import GridmaserError
from gridmaser.store.ledger import Ledger
from gridmaser.store.schema import Status
from gridmaser.sweep.graph import Task
from gridmaser.sweep.progress import Progress
from gridmaser.sweep.worker import Order, Report, Run, carry_out, report_of, start_marker

_MOST_STRIKES = 3
_FLUSH_SECONDS = 0.5


@dataclass
class _Attempt:
    """A task, the future that it starts from, its own futures, and how often it has killed its worker."""

    task: Task
    previous: Future | None = None
    strikes: int = 0
    name: str = ""
    result: Future | None = None
    report: Future | None = None


class Driver:
    """Keeps a few tasks a worker in flight, so that its memory does not grow with the sweep.

    A task is submitted when the one it starts from has ended, and goes on without a guess if that failed.
    """

    def __init__(self, run: Run, roots: Iterator[Task], workers: Workers, ledger: Ledger, progress: Progress) -> None:
        self.run, self.roots, self.workers, self.ledger, self.progress = run, roots, workers, ledger, progress
        self.ready: deque[_Attempt] = deque()
        self.flying: dict[str, _Attempt] = {}
        self.landed: queue.SimpleQueue[str] = queue.SimpleQueue()
        self.submitted = 0

    def drive(self, keep_going: Callable[[], bool]) -> None:
        flushed = time.monotonic()
        try:
            while self.progress.tasks_left and keep_going():
                self.workers.tend(self.progress.tasks_left)
                self.progress.workers = self.workers.describe()
                self._fill()
                self._collect()
                if time.monotonic() - flushed > _FLUSH_SECONDS:
                    self.ledger.flush()
                    flushed = time.monotonic()
        finally:
            with contextlib.suppress(Exception):
                self.workers.client.cancel([attempt.result for attempt in self.flying.values()])
            self.ledger.flush()

    def _fill(self) -> None:
        while len(self.flying) < 2 * self.workers.threads + 1:
            if self.ready:
                self._submit(self.ready.popleft())
            elif root := next(self.roots, None):
                self._submit(_Attempt(root))
            else:
                return

    def _submit(self, attempt: _Attempt) -> None:
        task, client = attempt.task, self.workers.client
        self.submitted += 1
        name = attempt.name = str(self.submitted)
        others = [depth for depth in range(task.span.start, task.span.stop) if depth not in task.depths]
        done = (
            np.flatnonzero(self.ledger.store.read("status", (*task.chain, task.theta)) == Status.DONE) if others else ()
        )
        held = tuple(depth for depth in others if depth in done)
        order = Order(name, task.chain, task.theta, task.span, task.depths, held, bool(task.followers))
        token = self.run.token
        attempt.report = attempt.result = client.submit(
            carry_out, self.run, order, attempt.previous, key=(f"solve-{token}", self.submitted)
        )
        if order.hands_on:
            attempt.report = client.submit(
                report_of, attempt.result, key=(f"report-{token}", self.submitted), priority=10
            )
        self.flying[name] = attempt
        attempt.report.add_done_callback(lambda _: self.landed.put(name))

    def _collect(self) -> None:
        """Wait briefly for a task to end, and deal with all that have."""
        with contextlib.suppress(queue.Empty):
            name = self.landed.get(timeout=0.1)
            while True:
                self._land(self.flying.pop(name))
                name = self.landed.get_nowait()

    def _land(self, attempt: _Attempt) -> None:
        assert attempt.report is not None
        try:
            value = attempt.report.result(timeout=10)
        except KilledWorker as death:
            self._judge(attempt, death)
        except (CancelledError, TimeoutError):
            # The result went down with its worker, or the scheduler is gone.
            self.workers.check()
            self.ready.append(_Attempt(attempt.task, strikes=attempt.strikes))
        except Exception as error:
            self.workers.check()
            if isinstance(error, GridmaserError | OSError):
                raise
            self._fail(attempt, f"the task raised {error!r}")
        else:
            self._record(attempt.task, value if isinstance(value, Report) else value.report, attempt.result)

    def _judge(self, attempt: _Attempt, death: KilledWorker) -> None:
        """Try again, unless this task keeps killing its worker."""
        marker, worker = start_marker(self.run, attempt.name), str(death.last_worker.name)
        cause = self.workers.blame(worker, time.time() - marker.stat().st_mtime) if marker.exists() else None
        marker.unlink(missing_ok=True)
        strikes = attempt.strikes + bool(cause)
        if strikes >= _MOST_STRIKES:
            self._fail(attempt, f"{strikes} times, {cause}")
        else:
            self.ready.append(_Attempt(attempt.task, strikes=strikes))

    def _fail(self, attempt: _Attempt, reason: str) -> None:
        self._record(attempt.task, Report(dict.fromkeys(attempt.task.depths, reason)), None)

    def _record(self, task: Task, report: Report, result: Future | None) -> None:
        for depth, outcome in report.outcomes.items():
            self.ledger.record(task.chain, task.theta, depth, outcome)
        failed, progress = (sum(isinstance(outcome, str) for outcome in report.outcomes.values()), self.progress)
        progress.points += len(report.outcomes) - len(task.depths)
        progress.failed += failed
        progress.copied += report.copied
        progress.solved += len(report.outcomes) - failed - report.copied
        progress.seconds_done += task.seconds
        progress.tasks_left -= 1
        self.ready.extend(_Attempt(follower, result) for follower in task.followers)
