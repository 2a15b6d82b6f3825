"""Reading and plotting: `python benchmarks/queries.py FOLDER`, after `sweeps.py FOLDER paper`."""

import sys
import tempfile
from pathlib import Path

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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
        reading(Path(sys.argv[1], "paper.zarr"), Path(folder))
        exit_query(Path(folder))
