"""Fitting synthetic features, solved directly at points off the grid."""

import csv

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from helpers import ROOT, cli

import gridmaser
from gridmaser import BadInput, Job
from gridmaser.analysis.observed.features import read_observations
from gridmaser.fitting.fits import FeaturesFit, FitRequest
from gridmaser.fitting.search import confirming

pytestmark = pytest.mark.xdist_group("fit")
GRID = {"varpi_step": 7404.8, "varpi_bins": 301, "tau_points": 2}


@pytest.fixture(scope="module")
def sweep():
    axes = Job.from_file(ROOT / "jobs" / "paper.toml").to_dict()["sweep"]
    return gridmaser.solve(theta=axes["theta"], tau_f=[1, 2, *axes["tau_f"][23:]], B=axes["B"], **GRID)


def observe(errors, name="a", rng=None, **truth):
    face = gridmaser.solve(**truth, **GRID).maser.exit()
    centre = face.sel(varpi=0)
    exact = {"m_l": centre.maser.m_l, "p_c": face.maser.p_c, "i": centre.stokes_i, "evpa": centre.maser.evpa}
    row = {"name": name}
    for quantity, error in errors.items():
        error *= float(exact[quantity]) if quantity in ("i", "p_c") else 1
        row |= {quantity: float(exact[quantity]) + (rng.normal(0, error) if rng else 0), f"{quantity}_err": error}
    return row


def fit(sweep, *rows, **selection):
    return gridmaser.fit(sweep, pd.DataFrame(rows), **selection)


def test_intervals_hold_the_truth_68_percent_of_the_time(sweep):
    rng, count = np.random.default_rng(7), 200
    truth = pd.DataFrame(
        {
            "theta": rng.uniform(15, 85, count),
            "tau_f": np.exp(rng.uniform(1.8, 4.2, count)),
            "B": np.exp(rng.uniform(0.4, 2, count)),
        }
    )
    errors = {"m_l": 0.004, "p_c": 0.04, "i": 0.05}
    found = fit(sweep, *(observe(errors, str(n), rng, **row) for n, row in truth.iterrows()))
    found = found.join(truth.rename(index=str).add_prefix("true_"), on="name").dropna(subset="theta")
    nearest = found.loc[(found.theta - found.true_theta).abs().groupby(found.name).idxmin()]
    for name in truth:
        assert (
            0.60 < nearest[f"true_{name}"].between(nearest[f"{name}_low"], nearest[f"{name}_high"]).sum() / count < 0.76
        )


def test_both_sides_of_van_vleck_each_with_its_field_angle(sweep):
    found = fit(sweep, observe({"m_l": 0.003, "i": 0.03, "evpa": 2}, theta=47, tau_f=18, B=3, field_angle=25), B=3)
    below, above = (found[found.theta.between(*ends)].squeeze() for ends in ((40, 54.7), (54.7, 90)))
    assert (below.theta, below.tau_f, below.B, below.field_angle) == pytest.approx((47, 18, 3, 25), abs=0.1)
    assert (above.field_angle, above.field_angle_err) == pytest.approx((115, 2))
    direct = (
        observe({"m_l": 0}, theta=above.theta, tau_f=above.tau_f, B=3),
        observe({"m_l": 0}, theta=47, tau_f=18, B=3),
    )
    assert direct[0]["m_l"] == pytest.approx(direct[1]["m_l"], abs=1e-3)
    assert found.chi2.max() < 0.1
    assert found.probability.sum() == pytest.approx(1)


def test_field_angle_allows_for_faraday_rotation():
    plasma = {"B": 5, "faraday_coefficient": 0.08}
    sweep = gridmaser.solve(theta=np.arange(5, 90, 5), tau_f=[10, 13, 16, 20, 25], **plasma, **GRID)
    for theta, column in ((33, "field_angle"), (147, "field_angle_reversed")):
        found = fit(
            sweep, observe({"m_l": 0.002, "i": 0.02, "evpa": 1}, theta=theta, tau_f=18, field_angle=70, **plasma)
        )
        assert found.loc[(found.theta - 33).abs().idxmin(), column] == pytest.approx(70, abs=0.2)


def test_errors_far_below_a_cell_still_find_the_truth(sweep):
    found = fit(sweep, observe({"m_l": 2e-5, "i": 1e-4, "p_c": 1e-4}, theta=72, tau_f=18, B=3))
    row = found[found.theta > 55].squeeze()
    assert (row.theta, row.tau_f, row.B) == pytest.approx((72, 18, 3), rel=0.01)
    assert row.confirmed
    assert (row.theta_high - row.theta_low) / 2 < 0.5
    assert abs(row.theta - 72) < row.theta_high - row.theta_low


def test_warnings(sweep):
    def notes(row, data=sweep, **selection):
        return " | ".join(fit(data, row, **selection).notes)

    good = observe({"m_l": 0.005, "i": 0.05, "p_c": 0.05}, theta=65, tau_f=18, B=3)
    validity, direction = fit(sweep, good).query("theta > 55").notes.item().split("; ")
    assert validity == "outside the model's validity for circular polarization"
    assert direction.startswith("either direction of the field fits")
    faint = observe({"m_l": 0.005, "i": 0.05, "p_c": 0.05}, theta=65, tau_f=5, B=5)
    assert "validity" not in notes(faint)
    assert "B unconstrained" in notes(observe({"m_l": 0.005, "i": 0.05}, theta=65, tau_f=18, B=3))
    assert "theta unconstrained" in notes(observe({"i": 0.3}, theta=65, tau_f=18, B=3))
    assert "edge in tau_f" in notes(observe({"m_l": 0.005, "i": 0.05}, theta=65, tau_f=104, B=3))
    assert "too coarse" in notes(good, sweep.sel(theta=[0, 45, 90], tau_f=[3, 10, 100]), confirm=False)
    weak_field = gridmaser.solve(theta=np.arange(60, 91, 5), tau_f=[13, 16, 20, 25], B=0.02, **GRID)
    assert "outside the model's validity" in notes(
        observe({"m_l": 0.005, "i": 0.05}, theta=65, tau_f=18, B=3), weak_field
    )


@pytest.mark.parametrize("values", [{"m_l": 0.9}, {"m_l": 0.4, "i": 0.1}, {"i": 500}, {"evpa": 10}])
def test_no_poor_point_is_offered(values, sweep):
    (row,) = fit(sweep, {"name": "a"} | values | {f"{name}_err": 0.01 for name in values}).itertuples()
    assert row.notes.startswith("nothing fits")
    assert np.isnan([row.theta, row.tau_f, row.B]).all()


def test_gaps_are_not_bridged_and_a_narrow_band_gives_no_p_c(sweep):
    feature = observe({"m_l": 0.005, "i": 0.02, "p_c": 0.05}, theta=65, tau_f=18, B=3)
    holed = sweep.assign(status=sweep.status.where((sweep.tau_f != 20) | (sweep.theta == 0), 0))
    (row,) = fit(holed, feature).itertuples()
    assert (row.solution, "part of the sweep is unsolved" in row.notes) == (0, True)
    assert "unsolved" not in fit(holed, feature, tau_f=slice(40, 100)).notes[0]
    with pytest.raises(BadInput, match="band ends"):
        fit(sweep.sel(varpi=slice(-1e5, 1e5)), feature)
    with pytest.raises(BadInput, match="outside the solved range"):
        fit(sweep, feature, B=30)


def test_the_likelihood_plot_peaks_at_the_truth(sweep):
    (feature,) = read_observations(pd.DataFrame([observe({"m_l": 0.005, "i": 0.05}, theta=65, tau_f=18, B=3)]))
    request = FitRequest(sweep, "sweep", {"theta": slice(55, 90)})
    cells = FeaturesFit(request, [feature]).figure(feature).axes[0].collections[0]
    row, column = np.unravel_index(cells.get_array().argmax(), cells.get_array().shape)
    corners = cells.get_coordinates()[row : row + 2, column : column + 2]
    assert tuple(corners.mean(axis=(0, 1))) == pytest.approx((65, 18), rel=0.03)


def test_the_command_writes_names_as_text(survey_store, tmp_path):
    (tmp_path / "in.csv").write_text("name,m_l,m_l_err\n=1+1,0.1,0.01\n-12.5,0.99,0.001\n")
    words = "--sel", "n_e=0", "--plot", f"=1+1={tmp_path / 'a.png'}"
    assert "for 1 of 2 features" in cli("fit", survey_store, tmp_path / "in.csv", "-o", tmp_path / "out.csv", *words)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert {(row["name"], row["rays"][:1]) for row in rows} == {("'=1+1", "1"), ("'=1+1", "2"), ("-12.5", "")}
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_limits_are_one_sided_and_the_result_repeats_the_table(sweep):
    row = observe({"i": 0.02}, theta=70, tau_f=18, B=3) | {"epoch": "2009a", "x (mas)": 1.25}
    below, above = (fit(sweep, row | {"m_l": f"{sign}0.2"}, B=3) for sign in "<>")
    for found, side in ((below, 1), (above, -1)):
        for theta in found[["theta_low", "theta_high"]].values.ravel():
            assert side * (observe({"m_l": 0}, theta=theta, tau_f=18, B=3)["m_l"] - 0.2) < 0.01
    assert below.theta_low.min() < 54.7 < below.theta_high.max()
    first = below.iloc[0]
    assert list(first[["observed_m_l", "observed_m_l_limit", "epoch", "x (mas)"]]) == [0.2, "<", "2009a", 1.25]
    direct = gridmaser.solve(theta=first.theta, tau_f=first.tau_f, B=3, **GRID).maser.exit().maser
    assert first.tb_omega == pytest.approx(float(direct.tb_omega.max()), rel=0.01)
    assert first.R0_over_g_omega == pytest.approx(float(direct.R0_over_g_omega()), rel=0.02)


def test_unequal_errors_widen_one_side_of_the_interval(sweep):
    i = observe({"i": 0}, theta=70, tau_f=18, B=3)["i"]
    rows = [{"i": f"{i} {errors}"} for errors in ("+0.6 -0.6", "+0.6 -0.15")]
    even, uneven = (fit(sweep, row, B=3, theta=70).squeeze() for row in rows)
    assert (uneven.observed_i_err_above, uneven.observed_i_err_below) == (0.6, 0.15)
    assert even.tau_f_high - 18 == pytest.approx(18 - even.tau_f_low, rel=0.25)
    assert uneven.tau_f_high - 18 > 4 * (18 - uneven.tau_f_low)


def test_noise_that_cannot_be_measured_must_be_given(sweep):
    with pytest.raises(BadInput, match=r"I needs a positive error.*--noise"):
        gridmaser.fit_spectrum(sweep, pd.DataFrame({"velocity": np.arange(8) / 10, "I": 1.0}))


def test_the_solver_finds_what_a_coarse_sweep_cannot(sweep):
    coarse = sweep.sel(theta=[0, 30, 60, 90], tau_f=[3, 10, 100])
    row = observe({"m_l": 0.001, "i": 0.005, "p_c": 0.005}, theta=72, tau_f=25, B=3)
    confirmed, emulated = (fit(coarse, row, theta=slice(55, 90), confirm=asked).iloc[0] for asked in (True, False))
    assert list(confirmed[["theta", "tau_f", "B"]]) == pytest.approx([72, 25, 3], rel=0.01)
    assert list(emulated[["theta", "tau_f", "B"]]) != pytest.approx([72, 25, 3], rel=0.01)
    assert (confirmed.confirmed, emulated.confirmed) == (True, False)
    assert "not confirmed by the solver (--no-confirm)" in emulated.notes


def test_a_result_depends_on_neither_the_workers_nor_the_other_rows(sweep):
    errors, rng = {"m_l": 0.004, "p_c": 0.04, "i": 0.05}, np.random.default_rng(1)
    rows = [observe(errors, f"F{n}", rng, theta=20 + 2 * n, tau_f=18, B=3) for n in range(26)]
    alone, shared = (fit(sweep, *rows, workers=workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(alone, shared)
    assert fit(sweep, rows[-1]).B.tolist() == alone.query("name == 'F25'").B.tolist()
    with pytest.raises(BadInput, match="at least 1"):
        fit(sweep, *rows, workers=0)


def test_a_seed_that_the_sweep_holds_fixed_can_be_freed(sweep):
    face = gridmaser.solve(theta=70, tau_f=13, B=3, seed_intensity=1e-7, **GRID).maser.exit()
    width = float(face.maser.fwhm * abs(face.maser.velocity / face.varpi).max())
    row = observe({"i": 0.01}, theta=70, tau_f=13, B=3, seed_intensity=1e-7) | {"fwhm": f"{width}±{width / 2000}"}
    assumed = fit(sweep, row, B=3, theta=70).iloc[0]
    assert (assumed.solution, assumed.seed_intensity) == pytest.approx((0, 10**-8.2))
    freed = fit(sweep, row, B=3, theta=70, free=["seed_intensity"]).iloc[0]
    assert freed.seed_intensity_low < 1e-7 < freed.seed_intensity_high < 3e-7
    assert "seed_intensity is no axis of the sweep" in freed.notes


def test_the_commands_pass_on_their_reading_options(survey_store, tmp_path):
    (tmp_path / "in.csv").write_text("name,m_l (%)\na,10\n")
    cli(
        "fit",
        survey_store,
        tmp_path / "in.csv",
        "-o",
        tmp_path / "out.csv",
        "--error",
        "m_l=0.5%",
        "--sel",
        "n_e=0",
    )
    assert set(pd.read_csv(tmp_path / "out.csv").observed_m_l_err) == {0.005}

    axis = fits.Header({"CTYPE3": "VRAD", "CUNIT3": "km/s", "CRVAL3": 0.0, "CDELT3": 0.1})
    for name in "ab":
        fits.writeto(tmp_path / f"{name}.fits", np.ones((8, 2, 2)), axis)
    words = "fit-spectrum", survey_store, "I=a.fits", "V=b.fits", "--pixel", "1,0", "--noise", "I=0.1"
    assert "V needs a positive error" in cli(*words, "-o", "out.csv", "--sel", "n_e=0", cwd=tmp_path, expect=2)
    assert "is the table of observations" in cli(*words, "-o", "b.fits", cwd=tmp_path, expect=2)


def test_nothing_fits_names_the_measurement(sweep):
    assert "m_l = 0.9 is above the 0.6" in fit(sweep, {"m_l": "0.9±0.01"}).notes[0]
    assert "m_l = 0.4 where the other measurements allow" in fit(sweep, {"m_l": "0.4±0.01", "i": "0.1±0.01"}).notes[0]


def telescope(**truth):
    """What a telescope gives, with errors of a few per cent."""
    face = gridmaser.solve(tau_points=2, **truth).maser.exit()
    centre, maser = face.sel(varpi=0).maser, face.maser
    width = float(maser.fwhm * abs(maser.velocity / face.varpi).max())
    row = {"m_l": f"{float(centre.m_l)}±0.003", "evpa": f"{float(centre.evpa)}±1", "fwhm": f"{width}±{0.01 * width}"}
    values = {"tb_omega": float(maser.tb_omega.max()), "signed_p_c": float(maser.signed_p_c)}
    return row | {name: f"{value}±{0.03 * abs(value)}" for name, value in values.items()}


def test_the_doppler_width_is_fitted_so_the_field_does_not_scale_with_it():
    line = {"name": "sio-1-0", "tau_points": 2, "tolerance": 1e-4}
    sweep = gridmaser.solve(
        theta=np.arange(5, 91, 5), tau_f=[5, 6, 8, 10, 13], B=[2, 5, 12], doppler_width_kms=[0.4, 0.6, 0.9, 1.3], **line
    )
    row = telescope(name="sio-1-0", theta=147, tau_f=9, B=3, doppler_width_kms=0.5, field_angle=70)
    found = fit(sweep, row)
    best = found.loc[(found.theta - 147).abs().idxmin()]
    assert list(best[["theta", "tau_f", "B", "doppler_width_kms", "field_angle"]]) == pytest.approx(
        [147, 9, 3, 0.5, 70], rel=0.02
    )
    assert best.doppler_width_kms_low < 0.5 < best.doppler_width_kms_high
    assert (found.theta > 90).all()
    assert "doppler_width_kms_low" not in fit(sweep, row, doppler_width_kms=[0.4, 0.6])


@pytest.fixture(scope="module")
def matrix():
    keys = {"name": "sio-1-0", "response": "density-matrix"}
    depths = [4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 30, 38, 48]
    fields = np.geomspace(0.5, 4, 7)
    return keys, gridmaser.solve(
        theta=np.arange(0, 91, 6), tau_f=depths, B=fields, tau_points=2, tolerance=1e-4, **keys
    )


@pytest.mark.parametrize(("theta", "tau_f", "field"), [(33, 7.5, 2.2), (33, 34, 0.9), (153, 15, 1.3), (70, 27, 0.7)])
def test_a_density_matrix_sweep_where_v_reverses_and_the_evpa_turns(matrix, theta, tau_f, field):
    keys, sweep = matrix
    found = fit(sweep, telescope(theta=theta, tau_f=tau_f, B=field, field_angle=130, **keys))
    best = found.loc[(abs(found.theta - theta) + 20 * abs(np.log(found.B / field))).idxmin()]
    for name, truth in (("theta", theta), ("tau_f", tau_f), ("B", field)):
        assert best[f"{name}_low"] < truth < best[f"{name}_high"] < 1.5 * best[f"{name}_low"]
    assert best.field_angle == pytest.approx(130, abs=1)
    assert (best.response, "validity" in best.notes) == ("density-matrix", False)


def test_every_separate_solution_is_kept_where_v_reverses():
    """This source's five solutions lie in a row in θ, and three of them where the sign of p_c is about to jump."""
    keys = {"name": "sio-1-0", "response": "density-matrix"}
    axes = {"theta": np.arange(0, 91, 5), "tau_f": [10, 13, 16, 20, 25], "B": [1, 2.5, 6, 15]}
    sweep = gridmaser.solve(tau_points=2, tolerance=1e-4, **axes, **keys)
    row = telescope(theta=35, tau_f=15, B=2.2, **keys)
    found = fit(sweep, row).query("probability > 0.005").sort_values("theta")
    assert found.theta.tolist() == pytest.approx([18.5, 35, 95.5, 145, 161.5], abs=1.5)
    assert (found.theta_high - found.theta_low).max() < 6
    assert found.notes.str.contains("either direction").all()
    away = fit(sweep, row, theta=slice(135, 180)).query("probability > 0.005")
    assert sorted(away.theta) == pytest.approx([145, 161.5], abs=1.5)
    assert (away.B_los_low > 0).all()


def test_a_solution_that_a_coarse_sweep_hides_is_found_or_said_to_be_missing(monkeypatch):
    """The row is that of θ = 148.66°, τ_f = 34.1 and 3.41 G, with noise. The splines lead to a field toward us."""
    axes = {"theta": [0, 15, 30, 45, 54], "tau_f": [10, 16, 25, 40], "B": [0.3, 1.5, 10]}
    sweep = gridmaser.solve(name="sio-1-0", response="density-matrix", tau_points=2, tolerance=1e-4, **axes)
    row = {"tb_omega": "(1.32±0.12)e9", "m_l": "0.426±0.006", "evpa": "-68±2", "signed_p_c": "0.0147±0.0015"}
    best = fit(sweep, row).iloc[0]
    assert best.theta == pytest.approx(148.66, abs=2.5)
    assert best.B_low < 3.41 < best.B_high
    assert "may be missing" not in best.notes
    monkeypatch.setattr(confirming, "_MOST_SOLUTIONS_ASIDE", 0)
    assert fit(sweep, row).notes.str.contains("a solution may be missing").all()


def test_published_transfer_is_fitted_between_its_whole_bins():
    keys = {"transfer": "published", "varpi_step": 7404.8, "varpi_bins": 601, "tau_points": 21}
    sweep = gridmaser.solve(theta=[20, 30, 40], tau_f=[6, 8, 10], B=[10, 20, 30], **keys)
    face = gridmaser.solve(theta=30, tau_f=7, B=15, **keys | {"varpi_step": 5553.6, "varpi_bins": 801}).maser.exit()
    row = {"i": f"{float(face.stokes_i.max())}±0.01", "p_c": f"{float(face.maser.p_c)}±1e-4"}
    best = fit(sweep, row, theta=30).iloc[0]
    assert (best.tau_f, best.B, best.confirmed) == pytest.approx((7, 15, True), rel=0.005)


@pytest.mark.parametrize(("m_l", "is_unsure"), [("0.002±0.003", True), ("<0.01", True), ("0.1±0.003", False)])
def test_an_evpa_without_detected_polarization_gives_no_sure_field_angle(sweep, m_l, is_unsure):
    found = fit(sweep, {"m_l": m_l, "evpa": "20±2", "i": "5±0.5"}, B=1, confirm=False)
    assert set(found.notes.str.contains("angle is unsure")) == {is_unsure}


def test_a_limit_on_a_signed_quantity_is_noted(sweep):
    row = observe({"i": 0.05, "m_l": 0.005}, theta=70, tau_f=18, B=3)
    assert fit(sweep, row | {"signed_p_c": "<0.002"}).notes.str.contains("allows any negative value").all()


def test_v_with_its_best_multiple_of_i_removed():
    keys = {"name": "h2o-22", "tau_points": 2, "tolerance": 1e-3, "theta": 30, "doppler_width_kms": 0.6}
    sweep = gridmaser.solve(tau_f=[6, 7, 8, 9], B=[0.03, 0.1, 0.3], **keys)
    face = gridmaser.solve(tau_f=7.5, B=0.08, **keys).maser.exit()
    i, v = face.stokes_i.values.ravel(), face.stokes_v.values.ravel()
    cleaned = v - i * (v @ i) / (i @ i)
    row = {"i": f"{i.max()}±{i.max() / 100}", "p_c": f"{np.ptp(cleaned) / i.max()}±1e-6"}
    assert fit(sweep, row, leak=True).B.item() == pytest.approx(0.08, rel=0.01)
    assert fit(sweep, row).B.item() != pytest.approx(0.08, rel=0.03)


def test_axes_do_not_take_the_columns_of_the_result():
    sweep = gridmaser.solve(
        name=["sio-1-0", "sio-2-1"], field_angle=[10, 40], theta=[10, 20, 30, 40], tau_f=[6, 8, 10], tau_points=2
    )
    row = {"name": "mine", "m_l": 0.15, "m_l_err": 0.01}
    with pytest.raises(gridmaser.BadInput, match="which was observed"):
        fit(sweep, row)
    found = fit(sweep, row, name="sio-1-0")
    assert (set(found.name), set(found.line_name), set(found.sweep_field_angle)) == ({"mine"}, {"sio-1-0"}, {10})
    assert found.field_angle.isna().all()
