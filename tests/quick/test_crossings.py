"""What is interpolated between a sweep's points comes with an error that covers the truth."""

import warnings

import numpy as np
import pytest
from astropy import units as u

import gridmaser
from gridmaser import BadInput, GridmaserWarning
from gridmaser.analysis.interpolation import chord_errors

CENTRE = {"tau_points": 2, "varpi_bins": 1, "varpi_step": 4e4, "tolerance": 1e-5}


def test_the_error_of_a_parabolas_chords_is_exact():
    x = np.array([0, 1, 3, 3.5, 6])
    np.testing.assert_allclose(chord_errors((3 + 4j) * x**2, x), 5 * np.diff(x) ** 2 / 4)
    assert chord_errors(np.array([1, 2, np.nan, 4]), np.arange(4.0)).tolist()[0] == np.inf
    assert np.isnan(chord_errors(np.array([1, 2, np.nan, 4]), np.arange(4.0))[1:]).all()


@pytest.mark.parametrize("name", ["sio-1-0", "sio-2-1"])
@pytest.mark.parametrize("step", [20, 10, 2])
def test_a_flip_is_within_its_error_of_the_van_vleck_angle_and_warns_if_that_is_large(name, step):
    light = gridmaser.solve(name=name, theta=range(20, 81, step), tau_f=[6, 30], **CENTRE).maser.exit().maser
    with warnings.catch_warnings(record=True, action="always") as caught:
        angles = light.flip_angles.isel(flip=0)
    error = light.flip_angles_err.isel(flip=0)
    assert (abs(angles - np.degrees(np.arccos(3**-0.5))) < error + 1e-3).all()
    assert (error < step**2 / 20).all()
    assert ["flip_angles_err" in str(one.message) for one in caught] == [True] * (step > 2)


@pytest.mark.filterwarnings("ignore:The steps in theta")
def test_a_curve_that_the_angles_do_not_follow_may_flip_anywhere_between_them():
    coarse, fine = (
        gridmaser.solve(theta=angles, tau_f=20, faraday_coefficient=1, **CENTRE).maser.exit().sel(varpi=0).maser
        for angles in ([40, 50, 60, 70], np.arange(60, 70.1, 0.5))
    )
    assert 4 < abs(coarse.flip_angles.max() - fine.flip_angles.max()) < coarse.flip_angles_err.dropna("flip")[-1]


@pytest.mark.parametrize(("stride", "warned"), [(1, []), (4, ["p_c"]), (8, ["p_c", "fwhm"])])
def test_a_quantity_that_a_narrow_line_spoils_between_its_bins_warns(stride, warned):
    keys = {"name": "sio-1-0", "theta": 10, "tau_f": [2, 3, 4, 4.3, 5], "tau_points": 2}
    fine = gridmaser.solve(**keys, varpi_step=2000).maser.exit().maser
    coarse = gridmaser.solve(**keys, varpi_stride=stride).maser.exit().maser
    for name in ("p_c", "fwhm"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = abs(getattr(coarse, name) / getattr(fine, name) - 1).max()
        assert bool(caught) == (name in warned)
        assert caught or error < 0.011


@pytest.mark.parametrize("rays", [1, 2])
def test_the_depth_for_a_brightness_a_rate_or_a_length_is_that_of_the_cloud_which_has_it(rays):
    keys = {"name": ["sio-1-0", "sio-2-1"], "theta": 30, "rays": rays, **CENTRE}
    sweep = gridmaser.solve(tau_f=[3, 4, 5, 6, 7, 8, 10, 13], **keys)
    for name in keys["name"]:
        cloud = gridmaser.solve(tau_f=7.3, **keys | {"name": name}).maser.exit().isel(varpi=0)
        targets = {"tb_omega": cloud.maser.tb_omega, "R0": cloud.peak_rate, "length": cloud.maser.depth}
        for (key, value), unit in zip(targets.items(), (u.K * u.sr, 1 / u.s, u.cm), strict=True):
            depth = sweep.maser.tau_f_at(**{key: float(value)}).sel(name=name)
            assert abs(depth - 7.3) <= sweep.maser.tau_f_at_err(**{key: float(value)}).sel(name=name) + 1e-9 < 0.1
            assert sweep.maser.tau_f_at((float(value) * unit).si).sel(name=name) == pytest.approx(float(depth))
    assert sweep.maser.tau_f_at(tb_omega=1e30).isnull().all()


def test_a_depth_between_distant_values_warns_as_it_is_computed():
    sweep = gridmaser.solve(name="sio-2-1", theta=30, tau_f=[1, 30], **CENTRE).chunk()
    with warnings.catch_warnings(action="error"):
        lazy = sweep.maser.tau_f_at(0.1)
    with pytest.warns(GridmaserWarning, match="tau_f_at_err"):
        lazy.compute()
    for targets in ({}, {"R0": 1, "length": 1}, {"length": "1 K"}, {"R0": -1}):
        with pytest.raises(BadInput):
            sweep.maser.tau_f_at(**targets)
