"""A velocity and a field that change along the ray, and unequal pumps."""

import changing_clouds
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import cli, largest_difference
from scipy import constants, special

import gridmaser
from gridmaser import BadInput, Job, solve
from gridmaser.analysis.tables import write_csv
from gridmaser.job.comparison import job_differences
from gridmaser.store.format.digest import job_stamps
from gridmaser.store.format.schema import STOKES

MATRIX = {"response": "density-matrix"}
SMALL = {"varpi_step": 1.5e5, "varpi_bins": 41, "tau_points": 3}
GASES = [{}, {"name": "sio-2-1", "pump_alignment": 0.1}, MATRIX]
TWO_COMPONENTS = [{"upper": 2, "lower": 1, "offset": -1e5}, {"offset": 1.5e5}]


@pytest.mark.parametrize("gas", GASES)
def test_unsaturated_gain_is_the_mean_of_the_layers(gas):
    keys = SMALL | gas | {"B": 0, "theta": 40, "tau_f": 3, "seed_intensity": 1e-30, "pump_alignment": 0}
    line = {"frequency": 43e9, "doppler_width": 9e5}
    face = solve(velocity_change_kms=-4, **keys, **line).maser.exit()
    shift = 2 * np.pi * 43e9 * 4000 / constants.c
    layers = special.erf((face.varpi + shift / 2) / 9e5) - special.erf((face.varpi - shift / 2) / 9e5)
    wanted = 4 * 3 * np.sqrt(np.pi) * 9e5 / (2 * shift) * layers
    np.testing.assert_allclose(np.log(face.stokes_i / 1e-30), wanted, atol=1e-6)


@pytest.mark.parametrize("gas", GASES)
def test_a_turning_field_is_faraday_rotation_in_the_last_layers_field(gas):
    keys = SMALL | gas | {"B": 5, "theta": 65, "tau_f": 9}
    turning = solve(field_angle=20, field_angle_change=50, **keys)
    rotation = -2 * np.radians(50) / 9 / np.cos(np.radians(65))
    plasma = solve(field_angle=45, faraday_coefficient=rotation, **keys)
    assert largest_difference(turning.maser.exit(), plasma.maser.exit()) < 1e-6
    assert largest_difference(turning.maser.exit(), solve(field_angle=45, **keys).maser.exit()) > 0.01


@pytest.mark.parametrize("gas", GASES)
def test_the_exit_recedes_if_the_change_is_positive(gas):
    cloud = solve(theta=40, tau_f=1, velocity_change_kms=3, **gas, tau_points=2).maser.with_physical_coords()
    pumped = cloud.velocity[cloud.delta_pi.argmax("varpi")]
    np.testing.assert_allclose(pumped, [-1.5, 1.5], atol=0.02)


@pytest.mark.parametrize("coherent", [False, True])
def test_the_reference_method_with_both_changes_unequal_pumps_and_a_polarized_seed(coherent):
    components = [
        {"upper": 1, "lower": 0, "zeeman_per_gauss": 60, "offset": 50},
        {"upper": 0.5, "lower": 0.5, "zeeman_per_gauss": -90},
    ]
    keys = {"component": components, "preferred": 2, "preferred_pump": 3, "doppler_width": 1000, "frequency": 1e8}
    keys |= {"theta": 60, "tau_f": 4, "field_angle": 35, "seed": [1e-3, 1e-8, -2e-8, 1e-8], "loss_rate": 20}
    keys |= {"field_angle_change": 70, "velocity_change_kms": 0.7, "varpi_step": 100, "varpi_bins": 61, "tau_points": 3}
    keys |= MATRIX if coherent else {}
    found, wanted = solve(**keys), solve(**keys, method="reference", tolerance=1e-5)
    assert min(float(abs(found[name] / found.stokes_i).max()) for name in STOKES) > 0.003
    assert largest_difference(found, wanted) < 1e-5


@pytest.mark.parametrize("shifts", ["opposite", "same"])
@pytest.mark.parametrize("gas", GASES[:2])
def test_ray_2_alone_is_ray_1_seen_from_behind(gas, shifts):
    """From behind, the field points the other way, and position angles and radial velocities change sign.

    The exit and the entry swap too, so both changes keep their signs.
    """
    seed, keys = [1e-5, 3e-6, -2e-6, 4e-6], SMALL | gas | {"B": 100, "tau_f": 6, "faraday_coefficient": 0.1}
    changes = {"velocity_change_kms": 1.5, "field_angle_change": 40}
    two = solve(
        rays=2, theta=50, phi=20, seed=[1e-30, 0, 0, 0], counter_seed=seed, counter_doppler=shifts, **keys, **changes
    )
    if shifts == "same":
        changes["velocity_change_kms"] *= -1
    one = solve(theta=130, phi=-20, seed=seed, **keys, **changes).maser.exit()
    assert largest_difference(two.maser.exit(2), one[list(STOKES)]) < 2e-6


@pytest.mark.parametrize(
    ("seed", "rays"), [*((seed, 1) for seed in (*range(12), 116, 170)), (3, 2), (6, 2), (9, 2), (11, 2)]
)
def test_the_tolerance_keeps_its_meaning(seed, rays):
    assert changing_clouds.error_in_tolerances(changing_clouds.random_keys(seed, rays)) < 1


@pytest.mark.parametrize("gas", GASES)
def test_depths_of_one_chain_are_clouds_of_their_own_and_zero_is_no_change(gas):
    keys = SMALL | gas | {"theta": 40, "velocity_change_kms": 2, "field_angle_change": 30}
    chain = solve(tau_f=[0, 4, 9], **keys)
    assert largest_difference(chain.sel(tau_f=4), solve(tau_f=4, **keys)) < 1e-9
    np.testing.assert_allclose(chain.stokes_i.sel(tau_f=0), chain.stokes_i.sel(tau_f=4, tau=0).mean())
    axes = solve(tau_f=9, **keys | {"velocity_change_kms": [0, 2], "field_angle_change": [0, 30]})
    uniform = solve(tau_f=9, theta=40, **SMALL | gas)
    assert largest_difference(axes.sel(velocity_change_kms=0, field_angle_change=0), uniform) == 0


def test_the_new_keys_at_their_defaults_give_the_same_job():
    sweep = {"theta": 30, "tau_f": 1}
    plain = Job({"sweep": sweep, "line": {"component": TWO_COMPONENTS}})
    line = {"component": [part | {"pump": 1} for part in TWO_COMPONENTS]}
    spelled = Job({"sweep": sweep, "model": {"velocity_change_kms": 0, "field_angle_change": 0}, "line": line})
    assert (job_differences(spelled, plain), job_stamps(spelled)) == ([], job_stamps(plain))


def test_only_the_ratios_of_pumps_matter():
    keys = SMALL | {"theta": 40, "tau_f": 7, "n_e": 1e7, "faraday": "si"}
    named = solve(component=TWO_COMPONENTS, preferred=2, preferred_pump=4, **keys)
    parts = [part | {"pump": pump} for part, pump in zip(TWO_COMPONENTS, (0.5, 2), strict=True)]
    assert largest_difference(solve(component=parts, **keys), named) < 1e-12
    assert named.stokes_i.sel(tau=1).idxmax() > 5e5


@pytest.mark.parametrize("gas", [{}, {"name": "sio-1-0"}, {"name": "oh-1665", "B": 1e-3}])
def test_the_default_band_holds_the_whole_line(gas):
    face = solve(theta=40, tau_f=40, velocity_change_kms=-8, tolerance=1e-3, tau_points=2, **gas).maser.exit()
    assert (face.stokes_i.isel(varpi=[0, -1]) < 1.01 * 6.31e-9).all()
    assert np.isfinite(face.maser.fwhm)


OFF_CENTRE = [
    {"velocity_change_kms": 6, "B": 300},
    {"velocity_change_kms": 5, "name": "sio-2-1", "rays": 2, "seed": [1e-3, 0, 0, 0], "counter_seed": [1e-5, 0, 0, 0]},
    {"component": TWO_COMPONENTS, "preferred": 2, "preferred_pump": 30},
]


@pytest.mark.parametrize("keys", OFF_CENTRE)
def test_saturation_is_judged_where_the_light_is_brightest(keys):
    keys = keys | {"theta": 40, "tau_f": 12, "field_angle_change": 60, "tolerance": 1e-3, "tau_points": 2}
    whole = solve(**keys)
    rates = whole.maser.rates.to_array().sum("variable")
    assert float(whole.maser.R0.max()) == pytest.approx(float(rates.max()))
    assert float(whole.peak_rate) == pytest.approx(float(rates.max()), rel=0.01)
    # Line centre alone is kept, and the verdict is the same.
    centre = solve(varpi_step=3e6, varpi_bins=1, **keys)
    assert float(centre.peak_rate) == pytest.approx(float(whole.peak_rate), rel=0.02)
    assert float(centre.peak_i) == pytest.approx(float(whole.peak_i), rel=0.02)


@pytest.mark.parametrize("ray", [1, 2])
def test_the_gain_and_the_rates_follow_the_turning_field(ray):
    changes = {"velocity_change_kms": 1, "field_angle_change": 80, "phi": 10, "seed": [1e-4, 4e-5, 0, 0]}
    cloud = solve(theta=50, tau_f=4, rays=2, B=100, varpi_step=74048, varpi_bins=101, tau_points=201, **changes)
    if ray == 1:
        gain, light = cloud.maser.gain, cloud
        slope = gain.gamma_i * light.stokes_q - gain.gamma_q * light.stokes_i + gain.gamma_qu * light.stokes_u
        error = abs(light.stokes_q.differentiate("tau") / 4 - slope) / light.stokes_i
        assert error.sel(tau=slice(0.1, 0.9)).max() < 2e-3
    face = cloud.maser.exit(ray)
    pump = np.exp(-(((face.varpi + (face.tau - 0.5) * 2 * np.pi * 43.122e9 * 1000 / constants.c) / 9.038e5) ** 2))
    rates = face.maser.rates / 5
    taken = sum(rates[f"rate_{name}"] * face[f"delta_{name}"] for name in ("minus", "pi", "plus"))
    assert abs(face.delta_pi * (1 + rates.rate_pi) + taken - pump).max() < 1e-5
    with pytest.raises(BadInput, match="coordinate tau"):
        _ = cloud.sel(tau=1, drop=True).maser.rates


@pytest.fixture(scope="module")
def lopsided():
    keys = {"name": "oh-1665", "B": 1e-3, "doppler_width_kms": 0.2, "tolerance": 1e-3, "tau_points": 2}
    return solve(theta=[20, 35], tau_f=[10, 11, 12], velocity_change_kms=0.6, **keys)


def test_tables_plots_and_depths_follow_the_peak(lopsided, tmp_path):
    face = lopsided.maser.exit()
    peak = face.isel(varpi=face.stokes_i.argmax("varpi"))
    write_csv(lopsided, {}, tmp_path / "exit.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "exit.csv").m_c, peak.maser.m_c.values.ravel(), atol=0.03)
    drawn = gridmaser.plot(lopsided, "polarization").axes[0]
    assert "peak" in drawn.figure.get_suptitle()
    np.testing.assert_allclose(drawn.lines[0].get_ydata(), peak.maser.m_l.sel(tau_f=10), atol=0.01)
    brightness = float(peak.stokes_i.sel(theta=35, tau_f=11))
    assert float(lopsided.sel(theta=35).maser.tau_f_at(brightness)) == pytest.approx(11)
    for kind in ("watson", "rates"):
        with pytest.raises(BadInput, match="velocity_change_kms"):
            gridmaser.plot(lopsided, kind)


@pytest.mark.parametrize("keys", [{"velocity_change_kms": 0.1}, {"field_angle_change": 1}, OFF_CENTRE[2]])
def test_populations_go_unflagged_where_the_rule_is_not_calibrated(keys):
    both = solve(response=["density-matrix", "populations"], theta=20, tau_f=1, B=5, **SMALL, **keys)
    assert both.maser.valid.values.tolist() == both.maser.valid_circular.values.tolist() == [True, False]


def test_sweeps_that_differ_in_a_change_are_not_joined_in_silence():
    parts = [solve(theta=theta, tau_f=3, field_angle_change=theta, **SMALL) for theta in (0, 30)]
    with pytest.raises(BadInput):
        _ = xr.concat(parts, "theta", data_vars="all").maser.rates


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transfer": "published", "velocity_change_kms": 1}, "model.velocity_change_kms needs"),
        ({"method": "newton-krylov", "field_angle_change": [0, 1]}, "model.field_angle_change needs"),
        (
            {"transfer": "published", "name": "h2o-22", "preferred": 1, "preferred_pump": 2},
            "line.preferred needs model",
        ),
        ({"name": "h2o-22", "preferred": 4, "preferred_pump": 2}, "this one has 3"),
        ({"name": "h2o-22", "preferred": 0, "preferred_pump": 2}, "line.preferred"),
        ({"preferred": 1, "preferred_pump": 2}, "this one has 1"),
        ({"name": "h2o-22", "preferred": 1}, "needs line.preferred_pump"),
        ({"name": "h2o-22", "preferred_pump": [1, 10]}, "needs line.preferred,"),
        ({"component": [{"pump": 0}]}, "pump = 0"),
    ],
)
def test_what_is_refused_is_named(keys, message):
    with pytest.raises(BadInput, match=message):
        solve(theta=30, tau_f=1, **keys)


def test_prisms_files_refuse_the_keys_by_name(client, tmp_path):
    job = Job({"sweep": {"theta": 30, "tau_f": 1}, "grid": SMALL, "model": {"field_angle_change": 5}})
    gridmaser.run(job, tmp_path / "a.zarr", client)
    assert "model.field_angle_change" in cli(
        "export", tmp_path / "a.zarr", "--format", "prism", "-o", tmp_path / "out", expect=2
    )
