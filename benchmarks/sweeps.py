"""Whole sweeps: `python benchmarks/sweeps.py FOLDER [paper] [scaling] [memory] [chains] [lines]`.

Half an hour and 6 GB in all. `paper` and `lines` leave their stores in FOLDER, for the other benchmarks.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from measuring import JOBS, best_seconds, folder_bytes, gridmaser, row

from gridmaser import Job
from gridmaser.store.format.schema import Layout
from gridmaser.store.store import Store
from gridmaser.sweep.planning.plan import make_plan
from gridmaser.sweep.reuse import Reuse


def _whole_jobs(folder: Path, *names: str) -> None:
    for name in names:
        shutil.rmtree(store := folder / f"{name}.zarr", ignore_errors=True)
        plan = make_plan(Job.from_file(JOBS / f"{name}.toml"), workers=2)
        used = gridmaser("run", JOBS / f"{name}.toml", "-o", store, "--workers", 2)
        time = f"{used.seconds:.0f} s (plan: {plan.seconds:.0f})"
        disk = f"{folder_bytes(store) / 1e6:,.0f} MB (plan: {plan.disk_bytes / 1e6:,.0f})"
        row(name, f"{plan.solutions:,}", time, disk, f"{plan.parallelism:.0f} workers busy")


def paper(folder: Path) -> None:
    _whole_jobs(folder, "paper", "paper-ordered", "zeeman-splitting")


def lines(folder: Path) -> None:
    _whole_jobs(folder, "sio-fitting", "water", "oh-faraday")


def chains(folder: Path) -> None:
    fields = {"start": 1, "stop": 10_000, "step": 1}
    job = Job({"sweep": {"B": fields, "theta": 30, "tau_f": 1}, "grid": {"varpi_bins": 3, "tau_points": 2}})
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        file, first, second = (Path(scratch, name) for name in ("job.toml", "first.zarr", "second.zarr"))
        file.write_text(job.to_toml())
        for name, words in {
            "run": ("run", file, "-o", first),
            "status": ("status", first),
            "run --reuse, copying all": ("run", file, "-o", second, "--reuse", first),
        }.items():
            row(f"10,000 chains: {name}", f"{gridmaser(*words).seconds:.1f} s")
        turned = Job.from_file(file, ["model.phi=10"])
        seconds = best_seconds(lambda: Reuse(turned, Layout.of(turned), Store(first)).available, 1)
        row("10,000 chains: finding that none can be reused", f"{seconds:.1f} s")


def _scratch_run(folder: Path, workers: int, *settings: str) -> tuple[float, str]:
    options = [word for setting in settings for word in ("--set", setting)]
    used = gridmaser("run", JOBS / "paper.toml", "-o", folder / "scratch.zarr", "--workers", workers, *options)
    shutil.rmtree(folder / "scratch.zarr")
    return used.seconds, f"{used.seconds:.0f} s, driver {used.driver:.0f} MB, worker {used.worker:.0f} MB"


def scaling(folder: Path) -> None:
    one, two = (_scratch_run(folder, workers, "sweep.B=1") for workers in (1, 2))
    row("Two workers against one", f"{one[0] / two[0]:.2f} times faster", one[1], two[1])
    chain = "sweep.B=1", "sweep.n_e=0", "sweep.rays=1", "output.varpi_stride=10"
    angles = (f"sweep.theta={{start=0, stop=89.9, step={step}}}" for step in (2.5, 0.25))
    few, many = (_scratch_run(folder, 2, *chain, theta) for theta in angles)
    row("Ten times the points", f"{many[0] / few[0]:.1f} times the time", few[1], many[1])


def memory(folder: Path) -> None:
    plan = make_plan(Job.from_file(JOBS / "paper.toml", ["output.tau_stride=1"]))
    size = f"{plan.disk_bytes / 1e9:.0f} GB, {plan.files:,} files, {plan.worker_bytes / 1e6:.0f} MB a worker"
    row("paper.toml with every depth, from plan", size)
    one_angle = "sweep.B=10", "sweep.n_e=7850", "sweep.theta=30", "output.tau_stride=1"
    for transfer in ("published", "ordered"):
        row(f"One angle of it, {transfer}", _scratch_run(folder, 2, *one_angle, f"model.transfer={transfer}")[1])


if __name__ == "__main__":
    for part in (paper, scaling, memory, chains, lines):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part(Path(sys.argv[1]))
