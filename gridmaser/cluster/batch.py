"""Workers as SLURM or PBS jobs, around the scheduler of a dask-jobqueue cluster."""

import contextlib
import logging
import os
import shutil
import socket
import time
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from gridmaser.cluster import queues
from gridmaser.cluster.config import BatchConfig, jobqueue_defaults
from gridmaser.cluster.pool import Launcher, Pool, log_tail
from gridmaser.cluster.scripts import check_path, jobqueue_options, time_to_retire, worker_script
from gridmaser.cluster.tls import Credentials, credentials
from gridmaser.cluster.tuning import scheduler_settings
from gridmaser.cluster.workers import Needs, Workers
from gridmaser.errors import BadInput, GridmaserWarning

# What Slurm, PBS and dask write when a job is cancelled, preempted or out of time.
_OUTSIDE_ENDS = ("CANCELLED AT", "job killed: walltime", "Received signal SIGTERM")


class _BatchJobs(Launcher):
    poll_seconds = 2.5

    def __init__(self, config: BatchConfig, scheduler: str, keys: Credentials) -> None:
        self.config, self.scheduler, self.keys = config, scheduler, keys
        self.processes, self.lifetime = config.options["processes"], time_to_retire(config.walltime)

    def submit(self, name: str, log: Path) -> str:
        script = log.with_suffix(".sh")
        script.write_text(worker_script(self.config, self.scheduler, name, log, self.keys))
        return queues.submit(self.config.system, script, log)

    def states(self, ids: Collection[str]) -> dict[str, str]:
        return queues.states(self.config.system, ids)

    def cancel(self, ids: Collection[str]) -> None:
        queues.cancel(self.config.system, ids, wait_seconds=10)

    def was_ended_from_outside(self, log: Path) -> bool:
        for _ in range(3):
            if any(sign in log_tail(log, lines=40) for sign in _OUTSIDE_ENDS):
                return True
            time.sleep(0.3)
        return False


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
    logs = log_folder(config, needs.logs)
    for folder in (logs, needs.logs):
        folder.mkdir(parents=True, exist_ok=True)
    # The store has one owner, so keys beside it are those of a run that was killed.
    for stale in needs.logs.glob(".tls-*"):
        shutil.rmtree(stale, ignore_errors=True)
    with contextlib.ExitStack() as stack:
        stack.enter_context(scheduler_settings())
        keys = stack.enter_context(credentials(_folder(options["shared-temp-directory"], needs.logs)))
        stack.enter_context(dask.config.set({"jobqueue.gridmaser": jobqueue_defaults(config.system)}))
        cluster = stack.enter_context(_cluster(config, keys))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        address = options["scheduler-options"].get("contact-address", cluster.scheduler_address)
        pool = Pool(client, needs, _BatchJobs(config, address, keys), count or options["processes"], logs)
        stack.callback(pool.close)
        port = cluster.scheduler.http_server.port
        needs.note(
            f"Scheduler {cluster.scheduler_address}; dashboard http://127.0.0.1:{port} on {socket.gethostname()}"
        )
        needs.note(f"Worker logs are in {logs}")
        yield pool
