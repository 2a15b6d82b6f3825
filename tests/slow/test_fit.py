"""Fitting synthetic features, solved directly at points off the grid."""

import csv

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from gridmaser.analysis.fitting.families import families
from gridmaser.analysis.fitting.results import lattices_for
from gridmaser.analysis.plots.likelihood import draw_likelihood
from helpers import ROOT, cli

import gridmaser
from gridmaser import BadInput, Job
from gridmaser.analysis.observed.features import read_observations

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
    rng, count = np.random.default_rng(7), 300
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
    assert "grid too coarse" in row.notes


def test_warnings(sweep):
    def notes(row, data=sweep, **selection):
        return " | ".join(fit(data, row, **selection).notes)

    good = observe({"m_l": 0.005, "i": 0.05, "p_c": 0.05}, theta=65, tau_f=18, B=3)
    assert fit(sweep, good).query("theta > 55").notes.tolist() == [
        "outside the model's validity for circular polarization"
    ]
    faint = observe({"m_l": 0.005, "i": 0.05, "p_c": 0.05}, theta=65, tau_f=5, B=5)
    assert "validity" not in notes(faint)
    assert "B unconstrained" in notes(observe({"m_l": 0.005, "i": 0.05}, theta=65, tau_f=18, B=3))
    assert "theta unconstrained" in notes(observe({"i": 0.3}, theta=65, tau_f=18, B=3))
    assert "edge in tau_f" in notes(observe({"m_l": 0.005, "i": 0.05}, theta=65, tau_f=104, B=3))
    assert "too coarse" in notes(good, sweep.sel(theta=[0, 45, 90], tau_f=[3, 10, 100]))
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
    assert fit(holed, feature).solution.tolist() == [0]
    with pytest.raises(BadInput, match="band ends"):
        fit(sweep.sel(varpi=slice(-1e5, 1e5)), feature)
    with pytest.raises(BadInput, match="outside the solved range"):
        fit(sweep, feature, B=30)


def test_the_likelihood_plot_peaks_at_the_truth(sweep):
    (feature,) = read_observations(pd.DataFrame([observe({"m_l": 0.005, "i": 0.05}, theta=65, tau_f=18, B=3)]))
    cells = (
        draw_likelihood(lattices_for(families(sweep, {"theta": slice(55, 90)}), [feature]), feature)
        .axes[0]
        .collections[0]
    )
    place = np.unravel_index(cells.get_array().argmax(), cells.get_array().shape)
    assert tuple(cells.get_coordinates()[place]) == pytest.approx((65, 18), rel=0.03)


def test_the_command_writes_names_as_text(quickstart_store, tmp_path):
    (tmp_path / "in.csv").write_text("name,m_l,m_l_err\n=1+1,0.1,0.01\n-12.5,0.99,0.001\n")
    words = "--sel", "n_e=0", "--plot", f"=1+1={tmp_path / 'a.png'}"
    assert "for 1 of 2 features" in cli(
        "fit", quickstart_store, tmp_path / "in.csv", "-o", tmp_path / "out.csv", *words
    )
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


def test_what_is_read_but_cannot_be_fitted_is_refused(sweep):
    with pytest.raises(BadInput, match="cannot model a splitting"):
        fit(sweep, {"splitting": "1.7±0.1"})
    with pytest.raises(BadInput, match=r"I needs a positive error.*--noise"):
        gridmaser.fit_spectrum(sweep, pd.DataFrame({"velocity": np.arange(8) / 10, "I": 1.0}))


def test_the_commands_pass_on_their_reading_options(quickstart_store, tmp_path):
    (tmp_path / "in.csv").write_text("name,m_l (%)\na,10\n")
    cli(
        "fit",
        quickstart_store,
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
    words = "fit-spectrum", quickstart_store, "I=a.fits", "V=b.fits", "--pixel", "1,0", "--noise", "I=0.1"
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


def test_axes_do_not_take_the_columns_of_the_result():
    sweep = gridmaser.solve(
        name=["sio-1-0", "sio-2-1"], field_angle=[10, 40], theta=[10, 20, 30, 40], tau_f=[6, 8, 10], tau_points=2
    )
    row = {"name": "mine", "m_l": 0.15, "m_l_err": 0.01}
    with pytest.raises(gridmaser.BadInput, match="which was observed"):
        fit(sweep, row)
    found = fit(sweep, row, name="sio-1-0")
    assert (set(found.name), set(found.line_name), set(found.sweep_field_angle)) == ({"mine"}, {"sio-1-0"}, {10, 40})
    assert found.field_angle.isna().all()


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
