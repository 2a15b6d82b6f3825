"""One job's turn as the driver of a submitted sweep. However it ends, it leaves the next driver nothing to undo."""

import contextlib
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

# Here, since its import sets a signal handler, which the thread that first submits a job may not do.
import dask_jobqueue  # noqa: F401

from gridmaser.cluster.attendant import Attendant, log
from gridmaser.cluster.batch import BatchJobs, remove_keys, scheduler
from gridmaser.cluster.connections.pool import Pool
from gridmaser.cluster.connections.tls import Credentials
from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.cluster.jobs.dispatcher import Dispatcher
from gridmaser.cluster.jobs.logs import log_tail
from gridmaser.errors import BadInput, DiskFull, GridmaserError, counted
from gridmaser.store.ownership import Replaced
from gridmaser.store.store import Store
from gridmaser.sweep.driving.record import MOST_FRUITLESS_DRIVERS, DriverRecord, cancel_marker
from gridmaser.sweep.driving.tries import forget_tries
from gridmaser.sweep.progress import Observer, Progress
from gridmaser.sweep.running import Term, drive, naming_a_full_disk
from gridmaser.sweep.submitted.settings import SweepSettings

_STANDBY_SECONDS = 5.0
_CANCEL_SECONDS = 60.0


class _Hopeless(GridmaserError):
    """No other driver would fare better."""


class Turn:
    def __init__(
        self,
        attendant: Attendant,
        settings: SweepSettings,
        record: DriverRecord,
        observer: Observer,
        term: int,
        token: str,
    ) -> None:
        self.attendant = attendant
        self.settings = settings
        self.record = record
        self.observer = observer
        self.term = term
        self.store = Path(settings.store)
        self.began = time.monotonic()
        self.previous_job = record.job
        record.begin_term(attendant.job_name, token)
        self.launcher = BatchJobs(settings.script(attendant.folder), keeps_standby=True)
        self.jobs = Dispatcher(self.launcher, record.roster, observer.note, record.save_roster, term, record.job)

    def take(self) -> None:
        record = self.record
        self.observer.note(f"Job {record.roster.jobs[record.job]} on {record.host} drives now.")
        try:
            with naming_a_full_disk(self.store):
                progress = self._drive()
        except Replaced as replaced:
            self.observer.note(str(replaced))
            raise
        except Exception as error:
            self._meet(error)
            return
        self.observer.note(f"Solved {counted(progress.solved, 'point')}.")
        if not progress.tasks_left:
            self._finish_sweep()
        elif cancel_marker(self.store).exists():
            self._end_sweep("it was cancelled")
        else:
            self._step_down(self._why_leaving())

    def _meet(self, error: Exception) -> None:
        """Any error may be this node's alone, but for the few that every driver would meet."""
        if isinstance(error, _Hopeless) or self._store_is_full(error):
            self._end_sweep(f"it failed: {error}")
            return
        if not isinstance(error, GridmaserError):
            traceback.print_exc()
        fault = str(error) if isinstance(error, GridmaserError) else repr(error)
        # A node that has never driven well is avoided from now on.
        is_unfit = bool(self.record.fruitless_drivers)
        fault = f"The driver on {self.attendant.node} failed: {fault}"
        log(f"gridmaser: {fault}")
        self.jobs.fleet.drop(self.record.job, self.attendant.node, fault, time.monotonic(), is_unfit)
        self._step_down("it failed")

    def _store_is_full(self, error: Exception) -> bool:
        """A node's own scratch disk may be full too."""
        path = str(getattr(error.__cause__, "filename", None) or self.store)
        return isinstance(error, DiskFull) and path.startswith((str(self.store), str(self.store.resolve())))

    def _drive(self) -> Progress:
        record = self.record
        if record.fruitless_drivers > MOST_FRUITLESS_DRIVERS:
            cause = record.roster.last_fault if record.roster.false_starts else ""
            raise _Hopeless(
                f"{MOST_FRUITLESS_DRIVERS} drivers in a row solved no point, so no more jobs are queued. "
                + (cause or f"A task may need a longer walltime or more memory. {self._previous_log()}")
            )
        record.save("running", "starting")
        # First of all, so that the sweep outlives whatever happens to this job next.
        self._queue_standby()
        term = Term(may_go_on=self._may_go_on)
        store = Store(self.store, writable=True)
        try:
            store.job.chains()
        except BadInput as error:
            raise _Hopeless(str(error)) from error
        return drive(store, self.settings.reuse, self._workers, self.observer, record, self.attendant.stop, term)

    def _previous_log(self) -> str:
        return log_tail(self.record.roster.log(self.previous_job))

    def _queue_standby(self) -> None:
        fleet = self.jobs.fleet
        workers = min(self.settings.workers, self.record.tasks_left)
        self.jobs.steer_until(
            lambda: fleet.outlives_its_running_jobs or bool(fleet.submitting.cause), workers, _STANDBY_SECONDS
        )

    @contextlib.contextmanager
    def _workers(self, needs: Needs) -> Iterator[Workers]:
        with scheduler(needs, self.settings.config, Credentials(self.attendant.folder), self.term) as client:
            pool = Pool(client, needs, self.jobs, self.settings.workers)
            pool.deadline = lambda: self.attendant.retire_at
            try:
                yield pool
            finally:
                self.attendant.stop_workers()

    @property
    def _has_lost_its_workers(self) -> bool:
        return self.attendant.is_stranded and self.attendant.contact.term == self.term

    def _may_go_on(self) -> bool:
        self.jobs.fleet.own_ends_at = self.attendant.retire_at
        return self.attendant.step() and not self._has_lost_its_workers and not self.jobs.fleet.own_fault

    def _why_leaving(self) -> str:
        if self.attendant.stop.is_set():
            return "its job was stopped"
        if self.jobs.fleet.own_fault or self._has_lost_its_workers:
            return "its own workers failed"
        if time.monotonic() - self.began < self.attendant.limit.working_seconds / 2:
            # It took over too late for its lack of results to mean anything.
            self.record.fruitless_drivers = max(self.record.fruitless_drivers - 1, 0)
        return "its time limit came"

    def _step_down(self, why: str) -> None:
        self.observer.note(f"This driver steps down: {why}.")
        # One last try, whatever became of the earlier ones.
        self.jobs.fleet.submitting.succeed()
        self._queue_standby()
        self.record.save("queued", why)

    def _cancel_jobs(self) -> None:
        """Those that cannot be cancelled end by themselves once the keys are gone."""
        if not self.launcher.system.missing_programs:
            self.jobs.cancel_all(self.attendant.stop, _CANCEL_SECONDS)
        if not self.record.save_roster():
            raise Replaced(self.store)
        remove_keys(self.record.roster)
        forget_tries(self.store)

    def _end_sweep(self, why: str) -> None:
        self.observer.note(f"The sweep ends, because {why}")
        self.record.save("ended", why)
        self._cancel_jobs()

    def _finish_sweep(self) -> None:
        self._cancel_jobs()
        self.record.remove()
        self.observer.note(f"The sweep is finished; gridmaser status {self.store} shows the result.")
