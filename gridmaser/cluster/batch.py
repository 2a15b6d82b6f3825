"""Workers as SLURM or PBS jobs, around the scheduler of a dask-jobqueue cluster."""

import contextlib
import logging
import os
import shutil
import socket
import uuid
import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gridmaser.cluster.connections.contact import Contact
from gridmaser.cluster.connections.pool import Pool
from gridmaser.cluster.connections.tls import Credentials, new_credentials
from gridmaser.cluster.connections.tuning import scheduler_settings
from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.cluster.jobs.dispatcher import Dispatcher, Launcher
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.settings.config import BatchConfig, jobqueue_defaults
from gridmaser.cluster.settings.scripts import JobScript, check_path, jobqueue_options
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.errors import BadInput, warn

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster
    from distributed import Client


class BatchJobs(Launcher):
    def __init__(self, script: JobScript, keeps_standby: bool = False) -> None:
        self.script = script
        self.system = script.config.commands()
        self.rules = replace(
            script.config.rules, keeps_standby=keeps_standby, holds_dependants=self.system.holds_dependants
        )

    def submit(self, name: str, log: Path, request: Request) -> str:
        path = log.with_suffix(".sh")
        path.write_text(self.script.for_batch_job(name, log))
        return self.system.submit(path, log, request)

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        return self.system.sightings(ids)

    def find(self) -> dict[str, str]:
        return self.system.find()

    def cancel(self, ids: Collection[str]) -> None:
        self.system.cancel(ids)

    def abort_submission(self) -> None:
        self.system.abort_submission()


def _folder(configured: str | None, default: Path) -> Path:
    if configured:
        return Path(os.path.expandvars(os.path.expanduser(configured))).absolute()
    return default


def log_folder(config: BatchConfig, default: Path) -> Path:
    folder = _folder(config.options["log-directory"], default)
    check_path(folder)
    return folder


def _cluster(config: BatchConfig, keys: Credentials) -> "JobQueueCluster":
    from dask_jobqueue import PBSCluster, SLURMCluster

    given = config.options["scheduler-options"]
    options: dict[str, str | int] = {**config.scheduler_host, "port": int(given.get("port", 0))}
    options["dashboard_address"] = "127.0.0.1:" + given.get("dashboard-address", "8787").rpartition(":")[2]
    if given.get("dashboard", "").lower() in ("false", "no", "off"):
        options["dashboard"] = False
    if config.system == "slurm":
        cluster_class = SLURMCluster
    else:
        cluster_class = PBSCluster
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        try:
            return cluster_class(
                config_name="gridmaser",
                security=keys.security(),
                scheduler_options=options,
                silence_logs=logging.CRITICAL,
                **jobqueue_options(config),
            )
        except (RuntimeError, ValueError, OSError) as error:
            raise BadInput(f"The scheduler cannot listen on {config.scheduler_host}: {error}") from error


def warn_of_settings(config: BatchConfig, task_bytes: int) -> None:
    from dask.utils import format_bytes

    messages = []
    memory = config.memory // config.options["cores"]
    if memory < task_bytes:
        messages.append(f"A task may need {format_bytes(task_bytes)}, and a job has {format_bytes(memory)} a core.")
    if config.nodes_per_job > 1:
        messages.append(
            f"Each job asks for {config.nodes_per_job} nodes, and runs workers on one. Ask for one and raise "
            "--workers, or use --cluster allocation in a job of your own."
        )
    if config.options["driver-queue"]:
        messages.append("driver-queue has no effect: the driver no longer has a job of its own.")
    for message in messages:
        warn(message)


def begin_roster(roster: Roster, config: BatchConfig, default_logs: Path) -> Credentials:
    """Name a new sweep, and make its folders and its key."""
    roster.system = config.system
    roster.clusters = config.clusters
    roster.sweep = uuid.uuid4().hex[:6]
    roster.logs = str(log_folder(config, default_logs))
    roster.keys = str(_folder(config.options["shared-temp-directory"], default_logs) / f".tls-{uuid.uuid4().hex[:8]}")
    for folder in (Path(roster.logs), Path(roster.keys).parent):
        folder.mkdir(parents=True, exist_ok=True)
    # The store has one owner, so keys beside it are those of a run that was killed.
    for stale in default_logs.glob(".tls-*"):
        shutil.rmtree(stale, ignore_errors=True)
    return new_credentials(Path(roster.keys))


@contextlib.contextmanager
def scheduler(needs: Needs, config: BatchConfig, keys: Credentials, term: int = 1) -> Iterator["Client"]:
    """A scheduler in this process, which the sweep's jobs can find."""
    import dask
    from distributed import Client

    with contextlib.ExitStack() as stack:
        stack.enter_context(scheduler_settings())
        stack.enter_context(dask.config.set({"jobqueue.gridmaser": jobqueue_defaults(config.system)}))
        cluster = stack.enter_context(_cluster(config, keys))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        address = config.options["scheduler-options"].get("contact-address", cluster.scheduler_address)
        Contact(term, address).publish(keys.folder)
        port = cluster.scheduler.http_server.port
        needs.note(
            f"Scheduler {cluster.scheduler_address}; dashboard http://127.0.0.1:{port} on {socket.gethostname()}"
        )
        needs.note(f"Worker logs are in {needs.roster.logs}")
        try:
            yield client
        finally:
            with contextlib.suppress(OSError):
                Contact(term).publish(keys.folder)


@contextlib.contextmanager
def batch_workers(needs: Needs, config: BatchConfig, count: int | None) -> Iterator[Workers]:
    """`count` worker processes, in as many jobs as that takes; by default one job."""
    warn_of_settings(config, needs.memory)
    with contextlib.ExitStack() as stack:
        stack.callback(remove_keys, needs.roster)
        keys = begin_roster(needs.roster, config, needs.logs)
        client = stack.enter_context(scheduler(needs, config, keys))
        launcher = BatchJobs(JobScript(config, keys, needs.module))
        dispatcher = Dispatcher(launcher, needs.roster, needs.note, needs.save_roster)
        stack.callback(dispatcher.cancel_all, needs.stop)
        yield Pool(client, needs, dispatcher, count or config.options["processes"])


def remove_keys(roster: Roster) -> None:
    """Without this folder, a job that is left over finds no driver and ends."""
    if Path(roster.keys).name.startswith(".tls-"):
        shutil.rmtree(roster.keys, ignore_errors=True)
