"""The paper's numbers, how each is computed, and an independent solver's value. Run it to print the table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridmaser import Job, solve

WIDTH = 9.038e5


def paper_sweeps():
    """The paper's angles and depths on a narrow band, and a few of them on its whole band."""
    from helpers import ROOT

    axes = Job.from_file(ROOT / "jobs" / "paper.toml").to_dict()["sweep"]
    shared = {"rays": [1, 2], "transfer": "published", "tau_stride": 100}
    narrow = solve(theta=axes["theta"], tau_f=axes["tau_f"], varpi_bins=161, **shared)
    return narrow.maser.exit(), solve(theta=[0, 45], tau_f=[0.1, 1, 3, 100], **shared).maser.exit()


@dataclass(frozen=True)
class Row:
    quantity: str
    paper: str
    independent: list
    compute: Callable
    rtol: float = 0
    atol: float = 0


def _m_l(narrow, **place):
    return narrow.sel(varpi=0, **place).maser.m_l


def _flip(narrow, tau_f):
    return narrow.sel(varpi=0, rays=1, tau_f=tau_f).maser.flip_angles.isel(flip=0)


def _depths(narrow, rays):
    return [narrow.sel(theta=45, rays=rays).maser.tau_f_at(i) for i in (0.01, 0.1, 1, 3, 10)]


def _watson(narrow):
    ratio = abs(narrow.maser.watson_ratio.sel(varpi=740.48)).max("theta")
    return [ratio.sel(rays=1, tau_f=30), ratio.sel(rays=2, tau_f=45)]


def _ends(wide):
    return wide.sel(rays=1, theta=45, tau_f=[0.1, 100]).maser


def _along_field(wide, tau_f):
    return wide.sel(rays=1, theta=0, tau_f=tau_f).maser


ROWS = [
    Row(
        "Largest i at τ_f = 100, one and two rays",
        "71, 35",
        [70.8, 35.5],
        lambda n, w: n.stokes_i.sel(tau_f=100, varpi=0).max("theta"),
        atol=0.06,
    ),
    Row(
        "Peak line-centre m_l over θ at τ_f = 100, one and two rays",
        "0.60, 0.74",
        [0.599, 0.738],
        lambda n, w: _m_l(n, tau_f=100).max("theta"),
        atol=6e-4,
    ),
    Row("m_l at 90°, τ_f = 100", "1/3 (GKK)", [0.330], lambda n, w: _m_l(n, tau_f=100, theta=90, rays=1), atol=6e-4),
    Row(
        "Largest m_l at τ_f = 1.2", "below 1.5e-6", [1.23e-6], lambda n, w: _m_l(n, tau_f=1.2, rays=1).max(), atol=6e-9
    ),
    Row(
        "θ of the EVPA flip at τ_f = 1.6 and 1.7",
        "none; near 75°",
        [np.nan, 77.5],
        lambda n, w: _flip(n, [1.6, 1.7]),
        atol=2.5,
    ),
    Row(
        "θ of the EVPA flip from τ_f = 2.5: least and most",
        "54° to 56°",
        [55, 55],
        lambda n, w: np.sort(_flip(n, slice(2.5, 100)))[[0, -1]],
        atol=1,
    ),
    Row(
        "τ_f for i = 0.01, 0.1, 1, 3, 10, one ray",
        "3.5, 4.3, 6.1, 9.0, 19",
        [3.58, 4.28, 6.06, 9.00, 18.6],
        lambda n, w: _depths(n, 1),
        rtol=4e-3,
    ),
    Row(
        "The same, two rays",
        "3.5, 4.4, 7.4, 13, 32",
        [3.60, 4.41, 7.39, 13.0, 31.9],
        lambda n, w: _depths(n, 2),
        rtol=4e-3,
    ),
    Row("Peak m_c at 0°, τ_f = 100", "0.04", [0.0404], lambda n, w: _along_field(w, 100).peak_m_c, atol=6e-5),
    Row("Its offset, in W", "1.8", [1.82], lambda n, w: _along_field(w, 100).peak_m_c_varpi / WIDTH, atol=6e-3),
    Row(
        "The offset at τ_f = 0.1, 1 and 3",
        "0.7",
        [0.707] * 3,
        lambda n, w: _along_field(w, [0.1, 1, 3]).peak_m_c_varpi / WIDTH,
        atol=1e-3,
    ),
    Row(
        "Peak Watson ratio: one ray at τ_f = 30, two at 45",
        "1.96, 1.85",
        [1.97, 1.84],
        lambda n, w: _watson(n),
        atol=6e-3,
    ),
    Row(
        "log(R/gΩ) at τ_f = 0.1 and 100, with gΩ/2π",
        "−5.5, 4.1",
        [-5.49, 4.08],
        lambda n, w: np.log10(_ends(w).R_over_g_omega(cyclic=True)),
        atol=6e-3,
    ),
    Row(
        "log(R₀/gΩ), likewise",
        "−9.1, 0.8",
        [-9.10, 0.78],
        lambda n, w: np.log10(_ends(w).R0_over_g_omega(cyclic=True)),
        atol=6e-3,
    ),
]

if __name__ == "__main__":
    sweeps = paper_sweeps()
    print("| Quantity | Paper | gridmaser |\n|---|---|---|")
    for row in ROWS:
        values = ", ".join("none" if np.isnan(value) else f"{value:.3g}" for value in np.ravel(row.compute(*sweeps)))
        print(f"| {row.quantity} | {row.paper} | {values} |")
