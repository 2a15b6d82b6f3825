"""This tree against another commit, in one run: `python benchmarks/release.py FOLDER COMMIT`. Needs git and 5 GB."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from measuring import JOBS, folder_bytes, gridmaser, row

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
CASES = {
    "One ray, published, 5001 × 101, τ_f = 30": ({}, 9),
    "The same with two rays": ({"rays": 2}, 6),
    "The same with unequal seeds": ({"rays": 2, "counter_seed": [1e-8, 0, 0, 0]}, 3),
    "One ray, ordered": ({"transfer": "ordered"}, 6),
    "Two rays, ordered, 501 bins": ({"transfer": "ordered", "rays": 2, "varpi_bins": 501, "varpi_step": 7404.8}, 6),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[2], "gridmaser"], cwd=JOBS.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        trees = folder, str(JOBS.parent)
        for name, (keys, repeats) in CASES.items():
            command = [sys.executable, "-P", "-c", TIMED, repr(keys), str(repeats)]
            old, new = (
                float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": tree})) for tree in trees
            )
            row(name, f"{old:.3g} s", f"{new:.3g} s", f"{new / old:.2f}")
        seconds = []
        for tree in trees:
            os.environ["PYTHONPATH"] = tree
            shutil.rmtree(store := Path(sys.argv[1], "paper.zarr"), ignore_errors=True)
            seconds.append(gridmaser("run", JOBS / "paper.toml", "-o", store, "--workers", 2).seconds)
        times = (f"{value:.0f} s" for value in seconds)
        row(
            "jobs/paper.toml, two workers",
            *times,
            f"{seconds[1] / seconds[0]:.2f}",
            f"{folder_bytes(store) / 1e6:,.0f} MB",
        )
