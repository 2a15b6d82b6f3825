"""The steps of a study at their real size: `python benchmarks/study.py FOLDER [paper] [cases]`.

`paper` needs FOLDER/paper.zarr, which `sweeps.py` leaves, and 10 GB more.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import gridmaser, row

CASES_JOB = """
sweep = {cases = "clouds.csv", theta = {start = 0, stop = 90, num = 7, spacing = "cos"}, tau_f = [3, 8, 20]}
line = {name = "sio-1-0"}
model = {faraday = "published"}
output = {tau_stride = 100, varpi_stride = 2}
"""


def _timed(what: str, *words: object) -> None:
    used = gridmaser(*words)
    row(
        f"{what}: {words[0]}", f"{used.seconds:.0f} s", f"{used.driver:.0f} MB", f"with its workers {used.total:.0f} MB"
    )


def paper(folder: Path, scratch: Path) -> None:
    store, half, both = folder / "paper.zarr", scratch / "half.zip", scratch / "both.zarr"
    _timed("paper.zarr", "pack", store, "-o", half, "--sel", "theta=0:45", "--derived")
    _timed("paper.zarr", "merge", store, half, "-o", both)
    _timed("paper.zarr", "compare", store, both)
    _timed("paper.zarr", "export", store, "-o", scratch / "exit.ecsv")
    _timed("paper.zarr", "refine", store, "-o", scratch / "fine.zarr", "--within", 0.15, "--workers", 2)


def cases(folder: Path, scratch: Path) -> None:
    rng = np.random.default_rng(0)
    draws = {"B": rng.lognormal(1, 1, 1000), "n_e": rng.uniform(0, 500, 1000), "loss_rate": rng.uniform(2, 20, 1000)}
    pd.DataFrame(draws).to_csv(scratch / "clouds.csv", index=False)
    job, store, packed = scratch / "clouds.toml", scratch / "clouds.zarr", scratch / "clouds.zip"
    job.write_text(CASES_JOB)
    for words in (
        ("plan", job),
        ("run", job, "-o", store, "--workers", 2),
        ("status", store),
        ("export", store, "-o", scratch / "exit.ecsv"),
        ("pack", store, "-o", packed, "--derived"),
        ("merge", store, packed, "-o", scratch / "both.zarr"),
        ("compare", store, scratch / "both.zarr"),
        ("refine", store, "-o", scratch / "fine.zarr", "--dry-run"),
    ):
        _timed("1,000 cases", *words)


if __name__ == "__main__":
    for part in (paper, cases):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            with tempfile.TemporaryDirectory(dir=sys.argv[1]) as name:
                part(Path(sys.argv[1]), Path(name))
