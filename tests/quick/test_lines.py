"""Any line, and the density matrix: against other codes, exact limits and conservation."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DATA, ROOT, cli, largest_difference
from scipy import integrate

import gridmaser
from gridmaser import BadInput, GridmaserError, Job, solve
from gridmaser.job.document import from_bare_keys, overridden
from gridmaser.job.effort import slow_chains_warning
from gridmaser.job.presets import PRESETS
from gridmaser.physics.angular import clebsch_gordan
from gridmaser.solver.continuation import solve_cloud
from gridmaser.solver.problem import Levels
from gridmaser.solver.response import level_bands
from gridmaser.store.format.schema import STOKES, Layout
from gridmaser.sweep.clouds import clouds_of, numerics_of

MATRIX = {"response": "density-matrix"}
SMALL = {"varpi_step": 2e5, "varpi_bins": 21, "tau_points": 3, "tolerance": 1e-5}
CHAMP = pd.read_csv(DATA / "champ.csv", comment="#")


def test_clebsch_gordan_against_the_tables():
    assert clebsch_gordan(1, 0, 1, 0, 2, 0) == pytest.approx(np.sqrt(2 / 3))
    assert clebsch_gordan(1, 1, 1, -1, 1, 0) == pytest.approx(np.sqrt(1 / 2))
    assert clebsch_gordan(0.5, -0.5, 1, 1, 0.5, 0.5) == pytest.approx(-np.sqrt(2 / 3))


@pytest.mark.parametrize(
    "rows",
    [rows for _, rows in CHAMP.groupby(["response", "upper", "B", "theta"])],
    ids=lambda rows: "-".join(map(str, rows.iloc[0, [0, 1, 3, 5]])),
)
def test_champ(rows):
    keys = rows.iloc[0, :6].to_dict() | {"zeeman_per_gauss": 750, "tolerance": 1e-4, "tau_points": 2}
    found = solve(tau_f=rows.tau_f.tolist(), varpi_step=keys["doppler_width"] / 40, varpi_bins=241, **keys).maser.exit()
    centre = found.sel(varpi=0)
    np.testing.assert_allclose(centre.stokes_i, rows.i, rtol=1e-3)
    ours = [centre.stokes_q / centre.stokes_i, centre.stokes_u / centre.stokes_i, found.maser.signed_p_c]
    np.testing.assert_allclose(ours, rows[["q_over_i", "u_over_i", "p_c"]].T, atol=5e-4)


@pytest.mark.parametrize("coherent", [False, True])
def test_the_reference_method_with_half_integer_components_and_an_oblique_pump(coherent):
    names = ("upper", "lower", "zeeman_per_gauss", "zeeman_lower_per_gauss", "offset", "einstein_a")
    parts = [(1.5, 0.5, 40, -25, 30, 1.2), (0.5, 1.5, -15, 30, 0, 0.7)]
    keys = {"component": [dict(zip(names, part, strict=True)) for part in parts], "einstein_a": 1, "loss_rate": 20}
    keys |= {"theta": 115, "field_angle": 35, "seed": [1e-4, 1e-9, -2e-9, 1e-9], "faraday_coefficient": 0.2}
    keys |= {"pump_alignment": 0.1, "pump_alignment_lower": -0.05, "pump_theta": 50, "pump_phi": 20}
    keys |= {"tau_f": [0, 4], "doppler_width": 1000, "varpi_step": 100, "varpi_bins": 61, "tau_points": 3}
    keys |= MATRIX if coherent else {}
    found, wanted = solve(**keys), solve(**keys, method="reference", tolerance=1e-5)
    assert min(float(abs(found[name] / found.stokes_i).max()) for name in STOKES) > 0.01
    assert largest_difference(found, wanted) < 1e-5
    np.testing.assert_allclose(found.peak_rate, wanted.peak_rate, rtol=1e-3)


def test_the_reference_method_compiles_nothing_and_gives_the_papers_line(monkeypatch):
    keys = SMALL | {"theta": 40, "tau_f": [2, 7], "B": 120, "faraday_coefficient": 0.2}
    wanted = solve(**keys | {"tolerance": 1e-7})
    script = f"import gridmaser; print(*gridmaser.solve(**{keys}, method='reference').stokes_v.values.ravel())"
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    found = np.array(subprocess.check_output([sys.executable, "-c", script]).split(), float)
    assert abs((found - wanted.stokes_v.values.ravel()) / wanted.stokes_i.values.ravel()).max() < 1e-5


@pytest.mark.parametrize("keys", [{"rays": 2}, {"transfer": "published"}, {"alpha": 1.1}], ids=str)
def test_the_reference_method_refuses_what_it_does_not_solve(keys):
    with pytest.raises(BadInput, match=f"reference.*and not .*{next(iter(keys))}"):
        solve(theta=30, tau_f=1, method="reference", **keys)


@pytest.mark.parametrize(
    "keys", [{}, {"rays": 2}, {"rays": 2, "counter_doppler": "same", "seed": [1e-6, 2e-7, 1e-7, -1e-7]}]
)
def test_the_general_solver_gives_the_triplets_numbers(keys):
    job = Job(from_bare_keys(SMALL | keys | {"theta": 40, "tau_f": 9, "B": 120, "faraday_coefficient": 0.2}))
    (cloud,), numerics, chain = (
        clouds_of(job, (0, 0, 0), 0, [0]),
        numerics_of(job, (0, 0, 0)),
        job.parameters((0, 0, 0)),
    )
    triplet = solve_cloud(cloud, numerics)
    general = solve_cloud(replace(cloud, levels=Levels(chain.line, False, chain.pump, 1.0)), numerics)
    np.testing.assert_allclose(general.stokes / triplet.stokes[0], triplet.stokes / triplet.stokes[0], atol=1e-5)
    np.testing.assert_allclose(general.inversions, triplet.inversions, atol=1e-5)
    assert general.peak_rate == pytest.approx(triplet.peak_rate, rel=1e-5)


def test_an_aligned_pump_is_the_papers_alpha():
    aligned = solve(theta=60, tau_f=8, pump_alignment=0.1, seed_intensity=1e-8, **SMALL)
    paper = solve(theta=60, tau_f=8 * 0.8, alpha=1.1 / 0.8, seed_intensity=1e-8, **SMALL)
    assert largest_difference(aligned[list(STOKES)], paper[list(STOKES)]) < 1e-5


@pytest.mark.parametrize("name", ["sio-1-0", "sio-2-1"])
def test_the_responses_meet_as_the_rates_fall_below_g_omega(name):
    both = solve(
        name=name,
        theta=30,
        tau_f=15,
        B=0.01,
        loss_rate=[5e-4, 5e-3, 5e-2],
        response=["populations", "density-matrix"],
        **SMALL,
    )
    gaps = [
        largest_difference(*(both.sel(loss_rate=rate, response=response) for response in both.response))
        for rate in both.loss_rate
    ]
    assert gaps[0] < 0.2 * gaps[1] < 0.04 * gaps[2]
    assert gaps[0] < 2e-3


@pytest.mark.parametrize("levels", [(1, 0), (1.5, 1.5)])
def test_without_a_field_the_angle_does_not_matter(levels):
    found = solve(
        theta=[0, 35, 90],
        B=0,
        tau_f=9,
        seed=[1e-8, 3e-9, -2e-9, 4e-9],
        upper=levels[0],
        lower=levels[1],
        **MATRIX,
        **SMALL,
    )
    for theta in (35, 90):
        assert largest_difference(found[list(STOKES)].sel(theta=theta), found[list(STOKES)].sel(theta=0)) < 1e-5
    assert float(found.maser.m_l.sel(theta=0, tau=1, varpi=0)) > 0.05


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "sio-2-1", "rays": 2, "B": 2} | MATRIX,
        {"name": "oh-1612", "B": 5e-4} | MATRIX,
        {"name": "h2o-22", "B": 0.1},
    ],
)
def test_photons_gained_equal_molecules_lost(keys):
    """Each photon lowers the upper level's mean population by one share, and raises the lower's."""
    found = solve(theta=50, tau_f=8, tau_points=161, tolerance=1e-5, **keys)
    chain = Job(from_bare_keys(keys | {"theta": 0, "tau_f": 0})).parameters((0, 0, 0))
    if len(chain.components) > 1:
        # The components share the light alike, so their level ratios, 1.15 to 1.22, average out.
        ratio, within = np.mean([(2 * part.upper + 1) / (2 * part.lower + 1) for part in chain.components]), 0.02
    else:
        ratio, within = (2 * chain.components[0].upper + 1) / (2 * chain.components[0].lower + 1), 1e-4
    gained = (found.stokes_i.sel(tau=1) - found.stokes_i.sel(tau=0)).sum() * chain.rays
    lost = (
        np.exp(-((found.varpi / chain.doppler_width) ** 2))
        - (found.delta_minus + found.delta_pi + found.delta_plus) / 3
    )
    assert 3 * integrate.simpson(lost.sum("varpi"), x=8 * found.tau) / (1 + ratio) == pytest.approx(
        float(gained), rel=within
    )


def test_turning_everything_about_the_ray_turns_the_evpa():
    def turned(angle):
        linear = 3e-9 * np.exp(2j * np.radians(10 + angle))
        pump = {"pump_alignment": 0.05, "pump_theta": 70, "pump_phi": 30, "faraday_coefficient": 0.1}
        return solve(
            theta=40,
            tau_f=10,
            field_angle=angle,
            seed=[1e-8, linear.real, linear.imag, 1e-9],
            upper=2,
            lower=1,
            **pump,
            **MATRIX,
            **SMALL,
        )

    one, other = turned(0), turned(25)
    np.testing.assert_allclose((other.maser.evpa - one.maser.evpa) % 180, 25, atol=1e-3)
    np.testing.assert_allclose(other.maser.m_c, one.maser.m_c, atol=1e-6)


def test_unequal_seeds_tend_to_the_mirrored_result():
    keys = SMALL | MATRIX | {"theta": 30, "tau_f": 7, "rays": 2, "seed_intensity": 1e-8, "B": 0.3}
    mirrored = solve(**keys)
    gaps = [
        largest_difference(solve(counter_seed=[1e-8 * (1 + excess), 0, 0, 0], **keys), mirrored)
        for excess in (1e-2, 1e-4)
    ]
    assert gaps[1] == pytest.approx(gaps[0] / 100, rel=0.05)
    assert gaps[1] < 5e-4


@pytest.mark.parametrize("bins", [(1, 1e5), (7, 6.1e5), (1201, 3000)], ids=["centre", "coarse", "fine"])
def test_the_tolerance_holds_whatever_band_is_kept(bins):
    keys = MATRIX | {"theta": 30, "tau_f": 40, "varpi_bins": bins[0], "varpi_step": bins[1], "tau_points": 5}
    exact = solve(tolerance=1e-7, **keys)
    for tolerance in (1e-3, 1e-5):
        assert largest_difference(solve(tolerance=tolerance, **keys), exact) < tolerance


def test_a_point_that_cannot_meet_the_tolerance_fails(monkeypatch):
    monkeypatch.setitem(level_bands._MOST_BINS, True, 100)
    with pytest.raises(GridmaserError, match="the tolerance needs over 200 bins"):
        solve(theta=30, tau_f=40, **MATRIX)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (MATRIX | {"transfer": "published"}, "model.response needs"),
        ({"name": "sio-2-1", "method": "newton-krylov"}, "line.upper and line.lower needs"),
        ({"pump_alignment": [0, 0.1], "transfer": "published"}, "pump_alignment needs"),
        ({"pump_theta": 10, "transfer": "published"}, "pump_theta needs"),
        ({"alpha": 1.1, "upper": 2, "lower": 1}, "model.alpha"),
        ({"eta_plus": 0.9} | MATRIX, "model.eta"),
        ({"upper": 3, "lower": 1}, "forbidden"),
        ({"upper": [0, 1], "lower": 0}, "forbidden"),
        ({"upper": 1.5, "lower": 1}, "forbidden"),
        ({"upper": 1.2}, "line.upper.*whole or half"),
        ({"upper": 13, "lower": 12}, "line.upper.*12"),
        ({"pump_alignment": 0.6}, "pump_alignment.*0.5"),
        ({"name": "oh-1666"}, "Did you mean oh-166"),
        ({"name": "h2o-22", "upper": 7}, "line.upper would have no effect"),
        ({"component": [{"uper": 1}]}, "Did you mean upper"),
        ({"doppler_width": 1e5, "doppler_width_kms": 1}, "same thing"),
    ],
)
def test_what_is_refused_is_named(keys, message):
    with pytest.raises(BadInput, match=message):
        solve(theta=30, tau_f=1, **keys)


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_starts_a_job_whose_band_holds_the_line(name, tmp_path):
    assert name in cli("lines")
    cli("init", tmp_path / "job.toml", "--line", name.upper())
    job = Job.from_file(tmp_path / "job.toml")
    assert Job(job.to_dict()).to_dict() == job.to_dict()
    face = solve(name=name, B=job.axes["B"][-1], theta=40, tau_f=2, seed_intensity=1e-20, tau_points=2).maser.exit()
    assert (face.stokes_i.isel(varpi=[0, -1]) < 1.01e-20).all()
    weak = solve(
        name=name, B=0, theta=40, tau_f=0.01, seed_intensity=1e-20, doppler_width_kms=2, tau_points=2
    ).maser.exit()
    area = -np.trapezoid(np.log(weak.stokes_i / 1e-20), weak.maser.velocity)
    assert area == pytest.approx(4 * 0.01 * 2 * np.sqrt(np.pi), rel=1e-3)


def test_another_preset_replaces_a_written_out_one():
    written = Job(from_bare_keys({"theta": 0, "tau_f": 1, "name": "sio-2-1", "loss_rate": 2})).to_dict()
    line = Job(overridden(written, ["line.name=oh-1720"])).to_dict()["line"]
    assert (line["frequency"], line["zeeman_lower_per_gauss"], line["loss_rate"]) == (1.72053e9, 1.028e7, 2)


def test_the_accessor_is_right_for_the_line_or_refuses():
    found = solve(
        name=["oh-1720", "oh-1667"], B=4e-4, theta=50, tau_f=7, rays=2, varpi_step=200, tau_points=401, tolerance=1e-5
    )
    np.testing.assert_allclose(found.maser.R0.sel(tau=1), found.peak_rate, rtol=1e-5)
    even = found.sel(name="oh-1667")
    gain = even.maser.gain
    slope = gain.gamma_i * even.stokes_v - gain.gamma_v * even.stokes_i
    inner = {"varpi": slice(-2e4, 2e4), "tau": slice(0.1, 0.9)}
    assert abs((even.stokes_v.differentiate("tau") / 7 - slope) / even.stokes_i).sel(inner).max(skipna=False) < 5e-3
    for name, message in (("gain", "same Zeeman rate"), ("gkk", "J=1-0")):
        with pytest.raises(BadInput, match=message):
            getattr(found.maser, name)
    # Unsaturated, v is cos θ times the slope of i times the mean shift of the σ lines.
    weak = solve(name="oh-1720", B=1e-6, theta=60, tau_f=1, tau_points=2).maser.exit()
    assert float(weak.maser.watson_ratio.sel(varpi=3000, method="nearest")) == pytest.approx(0.5, rel=5e-3)
    assert float(weak.maser.signed_p_c) == float(weak.maser.p_c) > 0


def test_brightness_and_length_follow_the_line():
    one = solve(theta=30, tau_f=3, frequency=43.42376e9, einstein_a=3.011e-6, **SMALL)
    np.testing.assert_allclose(one.maser.tb_omega / one.stokes_i, 5.8e7, rtol=2e-3)
    other = solve(theta=30, tau_f=3, frequency=43.42376e9, einstein_a=3.011e-6, upper=2, lower=1, **SMALL)
    np.testing.assert_allclose(other.maser.depth, one.maser.depth * 3 / 5)


def test_a_valid_point_agrees_with_the_density_matrix():
    both = solve(
        name="sio-1-0",
        theta=[15, 45, 53, 55, 57, 80],
        tau_f=[3, 4.5, 6, 10, 19, 40],
        B=[0.1, 1, 10, 100],
        response=["populations", "density-matrix"],
        tau_points=2,
        tolerance=1e-4,
    ).maser.exit()
    simple, full = (both.sel(response=response, drop=False) for response in ("populations", "density-matrix"))
    one, other = simple.sel(varpi=0).maser, full.sel(varpi=0).maser
    turn = abs((one.evpa - other.evpa + 90) % 180 - 90).where(np.maximum(one.m_l, other.m_l) > 0.02, 0)
    agrees = (abs(one.m_l - other.m_l) < 0.02) & (turn < 5)
    agrees_in_v = abs(simple.maser.p_c - full.maser.p_c) < np.maximum(0.1 * full.maser.p_c, 1e-4)
    for flag, truth in ((simple.maser.valid, agrees), (simple.maser.valid_circular, agrees & agrees_in_v)):
        assert not (flag & ~truth).any()
        assert flag.sum() > truth.sum() / 4
    assert full.maser.valid_circular.all()
    assert not solve(theta=30, tau_f=10, loss_rate=1e4, **MATRIX, **SMALL).maser.valid


def test_every_command_works_on_a_sweep_of_lines_and_responses(tmp_path, client):
    sweep = {
        "name": ["sio-1-0", "sio-2-1"],
        "response": ["populations", "density-matrix"],
        "theta": [20, 45, 70],
        "tau_f": [6, 12],
    }
    document = {"sweep": sweep, "solver": {"tolerance": 1e-3}, "grid": {"varpi_bins": 61, "tau_points": 3}}
    store, archive = tmp_path / "lines.zarr", tmp_path / "lines.zip"
    found = gridmaser.run(Job(document), store, client)
    assert 'model.response = "density-matrix" would mend' in cli("status", store)
    cli("pack", store, "-o", archive, "--sel", "name=sio-2-1")
    cli("export", archive, "-o", tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").tb_omega.max() == pytest.approx(
        float(found.sel(name="sio-2-1").maser.tb_omega.max())
    )
    for kind in ("polarization", "rates"):
        assert gridmaser.plot(archive, kind).axes[0].lines
    single = {
        "sweep": {"theta": 45, "tau_f": 12},
        "line": {"name": "sio-2-1"},
        "model": MATRIX,
        "solver": {"tolerance": 0.01},
    }
    again = gridmaser.run(
        Job(single | {"grid": Job(document).to_dict()["grid"]}), tmp_path / "b.zarr", client, reuse=archive
    )
    xr.testing.assert_equal(
        again.stokes_u, found.stokes_u.sel(name="sio-2-1", drop=True, **MATRIX).sel(theta=[45], tau_f=[12])
    )


def test_costly_solutions_get_tasks_of_their_own():
    water = {"name": "h2o-22", "theta": 30, "tau_f": [5, 10, 20, 40], "B": 0.1} | MATRIX
    assert [Layout.for_new_store(Job(from_bare_keys(water | {"rays": rays})), 2).block for rays in (1, 2)] == [4, 1]


@pytest.mark.parametrize(
    "keys",
    [
        {"theta": 61.5, "B": 2, "pump_alignment": 0.12},
        {"theta": 72, "B": 23, "pump_alignment": -0.265, "seed": [1e-6, 1.7e-9, -2.2e-9, 0]},
        {"theta": 75, "B": 5.5, "pump_alignment": 0.054, "faraday_coefficient": 0.24, "seed": [5e-8, -3e-10, 2e-10, 0]},
    ],
)
def test_valid_circular_holds_in_faint_masers_with_an_aligned_pump(keys):
    depths, responses = [0.02, 0.25, 0.5, 1, 1.5, 2, 3], ["populations", "density-matrix"]
    both = solve(name="sio-1-0", response=responses, tau_f=depths, tau_points=2, tolerance=1e-5, **keys)
    simple, full = (both.sel(response=name).maser.exit().maser.p_c for name in responses)
    agree = abs(simple - full) <= np.maximum(0.1 * full, 1e-4)
    assert not agree.all()
    assert agree[both.sel(response="populations").maser.valid_circular.values].all()


def test_plan_names_only_the_slow_chains():
    water = {"name": "h2o-22", "theta": 30, "tau_f": 300, "B": 0.1, "rays": [1, 2], "tolerance": 1e-4}
    warning = slow_chains_warning(Job(from_bare_keys(water | {"response": ["populations", "density-matrix"]})))
    assert [line.split(":")[0].strip() for line in warning.splitlines()[1:]] == [
        "B=0.1 n_e=0.0 rays=2 response=density-matrix"
    ]
    for path in (ROOT / "jobs").glob("*.toml"):
        assert slow_chains_warning(Job.from_file(path)) is None
