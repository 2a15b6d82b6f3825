"""Feeding tasks to a dask client and recording what comes back."""

import contextlib
import errno
import os
import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from distributed import Future, KilledWorker

from gridmaser.cluster.connections.workers import Workers
from gridmaser.errors import GridmaserError
from gridmaser.files import look_again
from gridmaser.store.format.schema import Outcome
from gridmaser.store.ledger import Ledger
from gridmaser.store.writing import scratch_files
from gridmaser.sweep.driving import tries as notes
from gridmaser.sweep.driving.tries import MOST_TRIES, Point
from gridmaser.sweep.orders import Order, Report, Run
from gridmaser.sweep.planning.graph import Task
from gridmaser.sweep.progress import Progress
from gridmaser.sweep.worker import carry_out

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TASKS_A_THREAD = 3
# A task tells of its progress this often, unless all of them together would pass so many reports a second.
_QUIET_SECONDS = 2.0
_MOST_REPORTS_A_SECOND = 50
# What ended a worker reaches its log a moment after the scheduler has lost it.
_LOG_DELAY_SECONDS = 1.0
_LOST_REPORT_SECONDS = 30.0
# Submitting many tasks costs hardly more than submitting one.
_BATCH_SECONDS_PER_THREAD = 1e-3
_MOST_BATCH_SECONDS = 0.1


@dataclass
class _Attempt:
    """A task, the order whose guesses it starts from, its unfinished tries, and how often it troubled a worker.

    `points_solved` are those that its worker has solved and not yet written.
    """

    task: Task
    after: str | None = None
    tries: int = 0
    troubles: int = 0
    name: str = ""
    future: Future | None = None
    is_compiling: bool = False
    is_suspect: bool = False
    is_cut: bool = False
    points_solved: int = 0


class Driver:
    """Keeps a few tasks a worker in flight, so that its memory does not grow with the sweep.

    A task is submitted when the one it starts from has ended, and goes on without a guess if that failed.
    dask knows of no dependency, so it never runs a finished task again.
    """

    def __init__(self, run: Run, roots: Iterator[Task], workers: Workers, ledger: Ledger, progress: Progress) -> None:
        self.run = run
        self.roots = roots
        self.workers = workers
        self.ledger = ledger
        self.progress = progress
        self.ready: deque[_Attempt] = deque()
        self.in_flight: dict[str, _Attempt] = {}
        self.reports: queue.SimpleQueue[Report] = queue.SimpleQueue()
        self.interrupted: deque[tuple[float, _Attempt]] = deque()  # with the time at which to judge each
        self.suspects: deque[_Attempt] = deque()  # on their last try, which they take one at a time
        self.tried_before: set[Path] = set()  # by earlier drivers
        self.unreported: dict[str, float] = {}
        self.followers_left: Counter[str] = Counter()
        self.submitted = 0
        self.work: Callable[[Order, Run], None] = carry_out

    def drive(self, keep_going: Callable[[], bool]) -> None:
        folder = notes.tries_folder(Path(self.run.store))
        folder.mkdir(exist_ok=True)
        self.tried_before = set(folder.iterdir())
        client = self.workers.client
        client.subscribe_topic(self.run.topic, lambda event: self.reports.put(event[1]))
        try:
            with self.ledger.flushing() as check_ledger:
                while self.progress.tasks_left and keep_going():
                    self.workers.tend(self.progress.tasks_left)
                    self.progress.workers = self._activity()
                    self.progress.has_workers = bool(self.workers.threads)
                    self._fill()
                    self._collect()
                    self._check_futures()
                    check_ledger()
        finally:
            with contextlib.suppress(Exception):
                for attempt in self.in_flight.values():
                    attempt.future = None
                client.unsubscribe_topic(self.run.topic)

    def _activity(self) -> str:
        if any(attempt.is_compiling for attempt in self.in_flight.values()):
            return f"{self.workers.describe()}, compiling the solver (this happens once)"
        return self.workers.describe()

    def _fill(self) -> None:
        batch: list[_Attempt] = []
        threads = self.workers.threads
        if threads and self.suspects and not any(attempt.is_suspect for attempt in self.in_flight.values()):
            batch.append(self.suspects.popleft())
        while threads and len(self.in_flight) + len(batch) < _TASKS_A_THREAD * threads:
            if self.ready:
                attempt = self.ready.popleft()
            else:
                root = next(self.roots, None)
                if root is None:
                    break
                attempt = _Attempt(root)
            if self.tried_before and self._tries_file(attempt) in self.tried_before:
                self.tried_before.remove(self._tries_file(attempt))
                self._judge(attempt)
            else:
                batch.append(attempt)
        self._submit(batch)

    def _submit(self, batch: list[_Attempt], priority: int = 0) -> None:
        if not batch:
            return
        threads = self.workers.threads
        orders = [self._order(attempt, threads) for attempt in batch]
        keys = [(f"solve-{self.run.token}", int(order.name)) for order in orders]
        futures = self.workers.client.map(
            self.work, orders, key=keys, workers=self.workers.allowed, priority=priority, run=self.run
        )
        for attempt, future in zip(batch, futures, strict=True):
            attempt.future = future
            self.in_flight[attempt.name] = attempt

    def _order(self, attempt: _Attempt, threads: int) -> Order:
        task = attempt.task
        self.submitted += 1
        attempt.name = str(self.submitted)
        return Order(
            name=attempt.name,
            shard=task.shard,
            wanted=task.wanted.copy(),
            held=task.held.copy(),
            is_backward=task.is_backward,
            after=attempt.after,
            hands_on=bool(task.followers),
            tries=attempt.tries,
            is_cut=attempt.is_cut,
            quiet_seconds=max(_QUIET_SECONDS, threads / _MOST_REPORTS_A_SECOND),
        )

    def _tries_file(self, attempt: _Attempt) -> Path:
        return notes.tries_file(Path(self.run.store), attempt.task.shard)

    def _collect(self) -> None:
        """Wait briefly for a report, and deal with all that have come."""
        with contextlib.suppress(queue.Empty):
            report = self.reports.get(timeout=0.1)
            time.sleep(min(_BATCH_SECONDS_PER_THREAD * self.workers.threads, _MOST_BATCH_SECONDS))
            while True:
                self._handle_report(report)
                report = self.reports.get_nowait()

    def _take(self, name: str) -> _Attempt:
        """Dropping its future makes dask forget the task."""
        attempt = self.in_flight.pop(name)
        attempt.future = None
        attempt.is_compiling = False
        self._note_progress(attempt, 0)
        self.unreported.pop(name, None)
        return attempt

    def _take_from_lost_worker(self, name: str) -> _Attempt:
        """Without its scratch files, a worker that only seemed lost cannot write over what the next one does."""
        attempt = self._take(name)
        for path in scratch_files(self.run.folder, name, self.ledger.store.layout.rays(attempt.task.shard.chain)):
            with contextlib.suppress(OSError):
                path.unlink()
        return attempt

    def _note_progress(self, attempt: _Attempt, points: int) -> None:
        change = points - attempt.points_solved
        attempt.points_solved = points
        if change:
            self.progress.add_unwritten(change, attempt.task.seconds * change / attempt.task.points)

    def _handle_report(self, report: Report) -> None:
        if report["order"] not in self.in_flight:
            return
        if "is_compiling" in report:
            self.in_flight[report["order"]].is_compiling = report["is_compiling"]
            return
        if "points_solved" in report:
            self._note_progress(self.in_flight[report["order"]], report["points_solved"])
            return
        if report.get("was_interrupted"):
            self._judge_soon(self._take_from_lost_worker(report["order"]))
            return
        attempt = self._take(report["order"])
        code = report.get("errno")
        if "trouble" not in report:
            outcomes = {(theta, depth): outcome for (theta, depth), outcome in report["outcomes"]}
            if self._record(attempt, outcomes, report["copied"]):
                self._judge(attempt)
        elif code and code in NO_SPACE:
            raise OSError(code, os.strerror(code))
        else:
            self._retry_elsewhere(attempt, report["worker"], report["trouble"], report.get("is_unfit", False))

    def _retry_elsewhere(self, attempt: _Attempt, worker: str, trouble: str, is_unfit: bool) -> None:
        self.workers.look()
        if worker in self.workers.usable:
            if not is_unfit:
                attempt.troubles += 1
            if attempt.troubles >= MOST_TRIES:
                raise GridmaserError(f"A task failed {attempt.troubles} times; the last time, {trouble}.")
            self.workers.drop(worker, f"failed a task: {trouble}", is_unfit)
        self.ready.append(attempt)

    def _check_futures(self) -> None:
        """Deal with the tasks that ended without a report."""
        now = time.monotonic()
        ended = [
            name for name, attempt in self.in_flight.items() if attempt.future and attempt.future.status != "pending"
        ]
        # A report comes before its task's end, but by another way.
        if self.reports.empty():
            for name in ended:
                future = self.in_flight[name].future
                assert future is not None
                if future.status == "error":
                    self._examine(self._take_from_lost_worker(name), future.exception())
                elif future.status == "cancelled" or now - self.unreported.setdefault(name, now) > _LOST_REPORT_SECONDS:
                    self.workers.look()
                    self.ready.append(self._take_from_lost_worker(name))
        while self.interrupted and self.interrupted[0][0] < now:
            self._judge(self.interrupted.popleft()[1])

    def _examine(self, attempt: _Attempt, error: BaseException) -> None:
        if isinstance(error, KilledWorker):
            self._judge_soon(attempt)
        elif isinstance(error, ImportError) and attempt.troubles < 10 * MOST_TRIES:
            # The check of that worker is on its way.
            attempt.troubles += 1
            self._judge_soon(attempt)
        elif not attempt.is_cut:
            attempt.is_cut = True
            self.ready.append(attempt)
        else:
            points = attempt.task.shard.points_of(attempt.task.wanted)
            self._record(attempt, dict.fromkeys(points, f"the task raised {error!r}"), 0)

    def _judge_soon(self, attempt: _Attempt) -> None:
        self.interrupted.append((time.monotonic() + _LOG_DELAY_SECONDS, attempt))

    def _judge(self, attempt: _Attempt) -> None:
        """Go on with a task: cut it if it killed or outlasted a worker, and fail a point that keeps doing so."""
        tries = self._weighed_tries(attempt)
        attempt.tries = len(tries)
        attempt.is_cut = attempt.is_cut or notes.needs_cutting(tries)
        wanted = set(attempt.task.shard.points_of(attempt.task.wanted))
        weights = {point: weight for point, weight in notes.weights_of_points(tries).items() if point in wanted}
        failed = {point: notes.reason_for_failing(tries, point) for point in weights if weights[point] >= MOST_TRIES}
        if failed and not self._record(attempt, dict(failed), 0):
            return
        is_last_try = any(MOST_TRIES - 1 <= weight < MOST_TRIES for weight in weights.values())
        attempt.is_suspect = is_last_try and tries[-1].is_shared
        if attempt.is_suspect:
            self.suspects.append(attempt)
        elif tries:
            # Ahead of all that wait, so that it has as much of the next worker's time as can be.
            self._submit([attempt], priority=1)
        else:
            self.ready.append(attempt)

    def _weighed_tries(self, attempt: _Attempt) -> list[notes.Try]:
        """The earlier ones are judged again too, since a batch system may tell late why it killed a job."""
        path = self._tries_file(attempt)
        look_again(path.parent)
        tries = notes.read_tries(path)
        for one in tries:
            blame = self.workers.blame(one.worker, one.started, one.worker_age)
            if blame.weight > one.weight or blame.is_shared:
                one.weight = blame.weight
                one.cause = blame.cause
                one.is_shared = blame.is_shared
        if tries:
            with contextlib.suppress(OSError):
                notes.write_tries(path, tries)
        return tries

    def _record(self, attempt: _Attempt, outcomes: dict[Point, Outcome], copied: int) -> bool:
        """Enter the outcomes of a task's points, and return whether it has more to solve."""
        task = attempt.task
        shard = task.shard
        progress = self.progress
        points = task.points
        for (theta, depth), outcome in outcomes.items():
            self.ledger.record(shard.chain, theta, depth, outcome)
            place = theta - shard.angles.start, depth - shard.depths.start
            task.wanted[place] = False
            task.held[place] = not isinstance(outcome, str)
        failed = sum(isinstance(outcome, str) for outcome in outcomes.values())
        # Points that were marked done and turned out to be lost come on top.
        progress.points += len(outcomes) - (points - task.points)
        progress.failed += failed
        progress.copied += copied
        progress.solved += len(outcomes) - failed - copied
        seconds_left = task.seconds * task.points / points
        progress.add_work(task.seconds - seconds_left)
        task.seconds = seconds_left
        if not task.points:
            self._finish(attempt)
        return bool(task.points)

    def _finish(self, attempt: _Attempt) -> None:
        task = attempt.task
        self.progress.tasks_left -= 1
        self.ready.extend(_Attempt(follower, attempt.name) for follower in task.followers)
        if task.followers:
            self.followers_left[attempt.name] = len(task.followers)
        if attempt.after:
            self.followers_left[attempt.after] -= 1
            if not self.followers_left[attempt.after]:
                del self.followers_left[attempt.after]
                with contextlib.suppress(OSError):
                    self.run.guess_file(attempt.after).unlink()
