"""Fitting synthetic features, solved directly at points off the grid."""

import codecs
import csv

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli

import gridmaser
from gridmaser import BadInput, Job
from gridmaser.analysis.fitting.observations import read_observations
from gridmaser.analysis.fitting.surface import families
from gridmaser.analysis.plots.likelihood import draw_likelihood

pytestmark = pytest.mark.xdist_group("fit")
GRID = {"varpi_step": 7404.8, "varpi_bins": 301, "tau_points": 2}
TABLE = "name,m_l,m_l_err,i,i_err\nA,0.125,0.01,3.5,0.25\nB,,,12,1\n"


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
    faint = observe({"m_l": 0.005, "i": 0.05, "p_c": 0.05}, theta=65, tau_f=7, B=5)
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
    cells = draw_likelihood(families(sweep, {"theta": slice(55, 90)}), feature).axes[0].collections[0]
    place = np.unravel_index(cells.get_array().argmax(), cells.get_array().shape)
    assert tuple(cells.get_coordinates()[place]) == pytest.approx((65, 18), rel=0.03)


def measurements(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return {feature.name: feature.measured for feature in read_observations(tmp_path / "table.csv")}


@pytest.mark.parametrize(
    "saved",
    [
        TABLE,
        codecs.BOM_UTF8 + TABLE.encode(),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace(",", ";").replace(".", ","),
        ("Größe, 2024\n# name, m_l and i\n\n" + TABLE + ",,,,\n\n").encode("cp1252"),
        TABLE.upper().replace("\n", "\r\n"),
        TABLE.replace("0.125,0.01", "12.5%,1 %"),
        TABLE.replace("m_l,m_l_err", "m_l (%),m_l_err [%]").replace("0.125,0.01", "12.5,1"),
        TABLE.replace("3.5", '"3,5"').replace(",,,", ", NaN, n/a,"),
    ],
    ids=[
        "plain",
        "bom",
        "utf16-tabs",
        "decimal-commas",
        "title",
        "capitals",
        "percent-cells",
        "percent-header",
        "quoted",
    ],
)
def test_tables_as_observers_save_them(saved, tmp_path):
    assert measurements(tmp_path, saved) == {"A": {"m_l": (0.125, 0.01), "i": (3.5, 0.25)}, "B": {"i": (12, 1)}}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("C,abc,0.1,,", "not a number"),
        ("C,0.1,,,", "positive m_l_err"),
        ("C,12,1,,", "mark percentages"),
        ("C,12%,1,,", "same unit"),
        ("C,0,1,0,01,3,1", "more cells"),
        ('C,,,"1,234",1', "thousands"),
        ("Größe,0.1,0.1,,", "--encoding"),
    ],
)
def test_a_bad_row_is_named_by_its_line(row, message, tmp_path):
    with pytest.raises(BadInput, match=f"table.csv, line 5: .*{message}"):
        measurements(tmp_path, f"A title\n{TABLE}{row}\n".encode("cp1252"))


def test_the_command_writes_names_as_text(quickstart_store, tmp_path):
    (tmp_path / "in.csv").write_text("name,m_l,m_l_err\n=1+1,0.1,0.01\n-12.5,0.99,0.001\n")
    words = "--sel", "n_e=0", "--plot", f"=1+1={tmp_path / 'a.png'}"
    assert "for 1 of 2 features" in cli(
        "fit", quickstart_store, tmp_path / "in.csv", "-o", tmp_path / "out.csv", *words
    )
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert {(row["name"], row["rays"][:1]) for row in rows} == {("'=1+1", "1"), ("'=1+1", "2"), ("-12.5", "")}
    assert (tmp_path / "a.png").stat().st_size > 10_000
