"""Time and honesty of fit-spectrum: `python benchmarks/spectra.py STORE [CASES]`, on jobs/sio-fitting.toml's store.

Each case is a noisy spectrum of 100 channels, solved off the grid at parameters drawn from the fit's priors.
"""

import sys
import time

import numpy as np
import pandas as pd
from measuring import row

import gridmaser

CHANNELS, BINS_A_CHANNEL, NOISE = 100, 5, 0.3
LINE = {"name": "sio-1-0", "doppler_width_kms": 0.6}
RANGES = {"tau_f": (6, 60), "B": (0.4, 10)}


def random_truth(rng: np.random.Generator) -> dict[str, float]:
    scales = {name: float(np.exp(rng.uniform(*np.log(ends)))) for name, ends in RANGES.items()}
    return scales | {"theta": np.degrees(np.arccos(rng.uniform(-1, 1))), "field_angle": rng.uniform(0, 180)}


def spectrum(truth: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
    grid = {"varpi_step": 5000, "varpi_bins": CHANNELS * BINS_A_CHANNEL + 1, "tau_points": 2}
    face = gridmaser.solve(response="density-matrix", tolerance=1e-4, **LINE, **grid, **truth).maser.exit()
    fine = {name: face[f"stokes_{name.lower()}"] * 100 / face.stokes_i.max() for name in "IQUV"}
    fine["velocity"] = face.maser.velocity + rng.uniform(-20, 20)
    table = pd.DataFrame({name: values.values[1:].reshape(CHANNELS, -1).mean(axis=1) for name, values in fine.items()})
    table[list("IQUV")] += rng.normal(0, NOISE, (CHANNELS, 4))
    return table


def holds(found: pd.DataFrame, truth: dict[str, float]) -> dict[str, bool]:
    """By the solution nearest the truth in θ."""
    nearest = found.loc[abs(found.theta - truth["theta"]).idxmin()]
    inside = {name: nearest[f"{name}_low"] <= truth[name] <= nearest[f"{name}_high"] for name in ("theta", *RANGES)}
    turn = abs((nearest.field_angle - truth["field_angle"] + 90) % 180 - 90)
    return inside | {"field_angle": turn <= nearest.field_angle_err}


if __name__ == "__main__":
    rng, count, seconds, held = np.random.default_rng(0), int(sys.argv[2]) if sys.argv[2:] else 100, [], []
    sweep = gridmaser.open_sweep(sys.argv[1]).sel(LINE).load()
    bounds = {name: slice(*ends) for name, ends in RANGES.items()}
    for _ in range(count):
        table, start = spectrum(truth := random_truth(rng), rng), time.perf_counter()
        found = gridmaser.fit_spectrum(sweep, table, noise=NOISE, **bounds)
        seconds.append(time.perf_counter() - start)
        if found.solution.any():
            held.append(holds(found, truth))
    row("Fitted", f"{len(held)} of {count}", f"median {np.median(seconds):.1f} s", f"longest {max(seconds):.1f} s")
    for name, share in pd.DataFrame(held).mean().items():
        row(f"68% intervals of {name} that hold the truth", f"{share:.0%}")
