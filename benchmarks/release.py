"""This tree against another commit, in one run: `python benchmarks/release.py FOLDER COMMIT [solutions] [sweeps]`.

It needs git and 5 GB.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from measuring import JOBS, folder_bytes, gridmaser, row, tree_of

TIMED = """
import sys, time, gridmaser
keys = {"theta": 30, "tau_f": 30, "faraday_coefficient": 0.193, "transfer": "published"} | eval(sys.argv[1])
times = []
for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    gridmaser.solve(**keys)
    times.append(time.perf_counter() - start)
print(min(times))
"""
QUERY = """
import statistics, sys, time, gridmaser
sweep = gridmaser.open_sweep(sys.argv[1]).isel(B=0, n_e=0, rays=0)
times = []
for theta in range(sweep.sizes["theta"]):
    start = time.perf_counter()
    sweep.stokes_i.isel(theta=theta, tau_f=2, tau=-1).values
    times.append(time.perf_counter() - start)
print(statistics.median(times))
"""
CASES = {
    "One ray, published, 5001 × 101, τ_f = 30": ({}, 9),
    "The same with two rays": ({"rays": 2}, 6),
    "The same with unequal seeds": ({"rays": 2, "counter_seed": [1e-8, 0, 0, 0]}, 3),
    "One ray, ordered": ({"transfer": "ordered"}, 6),
    "Two rays, ordered, 501 bins": ({"transfer": "ordered", "rays": 2, "varpi_bins": 501, "varpi_step": 7404.8}, 6),
}


def _seconds_printed(tree: str, script: str, *words: object) -> float:
    command = [sys.executable, "-P", "-c", script, *map(str, words)]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": tree}))


def _compare(name: str, unit: str, old: float, new: float) -> None:
    row(name, f"{old:.5g} {unit}", f"{new:.5g} {unit}", f"{new / old:.2f}")


def solutions(trees: list[str]) -> None:
    for name, (keys, repeats) in CASES.items():
        _compare(name, "s", *(_seconds_printed(tree, TIMED, repr(keys), repeats) for tree in trees))


def sweeps(trees: list[str]) -> None:
    for tree in trees:
        # So that neither compiles while it is timed.
        for keys in ({"transfer": ["published", "ordered"]}, {"transfer": "ordered", "response": "density-matrix"}):
            _seconds_printed(tree, TIMED, repr(keys | {"varpi_bins": 11}), 1)
    for name in ("quickstart", "paper"):
        measured = []
        for tree in trees:
            os.environ["PYTHONPATH"] = tree
            shutil.rmtree(store := Path(sys.argv[1], f"{name}.zarr"), ignore_errors=True)
            used = gridmaser("run", JOBS / f"{name}.toml", "-o", store, "--workers", 2)
            query = _seconds_printed(tree, QUERY, store)
            files = sum(1 for _ in store.rglob("*"))
            measured.append((used.seconds, used.worker, 1000 * query, folder_bytes(store) / 1e6, files))
        labels = ("two workers", "s"), ("a worker", "MB"), ("one point", "ms"), ("store", "MB"), ("store", "files")
        for (label, unit), old, new in zip(labels, *measured, strict=True):
            _compare(f"{name}.toml: {label}", unit, old, new)


if __name__ == "__main__":
    with tree_of(sys.argv[2]) as folder:
        for part in (solutions, sweeps):
            if part.__name__ in sys.argv[3:] or not sys.argv[3:]:
                part([folder, str(JOBS.parent)])
