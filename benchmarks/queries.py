"""Reading, plotting and fitting: `python benchmarks/queries.py FOLDER`, after `sweeps.py FOLDER paper`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from measuring import best_seconds, folder_bytes, python, row
from measuring import gridmaser as command

import gridmaser

CHAIN = {"B": 1, "n_e": 0, "rays": 1}


def reading(store: Path, scratch: Path) -> None:
    whole = python("-c", f"import gridmaser; gridmaser.open_sweep({str(store)!r})").seconds
    row("Opening", f"{best_seconds(lambda: gridmaser.open_sweep(store)):.2f} s", f"{whole:.1f} s with Python's start")
    centre = gridmaser.open_sweep(store).sel(CHAIN).sel(tau=1, varpi=0)
    row("Line-centre m_l over (θ, τ_f) of one chain", f"{best_seconds(lambda: centre.maser.m_l.compute(), 1):.1f} s")
    used = command("plot", store, "paper", "-o", scratch / "figures")
    row("The paper's figures", f"{used.seconds:.0f} s, {used.driver:.0f} MB")


def exit_query(scratch: Path) -> None:
    job = gridmaser.Job({"sweep": {"theta": [30, 60], "tau_f": list(range(1, 14))}})
    sweep = gridmaser.run(job, scratch / "deep.zarr")
    sweep.sel(tau=0).maser.m_l.compute()
    before = psutil.Process().io_counters().read_chars
    sweep.maser.exit().maser.m_l.compute()
    read = psutil.Process().io_counters().read_chars - before
    held = sum(folder_bytes(scratch / "deep.zarr" / f"stokes_{name}") for name in "iqu")
    row("Exit m_l on a store with every depth", f"reads {100 * read / held:.1f}% of its three arrays")


def fitting(store: Path, scratch: Path) -> None:
    rng, count = np.random.default_rng(0), 1000
    face = gridmaser.open_sweep(store).sel(n_e=0, rays=1, tau=1, tau_f=slice(4.5, 100))
    grid = {"m_l": face.sel(varpi=0).maser.m_l, "p_c": face.maser.p_c, "i": face.stokes_i.sel(varpi=0)}
    picks = rng.integers(grid["i"].size, size=count)
    table = pd.DataFrame({"name": [f"synthetic-{n}" for n in range(count)]})
    for name, values in grid.items():
        exact = values.values.ravel()[picks]
        table[f"{name}_err"] = {"m_l": 0.01, "p_c": 3e-4, "i": 0.1 * exact}[name]
        table[name] = rng.normal(exact, table[f"{name}_err"])
    for names in (["m_l", "p_c", "i"], ["m_l"]):
        table[["name", *names, *(f"{name}_err" for name in names)]].to_csv(scratch / "in.csv", index=False)
        used = command("fit", store, scratch / "in.csv", "-o", scratch / "out.csv", "--sel", "n_e=0", "--sel", "rays=1")
        row(f"Fitting 1,000 features with {', '.join(names)}", f"{used.seconds:.0f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
        reading(Path(sys.argv[1], "paper.zarr"), Path(folder))
        exit_query(Path(folder))
        fitting(Path(sys.argv[1], "paper.zarr"), Path(folder))
