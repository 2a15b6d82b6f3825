"""Workers on every node of the Slurm or PBS job that this process is in."""

import contextlib
import math
import os
import shlex
import shutil
import socket
import subprocess
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from gridmaser.cluster.batch import begin_roster, remove_keys, scheduler
from gridmaser.cluster.connections.pool import Pool
from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.cluster.jobs.dispatcher import Dispatcher, Launcher
from gridmaser.cluster.jobs.logs import trace_of
from gridmaser.cluster.settings.config import BatchConfig, load_config
from gridmaser.cluster.settings.driver_room import room_beside_driver
from gridmaser.cluster.settings.scripts import JobScript
from gridmaser.cluster.systems.commands import BatchSystem, Node, outside_environment
from gridmaser.cluster.systems.lookup import surrounding_system
from gridmaser.cluster.systems.messages import Request, Sighting
from gridmaser.cluster.systems.retrying import QueueFull
from gridmaser.cluster.systems.time_limit import TimeLimit
from gridmaser.errors import BadInput, counted
from gridmaser.machine import memory_limit

_LAUNCH_SECONDS = 60.0
_STOP_SECONDS = 3.0
# pbsdsh passes on none of the job's environment.
_PASSED_ON = ("PATH", "PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")


@dataclass(frozen=True)
class Allocation:
    system: BatchSystem
    nodes: list[Node]
    config: BatchConfig


@dataclass(frozen=True)
class Share:
    """The `workers` of one node, and the bytes of `memory` that they have together."""

    node: Node
    workers: int
    memory: int
    has_driver: bool


@dataclass(frozen=True)
class _Step:
    """srun or pbsdsh, running the workers of one node."""

    process: subprocess.Popen[bytes]
    node: str
    log: Path
    began: float


def own_allocation() -> Allocation:
    """Settings such as `interface` come from the user's dask configuration for this batch system."""
    system = surrounding_system()
    if system:
        nodes = system.own_nodes()
    else:
        nodes = []
    if system is None or not nodes:
        raise BadInput(
            "--cluster allocation works only inside a Slurm or PBS job; deploy/allocation.sh is an example. "
            "From a login node, give a cluster's file."
        )
    if not shutil.which(system.node_program):
        raise BadInput(f"There is no {system.node_program} on the PATH, so the job's nodes cannot be reached.")
    # Each node's own sizes replace these.
    config = load_config(system.name, {"cores": "1", "processes": "1", "memory": "1GB"}).on_compute_node()
    exports = [f"export {name}={shlex.quote(os.environ[name])}" for name in _PASSED_ON if name in os.environ]
    prologue = [*exports, *config.options["job-script-prologue"]]
    return Allocation(system, nodes, config.with_options({"job-script-prologue": prologue}))


def share_out(allocation: Allocation, needs: Needs, count: int | None) -> list[Share]:
    """A worker for each core, as far as memory allows, and `count` at most."""
    here = (os.environ.get("SLURMD_NODENAME") or socket.gethostname()).split(".")[0]
    left = count or sum(node.cores for node in allocation.nodes)
    all_workers = left
    shares = []
    for node in allocation.nodes:
        # Where the batch system does not say, the other nodes are taken to be like this one.
        memory = node.memory or memory_limit()
        workers = min(node.cores, max(1, memory // needs.memory), left)
        has_driver = node.name.split(".")[0] == here
        if workers and has_driver:
            room = room_beside_driver(
                node.cores, workers, memory, task_bytes=needs.memory, points=needs.points, all_workers=all_workers
            )
            workers = room.workers
            memory = room.workers * room.memory_each
        if workers:
            shares.append(Share(node, workers, memory, has_driver))
        left -= workers
    return shares


class _Steps(Launcher):
    def __init__(self, system: BatchSystem, shares: list[Share], script: JobScript) -> None:
        self.system = system
        self.shares = shares
        self.script = script
        self.steps: dict[str, _Step] = {}
        self.rules = replace(
            script.config.rules,
            processes=min(share.workers for share in shares),
            poll=(1.0, 1.0),
            nodes=frozenset(share.node.name for share in shares),
        )

    def submit(self, name: str, log: Path, request: Request) -> str:
        taken = request.avoid | {step.node for step in self.steps.values()}
        free = [share for share in self.shares if share.node.name not in taken]
        if not free:
            raise QueueFull("No node of this job is free.")
        share = free[0]
        sizes = {"cores": share.workers, "processes": share.workers, "memory": str(share.memory)}
        script = replace(self.script, config=self.script.config.with_options(sizes))
        path = log.with_suffix(".sh")
        path.write_text(script.for_node(name, log, share.node.name, share.has_driver))
        path.chmod(path.stat().st_mode | 0o100)
        with open(log, "ab") as output:
            process = subprocess.Popen(
                self.system.node_command(share.node, path),
                env=outside_environment(),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.steps[name] = _Step(process, share.node.name, log, time.monotonic())
        return name

    def sightings(self, ids: Collection[str]) -> dict[str, Sighting]:
        found = {}
        for name in ids:
            step = self.steps[name]
            # The command can wait for a lost node without end.
            never_began = time.monotonic() - step.began > _LAUNCH_SECONDS and not trace_of(step.log).node
            if step.process.poll() is not None or never_began:
                found[name] = Sighting("ended", node=step.node)
            else:
                found[name] = Sighting("running", node=step.node)
        return found

    def cancel(self, ids: Collection[str]) -> None:
        processes = [self.steps.pop(name).process for name in ids]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + _STOP_SECONDS
        for process in processes:
            try:
                process.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


@contextlib.contextmanager
def allocation_workers(needs: Needs, allocation: Allocation, count: int | None) -> Iterator[Workers]:
    limit = TimeLimit(math.inf, time.monotonic())
    limit.follow(allocation.system)
    shares = share_out(allocation, needs, count)
    workers = sum(share.workers for share in shares)
    needs.note(f"Using {counted(workers, 'worker')} on {counted(len(shares), 'node')} of this job")
    with contextlib.ExitStack() as stack:
        stack.callback(remove_keys, needs.roster)
        keys = begin_roster(needs.roster, allocation.config, needs.logs)
        client = stack.enter_context(scheduler(needs, allocation.config, keys))
        script = JobScript(allocation.config, keys, needs.module, folder=os.getcwd())
        # On a copy of the roster: steps are no batch jobs for `cancel` to find.
        dispatcher = Dispatcher(_Steps(allocation.system, shares, script), replace(needs.roster), needs.note)
        stack.callback(dispatcher.cancel_all, needs.stop)
        pool = Pool(client, needs, dispatcher, workers)
        pool.deadline = lambda: limit.retire_at
        yield pool
