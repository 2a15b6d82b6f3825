"""Workers as SLURM or PBS jobs, around the scheduler of a dask-jobqueue cluster."""

import contextlib
import logging
import os
import shutil
import socket
import time
import uuid
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from gridmaser.cluster.config import BatchConfig, jobqueue_defaults
from gridmaser.cluster.contact import Contact
from gridmaser.cluster.lifecycle import Sighting
from gridmaser.cluster.pool import Launcher, Pool
from gridmaser.cluster.scripts import check_path, jobqueue_options, time_to_retire, worker_script
from gridmaser.cluster.tls import Credentials, new_credentials
from gridmaser.cluster.tuning import scheduler_settings
from gridmaser.cluster.workers import Needs, Roster, Workers
from gridmaser.errors import BadInput, GridmaserWarning


class _BatchJobs(Launcher):
    def __init__(self, config: BatchConfig, keys: Credentials, module: str) -> None:
        self.config, self.keys, self.module, self.system = config, keys, module, config.commands()
        self.rules, self.lifetime = config.rules, time_to_retire(config.walltime)

    def submit(self, name: str, log: Path, avoid: Collection[str]) -> str:
        script = log.with_suffix(".sh")
        script.write_text(worker_script(self.config, name, log, self.keys, self.module))
        return self.system.submit(script, log, avoid)

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        return self.system.sightings(ids)

    def find(self, names: Collection[str]) -> dict[str, str]:
        return {script.stem: job for script, job in self.system.find([Path(f"{name}.sh") for name in names]).items()}

    def cancel(self, ids: Collection[str]) -> None:
        self.system.cancel(ids)

    def abort_submission(self) -> None:
        self.system.abort_submission()


def _folder(configured: str | None, default: Path) -> Path:
    return Path(os.path.expandvars(os.path.expanduser(configured))).absolute() if configured else default


def log_folder(config: BatchConfig, default: Path) -> Path:
    check_path(folder := _folder(config.options["log-directory"], default))
    return folder


def _cluster(config: BatchConfig, keys: Credentials) -> Any:
    from dask_jobqueue import PBSCluster, SLURMCluster

    given = config.options["scheduler-options"]
    options: dict[str, Any] = config.scheduler_host | {"port": int(given.get("port", 0))}
    options["dashboard_address"] = "127.0.0.1:" + given.get("dashboard-address", "8787").rpartition(":")[2]
    if given.get("dashboard", "").lower() in ("false", "no", "off"):
        options["dashboard"] = False
    cluster_class = SLURMCluster if config.system == "slurm" else PBSCluster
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


@contextlib.contextmanager
def batch_workers(needs: Needs, config: BatchConfig, count: int | None) -> Iterator[Workers]:
    """`count` worker processes, in as many jobs as that takes; by default one job."""
    import dask
    from dask.utils import format_bytes, parse_bytes
    from distributed import Client

    options = config.options
    if (memory := parse_bytes(options["memory"]) // options["cores"]) < needs.memory:
        message = f"A task may need {format_bytes(needs.memory)}, and a job has {format_bytes(memory)} a core."
        warnings.warn(message, GridmaserWarning, stacklevel=2)
    logs, roster = log_folder(config, needs.logs), needs.roster
    logs.mkdir(parents=True, exist_ok=True)
    earlier, takes_over = dict(roster.jobs) if roster.system == config.system else {}, roster.handed_over
    if not takes_over:
        remove_keys(roster)
        roster.keys = str(_folder(options["shared-temp-directory"], needs.logs) / f".tls-{uuid.uuid4().hex[:8]}")
        Path(roster.keys).parent.mkdir(parents=True, exist_ok=True)
        # The store has one owner, so keys beside it are those of a run that was killed.
        for stale in needs.logs.glob(".tls-*"):
            shutil.rmtree(stale, ignore_errors=True)
    roster.system, roster.clusters, roster.logs, roster.handed_over = config.system, config.clusters, str(logs), False
    with contextlib.ExitStack() as stack:
        stack.enter_context(scheduler_settings())
        stack.callback(lambda: None if roster.handed_over else remove_keys(roster))
        keys = new_credentials(Path(roster.keys))
        stack.enter_context(dask.config.set({"jobqueue.gridmaser": jobqueue_defaults(config.system)}))
        cluster = stack.enter_context(_cluster(config, keys))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        pool = Pool(client, needs, _BatchJobs(config, keys, needs.module), count or options["processes"], logs)
        if takes_over:
            pool.fleet.has_worked, pool.fleet.bad_nodes = roster.has_worked, set(roster.bad_nodes)
        for name, job in earlier.items():
            pool.fleet.inherit(name, job, time.monotonic(), wanted=takes_over)
        stack.callback(pool.close)
        address = options["scheduler-options"].get("contact-address", cluster.scheduler_address)
        Contact(address, uuid.uuid4().hex).publish(keys.folder)
        port = cluster.scheduler.http_server.port
        needs.note(
            f"Scheduler {cluster.scheduler_address}; dashboard http://127.0.0.1:{port} on {socket.gethostname()}"
        )
        needs.note(f"Worker logs are in {logs}")
        yield pool
        if pool.hands_over:
            Contact(system=config.system).publish(keys.folder)
            roster.handed_over = True


def remove_keys(roster: Roster) -> None:
    """Without this folder, a job that is left over finds no driver and ends."""
    if Path(roster.keys).name.startswith(".tls-"):
        shutil.rmtree(roster.keys, ignore_errors=True)
