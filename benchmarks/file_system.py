"""What a sweep asks of a shared file system: `python benchmarks/file_system.py [files] [calls]`.

`calls` submits a large sweep to the tests' four Slurm hosts, so it needs root, and strace.
"""

import sys
import tempfile
import time
from pathlib import Path

from measuring import JOBS, file_calls, gridmaser, row

from gridmaser import Job
from gridmaser.sweep.planning.plan import make_plan

QUICK_POINTS = {
    "sweep": {"B": list(range(1, 11)), "theta": list(range(181)), "tau_f": [1, 2, 4, 8]},
    "grid": {"varpi_bins": 41},
}
LARGE = {
    "sweep": {"B": list(range(1, 201)), "rays": 2, "theta": list(range(91)), "tau_f": [2, 5, 10, 20]},
    "grid": {"varpi_bins": 201, "tau_points": 2},
}
CLUSTER = "jobqueue: {slurm: {cores: 1, memory: 2GB, walltime: '01:00:00'}}"


def files(folder: Path) -> None:
    (folder / "job.toml").write_text(Job(QUICK_POINTS).to_toml())
    used = gridmaser("run", folder / "job.toml", "-o", folder / "quick.zarr", "--workers", 2)
    made = sum(1 for _ in (folder / "quick.zarr").rglob("*"))
    plan = make_plan(Job(QUICK_POINTS), workers=2)
    row("7,240 quick points", f"{made:,} files and folders (plan: {plan.files + plan.folders:,})", used)


def calls(folder: Path) -> None:
    sys.path += [str(JOBS.parent / "tests"), str(JOBS.parent / "tests" / "cluster")]
    from hosts import Hosts

    (folder / "job.toml").write_text(Job(LARGE).to_toml())
    (folder / "cluster.yaml").write_text(CLUSTER)
    (folder / "slurm").mkdir()
    hosts = Hosts(folder / "slurm")
    try:
        hosts.start()
        words = "submit", "job.toml", "-o", "large.zarr", "--cluster", "cluster.yaml", "--workers", 2
        hosts.on("head", sys.executable, "-m", "gridmaser", *words, cwd=folder)
        time.sleep(50)
        commands = {process: " ".join(process.cmdline()) for process in hosts.processes()}
        jobs = [process for process, command in commands.items() if "submitted_job" in command]
        # The driver holds the scheduler.
        other, driver = sorted(jobs, key=lambda process: process.memory_info().rss)
        worker = next(process for process in other.children(recursive=True) if "spawn_main" in commands[process])
        traced = {"A busy worker": worker.pid, "A job, beside its workers": other.pid, "The driver": driver.pid}
        for name, rate in file_calls(traced, folder / "large.zarr", 120).items():
            row(name, f"{rate:.2f} calls a second")
    finally:
        hosts.stop()


if __name__ == "__main__":
    for part in (files, calls):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
