"""Fitting synthetic spectra, solved directly at points off the grid."""

import numpy as np
import pandas as pd
import pytest

import gridmaser
from gridmaser import BadInput

pytestmark = pytest.mark.xdist_group("fit_spectra")
SOURCE = {"theta": 143, "tau_f": 14.5, "B": 3.3, "field_angle": 40}


@pytest.fixture(scope="module")
def matrix():
    """Far coarser than a fit by interpolation alone would need."""
    keys = {"name": "sio-1-0", "response": "density-matrix"}
    axes = {"theta": np.arange(0, 91, 10), "tau_f": [5, 7, 10, 14, 19, 26, 35], "B": [0.5, 1, 2, 4, 8]}
    return keys, gridmaser.solve(tau_points=2, tolerance=1e-4, **axes, **keys)


def spectrum(keys, rng, noise, velocity=12.0, leak=0.0, **truth):
    """60 channels, each the mean of seven fine bins of a direct solution."""
    face = gridmaser.solve(tau_points=2, tolerance=1e-4, varpi_step=9038, varpi_bins=421, **keys, **truth).maser.exit()
    columns = {name: face[f"stokes_{name.lower()}"].values * 100 / float(face.stokes_i.max()) for name in "IQUV"}
    columns["V"] = columns["V"] + leak * columns["I"]
    columns["velocity"] = face.maser.velocity.values + velocity
    table = pd.DataFrame({name: values[:-1].reshape(60, 7).mean(axis=1) for name, values in columns.items()})
    return table.assign(**{name: table[name] + rng.normal(0, noise, 60) for name in "IQUV"})


def test_a_spectrum_gives_back_its_source(matrix, tmp_path):
    keys, sweep = matrix
    table = spectrum(keys, np.random.default_rng(0), 0.1, leak=0.01, theta=147, tau_f=22, B=1.2, field_angle=40)
    found = gridmaser.fit_spectrum(sweep, table, noise=0.1, leak=True, plot=tmp_path / "fit.png")
    best = found.iloc[0]
    assert best.theta == pytest.approx(147, abs=2)
    assert list(best[["tau_f", "B", "field_angle", "leak"]]) == pytest.approx([22, 1.2, 40, 0.01], rel=0.08)
    assert list(best[["velocity", "flux_scale"]]) == pytest.approx([12, 100], rel=0.002)
    assert best.chi2 == pytest.approx(best.dof, rel=0.25)
    assert (tmp_path / "fit.png").stat().st_size > 20_000


def test_two_blended_features_get_no_answer(matrix):
    keys, sweep = matrix
    one, other = (spectrum(keys, np.random.default_rng(n), 0.2, theta=40, tau_f=12, B=1) for n in (0, 1))
    blend = one.assign(**{name: one[name] + 0.5 * np.roll(other[name], 12) for name in "IQUV"})
    (row,) = gridmaser.fit_spectrum(sweep, blend, noise=0.25).itertuples()
    assert (row.solution, "blend" in row.notes) == (0, True)
    assert np.isnan(row.B)
    assert row.chi2 > 10 * row.dof


@pytest.mark.parametrize("tau_f", [7.4, 15])
def test_a_water_spectrum_whose_hyperfine_lines_blend_as_the_width_grows(tau_f):
    keys = {"name": "h2o-22", "tau_points": 2, "tolerance": 1e-3}
    depths, widths = [[6, 7, 8, 9], [12, 14, 17, 20]][tau_f > 10], [0.3, 0.4, 0.55, 0.75]
    sweep = gridmaser.solve(theta=30, tau_f=depths, B=[0.05, 0.15, 0.4], doppler_width_kms=widths, **keys)
    truth = {"theta": 30, "tau_f": tau_f, "B": 0.22, "doppler_width_kms": 0.47}
    face = gridmaser.solve(varpi_step=2600, varpi_bins=421, **keys, **truth).maser.exit()
    fine = {name: face[f"stokes_{name.lower()}"] * 100 / face.stokes_i.max() for name in "IV"}
    fine["velocity"] = face.maser.velocity + 14
    table = pd.DataFrame({name: values.values[1:].reshape(60, 7).mean(axis=1) for name, values in fine.items()})
    table[["I", "V"]] += np.random.default_rng(0).normal(0, [0.2, 0.01], (60, 2))
    (best,) = gridmaser.fit_spectrum(sweep, table, noise={"I": 0.2, "V": 0.01}, theta=30).itertuples()
    assert [best.tau_f, best.B, best.doppler_width_kms] == pytest.approx([tau_f, 0.22, 0.47], rel=0.03)
    assert best.velocity == pytest.approx(14, abs=0.003)


def test_a_spectrum_of_two_rays_from_a_sweep_that_starts_at_no_depth():
    grid = {"theta": [20, 30, 40, 50], "tau_f": [0, 4, 5, 6, 8, 10], "B": 5, "varpi_step": 18512, "varpi_bins": 301}
    sweep = gridmaser.solve(rays=2, tau_points=2, tolerance=1e-4, dtype="float32", **grid)
    table = spectrum({"rays": 2, "B": 5}, np.random.default_rng(0), 0.1, theta=33, tau_f=7)
    best = gridmaser.fit_spectrum(sweep, table, noise=0.1).iloc[0]
    assert [best.theta, best.tau_f] == pytest.approx([33, 7], rel=0.03)


@pytest.fixture(scope="module")
def band(matrix):
    """The source without noise at 12 km/s, among 600 empty channels."""
    line = spectrum(matrix[0], np.random.default_rng(0), 0, **SOURCE).sort_values("velocity")
    step = line.velocity.diff().mean()
    table = pd.DataFrame({name: np.pad(line[name], 300) for name in "IQUV"})
    return table.assign(velocity=line.velocity.min() + step * (np.arange(660) - 300))


def noisy(table, seed=0):
    rng = np.random.default_rng(seed)
    return table.assign(**{name: table[name] + rng.normal(0, 0.3, len(table)) for name in "IQUV"})


def assert_is_the_source(found):
    best = found.iloc[0]
    for name, truth in (SOURCE | {"B_los": -3.3 * np.cos(np.radians(143))}).items():
        error = best.field_angle_err if name == "field_angle" else (best[f"{name}_high"] - best[f"{name}_low"]) / 2
        assert abs(best[name] - truth) < 3.5 * error < 0.5 * truth
    assert best.confirmed


def test_noise_is_measured_in_the_empty_channels_and_a_wrong_one_is_noted(matrix, band):
    measured, given, wrong = (gridmaser.fit_spectrum(matrix[1], noisy(band), noise=n) for n in (None, 0.3, 0.36))
    assert_is_the_source(measured)
    assert measured.chi2[0] == pytest.approx(given.chi2[0], rel=0.1)
    assert "empty channels disagree" not in given.notes[0]
    assert "empty channels disagree" in wrong.notes[0]
    assert measured.dof[0] < 4 * 60


def test_empty_channels_do_not_hide_a_blend(matrix, band):
    blend = band.assign(**{name: band[name] + 0.06 * np.roll(band[name], 7) for name in "IQUV"})
    (row,) = gridmaser.fit_spectrum(matrix[1], noisy(blend), noise=0.33).itertuples()
    assert (row.solution, "blend" in row.notes) == (0, True)


def test_zeros_at_the_ends_are_not_noise(matrix, band):
    padded = noisy(band)
    padded.loc[abs(padded.velocity - 12) > 8, list("IQUV")] = 0
    assert_is_the_source(gridmaser.fit_spectrum(matrix[1], padded))


def test_a_bad_channel_and_an_unread_column_are_named(matrix, band):
    table = noisy(band).rename(columns={"U": "U_Jy"}).drop(columns="Q")
    table.loc[330, "V"] = -99
    with pytest.warns(gridmaser.GridmaserWarning, match="not read: U_Jy"):
        found = gridmaser.fit_spectrum(matrix[1], table, noise=0.3)
    assert f"the channel of V at {table.velocity[330]:.2f} km/s" in found.notes.item()


def test_no_line(matrix, band, tmp_path):
    empty = noisy(band.assign(I=0, Q=0, U=0, V=0))
    (row,) = gridmaser.fit_spectrum(matrix[1], empty, plot=tmp_path / "fit.png").itertuples()
    assert (row.solution, row.notes.startswith("no line is detected")) == (0, True)
    assert (tmp_path / "fit.png").exists()


def test_a_range_picks_the_fainter_feature(matrix, band):
    two = noisy(band.assign(**{name: band[name] + 3 * np.roll(band[name], 120) for name in "IQUV"}))
    assert "only the brightest feature is fitted" in gridmaser.fit_spectrum(matrix[1], two).notes[0]
    found = gridmaser.fit_spectrum(matrix[1], two, range=(9, 15))
    assert_is_the_source(found)
    assert found.velocity[0] == pytest.approx(12, abs=0.01)
    for bad in ("9", "a:b", (900, 901)):
        with pytest.raises(BadInput, match="km/s"):
            gridmaser.fit_spectrum(matrix[1], two, range=bad)


def test_a_baseline(matrix, band):
    offset = band.velocity - 10
    curved = noisy(band.assign(I=band.I + 4 + 0.3 * offset - 0.01 * offset**2, V=band.V + 0.1 * offset))
    assert gridmaser.fit_spectrum(matrix[1], curved, noise=0.3).solution.tolist() == [0]
    assert_is_the_source(gridmaser.fit_spectrum(matrix[1], curved, baseline=2))


def test_hanning_smoothing_adds_no_information(matrix, band):
    plain = noisy(band)
    smooth = plain.assign(**{name: np.convolve(plain[name], [0.25, 0.5, 0.25], "same") for name in "IQUV"})[1:-1]
    before = gridmaser.fit_spectrum(matrix[1], plain).iloc[0]
    after = gridmaser.fit_spectrum(matrix[1], smooth, smoothing="hanning")
    assert_is_the_source(after)
    assert (after.B_los_high - after.B_los_low)[0] == pytest.approx(before.B_los_high - before.B_los_low, rel=0.2)
    assert "noise is correlated" in gridmaser.fit_spectrum(matrix[1], smooth).notes[0]
