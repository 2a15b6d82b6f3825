"""The presets' splittings and signs, and water against other solvers."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from scipy import constants
from scipy.interpolate import CubicSpline

from gridmaser import solve
from gridmaser.analysis.observed.spectrum import read_spectrum
from gridmaser.analysis.peaks import at_peak_of_i
from gridmaser.job.presets import PRESETS
from gridmaser.job.templates import at_one_gauss

# ν(Δm = +1) − ν(Δm = −1) of each component in Hz/mG, as Lankhaar (2026) tabulates it.
METHANOL = {
    "ch3oh-6.7": [-0.9205, -0.568, -0.3571, 0.0421, 0.2542, 0.9616, 1.0508, 2.2933],
    "ch3oh-12.2": [-1.0769, -1.0769, 0.4213, -0.1415, -0.4309, 0.132, 2.1395, 2.1395],
    "ch3oh-25": [-1.3902, -1.3902, -0.117, -0.0889, -0.0982, -0.1263, 1.745, 1.745],
    "ch3oh-36": [-0.844, -0.844, 0.2386, -0.021, 0.0493, -0.2103, 1.4444, 1.4444],
    "ch3oh-44": [-0.8063, -0.4503, -0.33, 0.0726, 0.2171, 0.8317, 0.8886, 1.8616],
    "ch3oh-84": [-0.6893, -0.6893, 0.161, -0.064, 0.116, -0.109, 1.0991, 1.0991],
    "ch3oh-95": [-0.7138, -0.3564, -0.3099, 0.0908, 0.1947, 0.7362, 0.7758, 1.5737],
}
# In km/s a mG, as observers use them.
OH = {"oh-1665": 0.590, "oh-1667": 0.354, "oh-6031": 0.079, "oh-6035": 0.056, "oh-13441": 0.018}
BOHR, NUCLEAR = (constants.value(f"{name} magneton") / constants.h * 1e-7 for name in ("Bohr", "nuclear"))


def splitting(name, **keys):
    """Right-hand light's mean frequency less left-hand's, in Hz/mG, for faint light along a field toward us."""
    field = 0.01 * at_one_gauss(name).doppler_width / 1e4 if not name.startswith("oh") else 1e-5
    grid = {"varpi_bins": 81, "tau_points": 2, "tolerance": 1e-8, "seed_intensity": 1e-20}
    face = solve(name=name, B=field, theta=0, tau_f=0.5, **grid, **keys).maser.exit()
    right, left = (np.log((face.stokes_i + sign * face.stokes_v) / 1e-20) for sign in (1, -1))
    means = [float((gain * face.varpi).sum() / gain.sum()) for gain in (right, left)]
    return (means[0] - means[1]) / (2 * np.pi) / (1000 * field)


def mean_g(upper, lower, g_upper, g_lower):
    """The textbook effective g of the σ lines."""
    return (g_upper + g_lower) / 2 + (g_upper - g_lower) * (upper * (upper + 1) - lower * (lower + 1)) / 4


@pytest.mark.parametrize("name", METHANOL)
def test_methanols_splittings_and_signs(name):
    rows = [line.split() for line in cli("lines", name).splitlines() if line[:1].isdigit()]
    np.testing.assert_allclose([float(row[6]) for row in rows], METHANOL[name], atol=1.1e-4)
    assert splitting(name, preferred=8, preferred_pump=1e6) == pytest.approx(METHANOL[name][7], rel=1e-3)


@pytest.mark.parametrize("name", [name for name in PRESETS if name not in METHANOL])
def test_the_other_splittings_and_signs(name):
    keys = PRESETS[name].keys
    if name in OH:
        wanted, slack = OH[name] * 1000 / constants.c * keys["frequency"], 0.015
    elif name.startswith("oh"):
        # g_F is 5/4 of g_J for F = 1, and 3/4 for F = 2.
        wanted, slack = 2 * BOHR * mean_g(1, 2, 0.935 * 5 / 4, 0.935 * 3 / 4), 0.002
    elif name.startswith("sio"):
        wanted, slack = 2 * NUCLEAR * 0.15, 0.04
    elif name == "h2o-22":
        # The three components' g, with the weights (2F + 1) A.
        parts = [(7, 1.359, 1.512, 15 * 1.860), (6, 0.775, 0.860, 13 * 1.806), (5, -0.165, -0.280, 11 * 1.798)]
        g = np.average([mean_g(f, f - 1, upper, lower) for f, upper, lower, _ in parts], weights=[p[3] for p in parts])
        wanted, slack = -2 * NUCLEAR * g, 0.005
    else:
        # The σ lines' g is near that of the molecule's own axes, 0.645 to 0.718.
        wanted, slack = -2 * NUCLEAR * 0.62, 0.07
    assert splitting(name) == pytest.approx(wanted, rel=slack)


def water_at(brightnesses, depths, **keys):
    """FWHM in km/s, m_l at the peak of I, and p_c, at these T_b ΔΩ."""
    face = solve(B=0.05, tau_f=depths, tau_points=2, tolerance=1e-4, **keys).maser.exit()
    peak = at_peak_of_i(face).maser
    columns = face.maser.fwhm * abs(face.maser.velocity / face.varpi).max(), peak.m_l, face.maser.p_c
    return np.exp(CubicSpline(np.log(peak.tb_omega), np.log(columns), axis=1)(np.log(brightnesses)))


def seed_for(brightness, loss_rate, einstein_a):
    unit = 16 * np.pi / 3 * constants.h * 22.235077e9 / constants.k * loss_rate / einstein_a
    return brightness / unit


def test_the_loss_rate_covers_cross_relaxation():
    """Against a solver with Γ = 1, and Γ_v = 5 written out."""
    keys = {"name": "h2o-22", "theta": 70, "doppler_width_kms": 0.6, "loss_rate": 6}
    found = water_at([1e10, 1e11, 1e12], np.geomspace(6, 150, 120), seed_intensity=seed_for(1, 6, 1.83e-9), **keys)
    wanted = [[0.3659, 0.6080, 1.1736], [0.009015, 0.04106, 0.10109], [0.002203, 0.002281, 0.002264]]
    np.testing.assert_allclose(found, wanted, rtol=1.5e-3)


def test_champs_water():
    """In CHAMP's conventions for the dipoles, the spacings and the signs."""
    parts = [
        part
        | {key: -part[key] for key in ("zeeman_per_gauss", "zeeman_lower_per_gauss")}
        | {"offset": offset, "einstein_a": part["einstein_a"] / (2 * part["upper"] + 1)}
        for part, offset in zip(PRESETS["h2o-22"].keys["component"], (-43_018, 0, 33_376), strict=True)
    ]
    keys = {"name": "h2o-22", "component": parts, "einstein_a": 1.83e-9 / 13, "theta": 45, "doppler_width_kms": 0.36}
    seed = seed_for(0.1, 1, 1.83e-9 / 13)
    found = water_at([9.71e9, 1.25e11, 2.67e12], np.geomspace(6, 400, 120), seed_intensity=seed, **keys)
    wanted = [[0.3011, 0.4377, 1.3444], [0.002081, 0.01438, 0.05809], [0.007677, 0.005865, 0.003216]]
    np.testing.assert_allclose(found, wanted, rtol=0.02)


@pytest.mark.parametrize(("name", "rest"), [("sio-1-0", 43122.075), ("sio-2-1", 86243.428), ("oh-1665", 1665.4018)])
def test_an_observed_frequency_becomes_a_velocity_by_the_true_rest_frequency(name, rest):
    table = pd.DataFrame({"frequency (MHz)": rest * (1 - np.arange(8) * 1000 / constants.c), "I": 1.0})
    velocities = read_spectrum(table, 0.1, None, None).velocities(at_one_gauss(name).rest_frequency)
    np.testing.assert_allclose(sorted(velocities), np.arange(8), atol=1e-6)


def test_init_says_that_a_methanol_field_depends_on_the_pumps(tmp_path):
    assert "many-fold" in cli("init", tmp_path / "a.toml", "--line", "ch3oh-44")
    assert "many-fold" in cli("init", tmp_path / "b.toml", "--line", "ch3oh-44", "--set", "sweep.B=1")
    assert "many-fold" not in cli("init", tmp_path / "c.toml", "--line", "oh-6035")
    assert "Did you mean ch3oh-6.7" in cli("lines", "ch3oh-6.8", expect=2)
