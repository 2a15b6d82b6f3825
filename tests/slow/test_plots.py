"""What figures draw, and what tables hold."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import SMALL_JOB, changed, cli
from matplotlib.backends.backend_agg import FigureCanvasAgg

import gridmaser
from gridmaser import BadInput
from gridmaser.analysis.plots.branches import Branches
from gridmaser.analysis.plots.captions import caption
from gridmaser.analysis.plots.kinds import KINDS
from gridmaser.analysis.plots.paper import draw_all
from gridmaser.job.sections import SECTION_OF, SECTIONS
from gridmaser.store.reading import shard_files

CHAIN = {"B": 50, "n_e": 0, "rays": 1}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_has_data_and_no_clipped_label_or_covered_axes(kind, small):
    figure = gridmaser.plot(small, kind)
    FigureCanvasAgg(figure).draw()
    assert all(axes.lines or axes.collections for axes in figure.axes)
    assert any(axes.get_xlabel() for axes in figure.axes)
    drawn = figure.get_tightbbox()
    assert min(drawn.x0, drawn.y0) >= 0
    assert (np.array([drawn.x1, drawn.y1]) <= figure.get_size_inches()).all()
    for legend in figure.legends:
        assert not any(legend.get_window_extent().overlaps(axes.get_window_extent()) for axes in figure.axes)


def test_curves_are_the_data(small):
    top, bottom = gridmaser.plot(small, "polarization", **CHAIN, tau_f=[6, 10]).axes
    centre = small.sel(**CHAIN, tau=1, varpi=0, tau_f=10)
    np.testing.assert_array_equal(top.lines[1].get_xydata().T, [centre.theta, centre.maser.m_l])
    np.testing.assert_array_equal(bottom.lines[1].get_ydata(), [np.nan, 90, 0, 0])
    assert top.lines[2].get_ydata()[-1] == pytest.approx(1 / 3)


def test_evpa_has_no_false_jump():
    sweep = gridmaser.solve(
        theta=np.arange(0, 91, 2), tau_f=2, faraday_coefficient=5, seed=[1e-9, 1e-9, 0, 0], varpi_bins=1
    )
    drawn = gridmaser.plot(sweep, "polarization").axes[1].lines[0]
    np.testing.assert_allclose(drawn.get_ydata(), np.degrees(5 * np.cos(np.radians(drawn.get_xdata()))), atol=0.01)


def test_maps_are_the_data_and_unsolved_points_are_gaps(small):
    solved = (small.theta != 30) | (small.tau_f != 6)
    holed = small.where(solved).assign(status=small.status.where(solved, 0))
    cells = gridmaser.plot(holed, "map-theta-tauf", **CHAIN).axes[0].collections[0].get_array()
    np.testing.assert_array_equal(cells.filled(np.nan), holed.sel(**CHAIN, tau=1, varpi=0).maser.m_l.T)
    assert np.argwhere(cells.mask).tolist() == [[1, 1]]
    assert np.isnan(gridmaser.plot(holed, "polarization", **CHAIN).axes[0].lines[1].get_ydata()).tolist() == [
        False,
        True,
        False,
        False,
    ]


def test_two_stores_overlaid(small):
    ordered = gridmaser.solve(B=50, theta=[10, 50], tau_f=10, **SMALL_JOB["grid"])
    figure = gridmaser.plot(small, "polarization", against=ordered, **CHAIN)
    (dashed,) = (line for line in figure.axes[0].lines if line.get_linestyle() == "--")
    np.testing.assert_array_equal(dashed.get_ydata(), ordered.sel(tau=1, varpi=0).maser.m_l)
    names = {text.get_text().split(",")[0] for text in figure.legends[0].texts}
    assert {"published transfer", "ordered transfer"} <= names


def test_bad_requests_name_the_cure(small):
    for kind, selection, message in (
        ("spectrum", {}, "Did you mean spectra"),
        ("spectra", {"theta": 31}, "nearest values are 0, 30, 56"),
        ("spectra", {"thet": 0}, "Did you mean theta"),
        ("polarization", {"theta": 0}, "dimension theta"),
    ):
        with pytest.raises(BadInput, match=message):
            gridmaser.plot(small, kind, **selection)


def test_the_papers_figures_are_drawn_or_named(survey_store, tmp_path):
    shown = cli("plot", survey_store, "paper", "-o", tmp_path)
    assert "Left out figure-09-strong-faraday: the store has no n_e" in shown
    assert (tmp_path / "figure-11-watson-ratio.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.iterdir())) == shown.count("Wrote") == 20 - shown.count("Left out") >= 10


def test_csv_has_a_row_of_exit_observables_for_each_point(small_store, small, tmp_path):
    cli("export", small_store, "-o", tmp_path / "all.csv", "--sel", "tau_f=6:10")
    table = pd.read_csv(tmp_path / "all.csv").set_index(["n_e", "rays", "theta", "tau_f"])
    assert len(table) == 32
    row, point = table.loc[400, 2, 30, 10], small.sel(B=50, n_e=400, rays=2, theta=30, tau_f=10)
    centre = point.sel(varpi=0, tau=1)
    wanted = [
        centre.stokes_i,
        centre.maser.m_l,
        centre.maser.evpa,
        point.sel(tau=1).maser.p_c,
        point.counter_u.sel(varpi=0, tau=0),
    ]
    assert list(row[["i", "m_l", "evpa", "p_c", "counter_u"]]) == pytest.approx(np.array(wanted))
    assert (row["status"], row["valid"]) == ("done", bool(point.maser.valid))
    assert table.xs(1, level="rays")["counter_i"].isna().all()


def test_netcdf_holds_the_selection(small_store, small, tmp_path):
    cli("export", small_store, "-o", tmp_path / "part.nc", "--sel", "theta=30,56", "--sel", "tau=1")
    with xr.open_dataset(tmp_path / "part.nc") as found:
        xr.testing.assert_equal(found, small.sel(theta=[30, 56], tau=[1]))
        xr.testing.assert_equal(found.maser.R0, small.sel(theta=[30, 56], tau=[1]).maser.R0)


def test_status_counts_points_outside_validity(tmp_path, client):
    job = changed(
        SMALL_JOB, sweep={"B": 1, "n_e": 0, "rays": 1, "theta": 80, "tau_f": [4, 250]}, model={"transfer": "ordered"}
    )
    gridmaser.run(gridmaser.Job(job), tmp_path / "out.zarr", client)
    assert json.loads(cli("status", tmp_path / "out.zarr", "--json"))["outside_validity"] == 1


def test_an_exit_query_decodes_little_of_the_cloud(small_store, monkeypatch):
    sweep, decode, parts = gridmaser.open_sweep(small_store), shard_files.decode_chunk, []

    def counting(encoded, *shape):
        parts.append(encoded)
        return decode(encoded, *shape)

    monkeypatch.setattr(shard_files, "decode_chunk", counting)
    sweep.stokes_i.sel(tau=1).compute()
    of_the_exit = len(parts)
    sweep.stokes_i.compute()
    assert 0 < of_the_exit < 0.4 * (len(parts) - of_the_exit)


def test_evpa_curves_are_in_the_usual_range_across_the_field():
    keys = {"tau_f": 10, "field_angle": 20, "faraday_coefficient": 0.02, "varpi_bins": 1, "tau_points": 2}
    sweep = gridmaser.solve(theta=np.arange(10, 171, 10), **keys)
    theta, evpa = gridmaser.plot(sweep, "polarization").axes[1].lines[0].get_data()
    assert evpa[theta == 90] == pytest.approx(-70)
    assert abs(np.diff(evpa)).max() <= 90


def test_the_papers_figures_are_for_the_command(small_store):
    with pytest.raises(gridmaser.BadInput, match="gridmaser plot STORE paper"):
        gridmaser.plot(small_store, "paper")


def test_plots_say_where_the_field_lies_and_where_the_model_stops_holding():
    sweep = gridmaser.solve(theta=[20, 40, 80], tau_f=[4, 60], field_angle=20, varpi_bins=3, tau_points=2)
    figure = gridmaser.plot(sweep, "polarization")
    top, bottom = figure.axes
    assert "field at 20°" in bottom.get_ylabel()
    assert {"projected field", "model does not hold"} <= {text.get_text() for text in figure.legends[0].texts}
    np.testing.assert_allclose(top.collections[0].get_offsets()[:, 1], sweep.sel(tau_f=60, tau=1, varpi=0).maser.m_l)
    assert len(gridmaser.plot(sweep, "map-theta-tauf").axes[0].collections[1].get_offsets()) == 3


def test_the_papers_figures_name_the_splitting_and_draw_the_zero_contour():
    keys = {"theta": [0, 45, 90], "tau_f": [1, 10], "varpi_step": 9e4, "varpi_bins": 41, "tau_points": 2}
    wide = dict(draw_all(gridmaser.solve(B=[1, 2], zeeman_per_gauss=451_900, **keys), {}))
    assert [axes.get_title() for axes in wide["figure-01-splitting-circular"].axes] == ["Δω/W = 0.5", "Δω/W = 1"]
    axes = dict(draw_all(gridmaser.solve(B=10, **keys), {}))["figure-14-linear-less-circular"].axes[0]
    assert [list(drawn.levels) for drawn in axes.collections if hasattr(drawn, "levels")] == [[0]]


def test_panels_share_their_scales():
    sweep = gridmaser.solve(B=[1, 5], theta=[20, 50, 80], tau_f=[5, 10], varpi_step=3e4, varpi_bins=161, tau_points=2)
    for kind in KINDS:
        figure = gridmaser.plot(sweep, kind, B=[1, 5])
        rows = {}
        for axes in figure.axes:
            if axes.get_subplotspec() and not hasattr(axes, "_colorbar"):
                limits = axes.get_ylim(), *(mesh.get_clim() for mesh in axes.collections[:1] if KINDS[kind].y)
                rows.setdefault(axes.get_subplotspec().rowspan.start, set()).add(limits)
        assert [len(limits) for limits in rows.values()] == [1] * len(rows), kind


@pytest.mark.parametrize("seed", range(20))
def test_evpa_curves_that_nearly_agree_lie_together_whichever_way_they_flip(seed):
    rng, theta, branches = np.random.default_rng(seed), np.arange(0, 91.0, 3), Branches()
    base = rng.uniform(-90, 90) + rng.uniform(-1, 1) * theta
    flips = [rng.choice([-90, 90]) / (1 + np.exp((theta - rng.uniform(50, 60)) / 0.5)) for _ in range(4)]
    curves = [(base + flip + rng.uniform(-8, 8) + 90) % 180 - 90 for flip in flips]
    placed = np.array([branches.placed(theta, curve, anchor=30) for curve in curves])
    np.testing.assert_allclose((placed - curves + 90) % 180, 90)
    assert np.ptp(placed[:, abs(theta - 55) > 9], axis=0).max() < 17


def test_a_title_names_each_changed_key_by_its_symbol():
    keys = {"name": "sio-2-1", "theta": [20, 70], "tau_f": 2, "varpi_bins": 3, "tau_points": 2}
    plain = gridmaser.plot(gridmaser.solve(**keys), "polarization").get_suptitle()
    assert plain.replace("\n", " ").startswith("SiO v=1 J=2-1, populations, B = 1 G")
    changes = {"loss_rate": 2, "field_angle": 20, "doppler_width_kms": 0.5, "counter_seed_ratio": 0.1, "rays": 2}
    title = gridmaser.plot(gridmaser.solve(**keys | changes), "polarization").get_suptitle()
    for words in ("Γ = 2 s", "field at 20°", "W = 0.5 km/s", "i_{0,1}$ = 0.1", "2 rays"):
        assert (words in title, words in plain) == (True, False)
    for key in {*SECTION_OF} - {
        key for name in ("grid", "solver", "output", "about") for key in SECTIONS[name].model_fields
    }:
        value = {"name": "oh-1665", "response": "populations", "faraday": "si"}.get(key, 1)
        assert f"{key} =" not in caption(key, value) or key in ("B", "seed")


def test_spectra_against_velocity_have_each_lines_own():
    sweep = gridmaser.solve(name=["sio-1-0", "sio-2-1"], theta=30, tau_f=8, tau_points=2)
    top = gridmaser.plot(sweep, "spectra-velocity").axes[0]
    assert top.get_yscale() == "linear"
    for line, frequency in zip(top.lines, (43.122e9, 86.24337e9), strict=True):
        velocity, intensity = line.get_data()
        assert velocity[1] - velocity[0] == pytest.approx(
            -299_792.458 * float(sweep.varpi.diff("varpi")[0]) / (2 * np.pi * frequency)
        )
        assert velocity[intensity.argmax()] == 0
