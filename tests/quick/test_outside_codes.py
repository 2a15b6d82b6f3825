"""Values that pylcp, SolRaT and CHAMP gave. docs/validation.md says what each does and does not confirm."""

import numpy as np
import pytest
from scipy import constants
from scipy.interpolate import CubicSpline

from gridmaser import BadInput, Job, solve
from gridmaser.analysis.peaks import at_peak_of_i

TWO_RAYS = {"rays": 2, "B": 30.514, "varpi_step": 22595, "varpi_bins": 161, "tolerance": 1e-4, "tau_points": 2}
W = 903_800
UNSATURATED = {"response": "density-matrix", "B": 1, "field_angle": 20, "seed_intensity": 1e-20, "tau_points": 2}
UNSATURATED |= {"varpi_step": W / 10, "varpi_bins": 61}


def beside_centre(face):
    return face.maser.watson_ratio.sel(varpi=TWO_RAYS["varpi_step"]).values


@pytest.mark.parametrize(
    ("theta", "tau_f", "shifts", "i", "m_l", "p_c", "watson"),
    [
        (30, 13, "opposite", 2.9482, 0.3701, 0.044773, 0.638),
        (70, 13, "opposite", 2.9990, 0.2088, 0.022893, 0.352),
        (75, 45, "opposite", 14.844, 0.2762, 0.013192, 0.281),
        (70, 13, "same", 2.9976, 0.2081, 0.074873, 1.416),
    ],
)
def test_two_rays_against_pylcp(theta, tau_f, shifts, i, m_l, p_c, watson):
    face = solve(theta=theta, tau_f=tau_f, counter_doppler=shifts, **TWO_RAYS).maser.exit()
    centre = face.sel(varpi=0)
    assert float(centre.stokes_i) == pytest.approx(i, rel=3e-4)
    assert float(centre.maser.m_l) == pytest.approx(m_l, abs=3e-4)
    assert float(face.maser.p_c) == pytest.approx(p_c, rel=3e-4)
    assert beside_centre(face) == pytest.approx(watson, abs=1.5e-3)


def test_opposite_shifts_cancel_the_boost_in_v_only_for_nearly_equal_seeds():
    """The ratios are gridmaser's own, as the manual quotes them. A faint ray 2 must leave one ray's ratio."""
    keys = TWO_RAYS | {"theta": 70, "tau_f": 32}
    face = solve(counter_seed_ratio=[1e-9, 0.01, 0.1, 0.2, 0.5, 0.7, 1], **keys).maser.exit()
    np.testing.assert_allclose(beside_centre(face)[1:], [1.918, 1.540, 1.276, 0.793, 0.586, 0.359], atol=2e-3)
    assert beside_centre(face)[0] == pytest.approx(beside_centre(solve(**keys | {"rays": 1}).maser.exit()), rel=1e-3)


def test_the_seed_ratio_scales_ray_2s_seed_and_replaces_counter_seed(tmp_path):
    found = solve(theta=40, tau_f=2, rays=2, seed=[1e-8, 1e-9, 0, 2e-9], counter_seed_ratio=0.25, varpi_bins=3)
    entering = [float(found[f"counter_{name}"].sel(tau=1, varpi=0)) for name in "iquv"]
    assert entering == pytest.approx([2.5e-9, 2.5e-10, 0, 5e-10], rel=1e-12, abs=1e-24)
    with pytest.raises(BadInput, match="set the same thing"):
        solve(theta=40, tau_f=2, counter_seed=[1e-8, 0, 0, 0], counter_seed_ratio=0.25)
    (tmp_path / "job.toml").write_text("sweep = {theta = 0, tau_f = 1}\nmodel = {counter_seed = [1e-3, 0, 0, 0]}")
    model = Job.from_file(tmp_path / "job.toml", ["counter_seed_ratio=2"]).to_dict()["model"]
    assert (model["counter_seed_ratio"], "counter_seed" in model) == (2, False)


def test_a_changing_cloud_against_solrat():
    line = {"upper": 2, "lower": 1, "zeeman_per_gauss": 0.8 * W, "zeeman_lower_per_gauss": 1.3 * W}
    width_kms = W * constants.c / (2 * np.pi * 43.122e9) / 1000
    change = {"field_angle_change": 40, "velocity_change_kms": 2 * width_kms}
    face = solve(theta=50, tau_f=4, **line, **change, **UNSATURATED).maser.exit()
    peak = face.isel(varpi=int(face.stokes_i.argmax("varpi")))
    fractions = [float(peak[f"stokes_{name}"] / peak.stokes_i) for name in "quv"]
    assert float(peak.stokes_i) / 1e-20 == pytest.approx(30_870, rel=3e-4)
    assert fractions == pytest.approx([-0.1330, 0.2375, 0.5518], abs=1e-4)


def test_conversion_in_a_turning_field_against_solrat():
    keys = {"zeeman_per_gauss": 0.001 * W, "theta": 65, "tau_f": 3, "pump_alignment": 0.06, "field_angle_change": 50}
    found = float(solve(**keys, **UNSATURATED).maser.exit().maser.m_c[28])
    assert found == pytest.approx(-0.03474, abs=1e-5)


WATER = {"name": "h2o-22", "B": 0.05, "theta": 70, "doppler_width_kms": 0.6, "velocity_change_kms": 1}
METHANOL = {"name": "ch3oh-6.7", "B": 0.02, "theta": 40, "doppler_width_kms": 0.3, "preferred": 8, "preferred_pump": 10}


@pytest.mark.parametrize(
    ("keys", "seed", "wanted"),
    [
        (WATER, 1.0235e-6, [4.84e10, 1.1101, 0.06676, 0.001283]),
        (METHANOL, 2.8346e-6, [3.328e10, 0.4717, 0.05426, 0.007295]),
    ],
    ids=["water with a velocity change", "methanol with unequal pumps"],
)
def test_saturated_hyperfine_lines_against_champ(keys, seed, wanted):
    face = solve(loss_rate=1, tau_f=12, seed_intensity=seed, tau_points=2, tolerance=1e-4, **keys).maser.exit()
    peak = at_peak_of_i(face).maser
    width = face.maser.fwhm * abs(face.maser.velocity / face.varpi).max()
    found = np.array([peak.tb_omega, width, peak.m_l, face.maser.p_c])
    np.testing.assert_allclose(found, wanted, rtol=7e-3 if "preferred" in keys else 1e-3)


@pytest.mark.parametrize(
    ("theta", "wanted"), [(30, [0.1608, 0.2464, 0.2292, 0.1326]), (75, [0.5550, 0.7493, 0.7378, 0.6537])]
)
def test_an_aligned_pump_against_champ(theta, wanted):
    keys = {"B": 1, "zeeman_per_gauss": 750, "pump_alignment": 0.0505, "seed_intensity": 7.54e-8, "tau_points": 2}
    face = solve(
        theta=theta, tau_f=np.geomspace(1.5, 40, 60), response="density-matrix", tolerance=1e-4, **keys
    ).maser.exit()
    found = CubicSpline(np.log(face.maser.R0), face.sel(varpi=0).maser.m_l)(np.log([0.01, 2, 20, 100]))
    np.testing.assert_allclose(found, wanted, rtol=0.008)
