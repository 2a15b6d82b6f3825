"""The tables of docs/validation.md: `python benchmarks/validation.py [FOLDER]`.

FOLDER has the stores of `sweeps.py FOLDER paper`, for the table on path ordering.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import row

import gridmaser


def error_against_tolerance() -> None:
    """The largest Stokes error over i at any bin and depth, against whole bins and a tolerance of 1e-11."""
    keys = {"theta": 30, "tau_f": 100, "B": 5, "faraday_coefficient": 1.93, "tau_points": 21, "rays": [1, 2]}
    exact = gridmaser.solve(tolerance=1e-11, varpi_step=3702.4, varpi_bins=1001, **keys)
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        found = gridmaser.solve(tolerance=tolerance, varpi_step=7404.8, varpi_bins=501, **keys)
        errors = [abs(found[f"stokes_{name}"] - exact[f"stokes_{name}"]) / exact.stokes_i for name in "iquv"]
        row(f"{tolerance:.0e}", *(f"{error:.0e}" for error in xr.concat(errors, "part").max(["part", "varpi", "tau"])))


def counter_doppler() -> None:
    both = gridmaser.solve(
        theta=[30, 70], tau_f=[6, 45], B=5, rays=2, counter_doppler=["same", "opposite"], tau_stride=100
    )
    face = both.maser.exit()
    for theta in both.theta.values:
        for depth in both.tau_f.values:
            point = face.sel(theta=theta, tau_f=depth, counter_doppler=["same", "opposite"])
            row(
                f"{theta:g}°",
                f"{depth:g}",
                *(f"{value:.4f}" for value in point.maser.p_c.values),
                *(f"{value:.3f}" for value in point.sel(varpi=0).maser.m_l.values),
            )


def path_ordering(folder: Path) -> None:
    """At line centre of the exit, over the angles, depths and rays that both jobs solved."""
    names = ["stokes_i", "stokes_q", "stokes_u"]
    stores = (gridmaser.open_sweep(folder / f"{name}.zarr") for name in ("paper", "paper-ordered"))
    published, ordered = (store[names].sel(tau=1, varpi=0, B=[1, 5, 10]).compute() for store in stores)
    linear = abs(published.maser.m_l - ordered.maser.m_l)
    turn = abs((published.maser.evpa - ordered.maser.evpa + 90) % 180 - 90).where(published.maser.m_l > 0.02)
    intensity = abs(published.stokes_i / ordered.stokes_i - 1)
    for n_e in published.n_e.values:
        for field in published.B.values:
            chain = {"n_e": n_e, "B": field}
            differs = published.tau_f[linear.sel(chain).max(["rays", "theta"]) > 0.02].values
            worst = (float(table.sel(chain).max()) for table in (linear, turn, 100 * intensity))
            cells = (form.format(value) for form, value in zip(("{:.3f}", "{:.0f}°", "{:.1f}%"), worst, strict=True))
            row(f"{n_e:g}", f"{field:g}", *cells, f"{np.min(differs):g}" if differs.size else "never")


if __name__ == "__main__":
    error_against_tolerance()
    counter_doppler()
    for folder in sys.argv[1:]:
        path_ordering(Path(folder))
