"""The driver alone: `python benchmarks/driver.py [WORKERS]`, with real dask workers whose tasks only sleep.

A hundred workers share each process, and each has its own connections. It needs strace, and five minutes.
"""

import asyncio
import logging
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
from distributed import Client, LocalCluster, Worker
from measuring import file_calls, row

from gridmaser import Job
from gridmaser.cluster.connections.tuning import scheduler_settings
from gridmaser.cluster.connections.workers import Needs, Workers
from gridmaser.store.creation import ensure_store
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import owners_folder, owning
from gridmaser.sweep.driving.driver import Driver
from gridmaser.sweep.orders import Run
from gridmaser.sweep.planning.graph import sweep_roots
from gridmaser.sweep.progress import Progress

WARMING_SECONDS, TIMED_SECONDS, TRACED_SECONDS = 45, 60, 120
SWEEP = {"B": list(range(1, 2001)), "rays": 2, "theta": list(range(91)), "tau_f": list(range(1, 17))}
GRID = {"varpi_bins": 501, "tau_points": 2}
# The workers' own housekeeping would otherwise fill the cores that they all share.
QUIET_WORKERS = {
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.tick.limit": "600s",
    "distributed.admin.system-monitor.interval": "60s",
}


def sleeper(times: str):
    def sleep(order, run) -> None:
        import random
        import time

        from distributed import get_worker

        began, seconds = time.time(), random.uniform(15, 45)
        with open(times, "a") as file:
            print(began, began + seconds, file=file)
        tell = get_worker().log_event
        while began + seconds - time.time() > order.quiet_seconds:
            time.sleep(order.quiet_seconds)
            tell(run.topic, {"order": order.name, "points_solved": 1})
        time.sleep(max(began + seconds - time.time(), 0))
        records = {"residual": 0.0, "iterations": 1, "series_convergence": 0.0, "peak_i": 1.0, "peak_rate": 1.0}
        outcomes = [(point, records | {"peak_i": random.random()}) for point in order.shard.points_of(order.wanted)]
        tell(run.topic, {"order": order.name, "worker": "", "outcomes": outcomes, "copied": 0})

    return sleep


def host_workers(address: str, count: int, folder: str) -> None:
    async def serve() -> None:
        options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0", "local_directory": folder}
        workers = [await Worker(address, host="127.0.0.1", **options) for _ in range(count)]
        await workers[0].finished()

    logging.disable(logging.ERROR)
    with scheduler_settings(), dask.config.set(QUIET_WORKERS):
        asyncio.run(serve())


def drive(workers: Workers, folder: Path) -> None:
    slots = workers.threads
    store = ensure_store(folder / "sweep.zarr", Job({"sweep": SWEEP, "grid": GRID}), slots)
    with owning(store.path) as token, ThreadPoolExecutor() as threads:
        ledger = Ledger(store, owners_folder(store.path, token))
        roots = sweep_roots(store.job, store.layout)
        driver = Driver(Run(str(store.path), token, ()), roots, workers, ledger, Progress(1, 1.0, 10**9))
        driver.work = sleeper(str(folder / "times"))

        def measure() -> tuple[float, float, float]:
            time.sleep(WARMING_SECONDS)
            first, processor = time.time(), time.process_time()
            time.sleep(TIMED_SECONDS)
            last, processor = time.time(), time.process_time() - processor
            spans = [map(float, line.split()) for line in (folder / "times").read_text().splitlines()]
            busy = sum(max(min(end, last) - max(begin, first), 0) for begin, end in spans)
            calls = file_calls({"driver": os.getpid()}, store.path, TRACED_SECONDS)["driver"]
            return busy / slots / (last - first), processor / (last - first), calls

        measured = threads.submit(measure)
        driver.drive(lambda: not measured.done())
    busy, processor, calls = measured.result()
    points = store.layout.angles * store.layout.block
    row(
        f"{slots} workers",
        f"{points} points a task",
        f"{busy:.1%} busy",
        f"{processor:.2f} cores",
        f"{calls:.1f} calls/s",
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    options = {
        "n_workers": 0,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with tempfile.TemporaryDirectory() as folder, scheduler_settings(), LocalCluster(**options) as cluster:
        shares = [(cluster.scheduler_address, min(100, count - first), folder) for first in range(0, count, 100)]
        hosts = [multiprocessing.get_context("spawn").Process(target=host_workers, args=share) for share in shares]
        try:
            for host in hosts:
                host.start()
            with Client(cluster) as client:
                workers = Workers(client, Needs([], "json", 1, Path(folder), print))
                client.wait_for_workers(count)
                workers.look()
                drive(workers, Path(folder))
        finally:
            for host in hosts:
                host.kill()
