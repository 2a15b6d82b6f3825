"""Workers on this machine's cores.

They are plain subprocesses, so a user's script needs no `if __name__ == "__main__"` guard.
"""

import contextlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from gridmaser.cluster.connections.pool import Pool
from gridmaser.cluster.connections.tls import new_credentials
from gridmaser.cluster.connections.tuning import WORKER_ARGUMENTS, WORKER_ENVIRONMENT, scheduler_settings
from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.cluster.jobs.dispatcher import Dispatcher, Launcher
from gridmaser.cluster.jobs.fleet import Rules
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.cluster.systems.lookup import surrounding_system
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.retrying import Outage
from gridmaser.errors import warn
from gridmaser.machine import memory_limit, usable_cores


class _Subprocesses(Launcher):
    # There is no other node to try.
    rules = Rules(most_false_starts=1, poll=(0.2, 0.2), patience=10)

    def __init__(self, arguments: list[str]) -> None:
        self.command = [sys.executable, "-P", "-m", "gridmaser.cluster.worker_main", *arguments]
        self.started: dict[str, subprocess.Popen[bytes]] = {}

    def submit(self, name: str, log: Path, request: Request) -> str:
        # The package's folder goes last on the path, for a driver that found gridmaser without installing it.
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), _uninstalled_root()]))
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("DASK_")}
        with open(log, "wb") as output:
            process = subprocess.Popen(
                [*self.command, "--name", name],
                env=inherited | WORKER_ENVIRONMENT | {"PYTHONPATH": path},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.started[str(process.pid)] = process
        return str(process.pid)

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        found = {}
        for pid in ids:
            if self.started[pid].poll() is None:
                found[pid] = Sighting("running")
            else:
                found[pid] = Sighting("ended")
        return found

    def cancel(self, ids: Collection[str]) -> None:
        for pid in ids:
            self.started[pid].kill()
        for pid in ids:
            self.started[pid].wait()


def _uninstalled_root() -> str | None:
    root = Path(__file__).parents[2]
    if root.name in ("site-packages", "dist-packages"):
        return None
    return str(root)


def _warn_of_idle_nodes() -> None:
    system = surrounding_system()
    if system is None:
        return
    with contextlib.suppress(Outage):
        nodes = system.own_nodes()
        if len(nodes) > 1:
            message = f"This job has {len(nodes)} nodes, and this run uses one; --cluster allocation uses them all."
            warn(message)


@contextlib.contextmanager
def local_workers(needs: Needs, count: int | None) -> Iterator[Workers]:
    """`count` single-threaded processes on 127.0.0.1; by default one a core, as far as memory allows."""
    from distributed import Client, LocalCluster

    _warn_of_idle_nodes()
    count = count or max(1, min(usable_cores(), memory_limit() // needs.memory))
    scratch = Path(tempfile.mkdtemp(prefix="gridmaser-"))
    with contextlib.ExitStack() as stack:
        stack.enter_context(scheduler_settings(users_own=False))
        keys = new_credentials(scratch / "keys")
        stack.callback(shutil.rmtree, keys.folder, ignore_errors=True)
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                protocol="tls",
                security=keys.security(),
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        )
        client = stack.enter_context(Client(cluster, set_as_default=False))
        arguments = [cluster.scheduler_address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny"]
        arguments += ["--memory-limit", "0", "--preload", needs.module, "--local-directory", str(scratch / "workers")]
        launcher = _Subprocesses(arguments + WORKER_ARGUMENTS + keys.worker_arguments())
        dispatcher = Dispatcher(launcher, Roster(sweep="local", logs=str(scratch)), needs.note)
        stack.callback(dispatcher.cancel_all, needs.stop)
        yield Pool(client, needs, dispatcher, count)
    # The logs stay if a message may have named one.
    if dispatcher.fleet.created <= count:
        shutil.rmtree(scratch, ignore_errors=True)
