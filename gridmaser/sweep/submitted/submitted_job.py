"""A job of a submitted sweep: it runs workers, and takes its turn as the driver when there is none."""

import contextlib
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from gridmaser.cluster.attendant import LOOK_SECONDS, Attendant, log
from gridmaser.cluster.connections.contact import read_contact
from gridmaser.cluster.systems.lookup import SHORT_WAIT_SECONDS, batch_system, surrounding_system
from gridmaser.cluster.systems.messages import Request
from gridmaser.cluster.systems.retrying import Outage
from gridmaser.errors import GridmaserError
from gridmaser.files import wait_until
from gridmaser.store.ownership import BEAT_SECONDS, Owner, Replaced, current_owner, owner_of_term, succeeding
from gridmaser.sweep.driving.record import DriverRecord
from gridmaser.sweep.progress import Observer
from gridmaser.sweep.submitted.election import Candidate, Decision
from gridmaser.sweep.submitted.settings import SweepSettings
from gridmaser.version import code_digest

_MOST_NODES_WITHOUT_STORE = 3
# Gives an observer that writes to the drivers' log at this path.
OpenLog = Callable[[Path], AbstractContextManager[Observer]]


class _View:
    """The driver as this job's attendant sees it."""

    def __init__(self, attendant: Attendant, system: str, own_id: str) -> None:
        self.attendant = attendant
        self.system = batch_system(system, SHORT_WAIT_SECONDS)
        self.own_id = own_id

    def seconds_stranded(self, driver: Owner) -> float:
        if self.attendant.contact.term != driver.term:
            return 0.0
        return max(time.monotonic() - self.attendant.stranded_since, 0.0)

    def _connection_error(self, driver: Owner) -> OSError | None:
        contact = self.attendant.contact
        if contact.term != driver.term or not contact.address:
            return None
        return contact.connection_error()

    def has_died(self, driver: Owner) -> bool:
        if not isinstance(self._connection_error(driver), ConnectionRefusedError):
            return False
        # A firewall refuses too, but not a connection that it has allowed before.
        return self.attendant.has_reached_driver or self._job_is_running(driver) is False

    def is_unreachable(self, driver: Owner) -> bool:
        return self._connection_error(driver) is not None

    def is_cut_off(self, driver: Owner) -> bool:
        if not self.is_unreachable(driver):
            return False
        is_running = self._job_is_running(driver)
        if is_running is None:
            return False
        # This job reaches the batch system. If it never reached a driver that runs, its settings are at fault.
        return self.attendant.has_reached_driver or not is_running

    def _job_is_running(self, driver: Owner) -> bool | None:
        """None if the batch system does not answer. If this job is the driver's own, it has been requeued."""
        try:
            listed = self.system.sightings({driver.job, self.own_id} - {""})
        except Outage:
            return None
        if self.own_id and not listed:
            return None
        seen = listed.get(driver.job)
        return seen is not None and seen.state == "running" and driver.job != self.own_id


def _record_of_sweep(attendant: Attendant, store: Path) -> DriverRecord | None:
    """None if the store has gone on without this job's sweep, which is then logged."""

    def own_record() -> DriverRecord | None:
        record = DriverRecord.of(store)
        return record if record and Path(record.roster.keys) == attendant.folder else None

    # A sweep that has ended has no keys.
    attendant.await_sight(lambda: bool(own_record()) or not attendant.folder.is_dir(), store, attendant.folder)
    record = own_record()
    if record is None or record.state == "ended":
        log(f"gridmaser: this job's sweep of {store} has ended.")
        return None
    return record


def _sees(attendant: Attendant, store: Path) -> bool:
    if attendant.await_sight((store / "zarr.json").is_file, store):
        return True
    log(
        f"gridmaser: this node cannot see the store {store}; put it on a file system that all nodes share, "
        "unless it was moved or removed."
    )
    return False


def _queue_elsewhere(attendant: Attendant, settings: SweepSettings) -> None:
    """All of a sweep's jobs may land on one node without the store, and leave no driver to replace them."""
    from gridmaser.cluster.batch import BatchJobs

    contact = read_contact(attendant.folder)
    if contact is None or (contact.address and contact.connection_error() is None):
        return
    with contextlib.suppress(OSError, GridmaserError):
        # Only the first job on each such node goes on.
        (attendant.folder / f"no-store-on-{attendant.node}").touch(exist_ok=False)
        nodes = frozenset(path.name.removeprefix("no-store-on-") for path in attendant.folder.glob("no-store-on-*"))
        if len(nodes) <= _MOST_NODES_WITHOUT_STORE:
            name = f"{attendant.job_name}-{len(nodes)}"
            launcher = BatchJobs(settings.script(attendant.folder))
            job = launcher.submit(name, Path(settings.logs, f"{name}.log"), Request(avoid=nodes))
            log(f"gridmaser: job {job} tries another node.")


def take_part(attendant: Attendant, open_log: OpenLog) -> None:
    # Now, so that a job that started before an upgrade does not pass for the new version when it comes to drive.
    code_digest()
    if not attendant.await_sight(lambda: SweepSettings.are_in(attendant.folder), attendant.folder):
        attendant.sweep_is_over = True
        return
    settings = SweepSettings.read(attendant.folder)
    store = Path(settings.store)
    if not _sees(attendant, store):
        _queue_elsewhere(attendant, settings)
        return
    record = _record_of_sweep(attendant, store)
    if record is None:
        return
    system = surrounding_system()
    own_id = record.roster.jobs.get(attendant.job_name, "")
    if system and not own_id:
        own_id = system.own_job
    candidate = Candidate(_View(attendant, settings.config.system, own_id))
    driver = Owner(0)
    while attendant.step(is_in_doubt=True):
        try:
            earlier, driver = driver, current_owner(store)
            now = time.monotonic()
            decision = candidate.decide(driver, now, attendant.limit.working_seconds, attendant.retire_at - now)
            if decision is Decision.WAIT and driver.term == earlier.term and driver.beat > earlier.beat:
                driver = _rest_while_all_is_well(attendant, store, driver)
        except OSError:
            decision = Decision.WAIT if _sees(attendant, store) else Decision.END_JOB
        if decision is Decision.END_JOB:
            return
        if decision is Decision.CLAIM and _try_to_drive(attendant, settings, driver, own_id, open_log):
            return
        time.sleep(LOOK_SECONDS)


def _rest_while_all_is_well(attendant: Attendant, store: Path, driver: Owner) -> Owner:
    """Spare the file system while this job's workers run and their driver's heart beats. Gives the last beat."""

    def is_disturbed() -> bool:
        return not (attendant.step() and attendant.has_workers and attendant.contact.term == driver.term)

    while not driver.has_left and not wait_until(is_disturbed, 2 * BEAT_SECONDS, LOOK_SECONDS):
        earlier, driver = driver, owner_of_term(store, driver.term)
        if driver == earlier:
            break
    return driver


def _try_to_drive(
    attendant: Attendant, settings: SweepSettings, earlier: Owner, own_id: str, open_log: OpenLog
) -> bool:
    """Whether this job should end now. One that lost the election, or was replaced later, goes on as a worker."""
    store = Path(settings.store)
    with succeeding(store, earlier, own_id) as token:
        if token is None:
            return False
        record = _record_of_sweep(attendant, store)
        if record is None:
            return True
        log(f"gridmaser: this job drives the sweep now, and tells of that in {record.log}")
        record.roster.jobs[attendant.job_name] = own_id
        attendant.stop_workers()
        attendant.room = settings.room
        # Only now, to spare the other jobs the memory of the solver and of dask's scheduler.
        from gridmaser.sweep.submitted.turn import Turn

        # dask-jobqueue has just replaced one of the handlers.
        attendant.stop_on_signals()
        try:
            with open_log(Path(record.log)) as observer:
                Turn(attendant, settings, record, observer, earlier.term + 1, token).take()
        except Replaced as replaced:
            log(f"gridmaser: {replaced}")
            attendant.room = None
            return False
    return True
