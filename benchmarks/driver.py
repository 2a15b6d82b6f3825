"""The driver alone: `python benchmarks/driver.py [WORKERS]`, with real workers whose tasks only sleep. Needs 10 GB."""

import sys
import tempfile
import time
from pathlib import Path

from measuring import row

from gridmaser import Job
from gridmaser.cluster.connections.workers import Needs
from gridmaser.cluster.local import local_workers
from gridmaser.store.creation import ensure_store
from gridmaser.store.ledger import Ledger
from gridmaser.store.ownership import owning
from gridmaser.sweep.driving.driver import Driver
from gridmaser.sweep.planning.graph import sweep_roots
from gridmaser.sweep.progress import Progress
from gridmaser.sweep.worker import Run

TASKS, TASK_SECONDS = 4000, 0.5
GRID = {"varpi_bins": 3, "tau_points": 2}
SWEEPS = {
    "One chain of 64,000 points": {"theta": {"start": 0, "stop": 79.98, "step": 0.02}, "tau_f": list(range(1, 17))},
    "One chain of 10 million points": {
        "theta": {"start": 0, "stop": 99.999, "step": 0.001},
        "tau_f": list(range(1, 101)),
    },
    "10,000 chains of 16 points": {"B": list(range(1, 10_001)), "theta": 30, "tau_f": list(range(1, 17))},
}


def sleep(order, run) -> None:
    import time

    from distributed import get_worker

    time.sleep(TASK_SECONDS)
    records = {"residual": 0.0, "iterations": 1, "series_convergence": 0.0, "peak_i": 1.0, "peak_rate": 1.0}
    outcomes = [(depth, records) for depth in order.depths]
    get_worker().log_event(run.topic, {"order": order.name, "worker": "", "outcomes": outcomes, "copied": 0})


def drive(workers, name: str, path: Path) -> None:
    store = ensure_store(path, Job({"sweep": SWEEPS[name], "grid": GRID}))
    with owning(store.path) as token:
        progress = Progress(1, 1.0, TASKS)
        roots = sweep_roots(store.job, store.layout)
        driver = Driver(Run(str(store.path), token, ()), roots, workers, Ledger(store), progress)
        driver.work, wall, processor = sleep, time.perf_counter(), time.process_time()
        driver.drive(lambda: progress.tasks_left > 0)
        tasks, wall, processor = (
            TASKS - progress.tasks_left,
            time.perf_counter() - wall,
            time.process_time() - processor,
        )
    row(
        name,
        f"{progress.solved // tasks} points a task",
        f"{1e3 * processor / tasks:.2f} ms a task",
        f"{tasks / wall:.0f} tasks/s",
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 64
    with (
        tempfile.TemporaryDirectory() as folder,
        local_workers(Needs([], "json", 1, Path(folder), print), count) as pool,
    ):
        while pool.threads < count:
            pool.tend(count)
            time.sleep(0.05)
        for number, name in enumerate(SWEEPS):
            drive(pool, name, Path(folder, f"{number}.zarr"))
