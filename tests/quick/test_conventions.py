"""Every sign and angle against a fact of physics, on the face of each ray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridmaser
from gridmaser import BadInput, Job, solve

FIELD = 20
# One Doppler width a bin, and a splitting of five.
RESOLVED = {"B": 5, "zeeman_per_gauss": 9.038e5, "varpi_step": 9.038e5, "varpi_bins": 23, "tau_points": 11}
FACES = pytest.mark.parametrize(("rays", "ray"), [(1, 1), (2, 1), (2, 2)])


def seen(ray, theta, field_angle=FIELD, **keys):
    """The face, for an observer to whom the field is at these angles. Ray 2's looks from behind."""
    if ray == 2:
        theta, field_angle = 180 - theta, -field_angle
    return solve(theta=theta, field_angle=field_angle, **keys).maser.exit(ray)


def from_field(face):
    return abs(float((face.maser.evpa - FIELD + 90) % 180 - 90))


@FACES
@pytest.mark.parametrize("transfer", ["ordered", "published"])
def test_a_resolved_pi_line_lies_along_the_field_and_the_sigmas_across(rays, ray, transfer):
    face = seen(ray, 90, rays=rays, tau_f=2, transfer=transfer, **RESOLVED | {"varpi_bins": 41})
    assert from_field(face.sel(varpi=0)) == pytest.approx(0, abs=1e-6)
    assert from_field(face.sel(varpi=5 * 9.038e5)) == pytest.approx(90, abs=1e-6)


@FACES
@pytest.mark.parametrize(("theta", "offset"), [(30, 0), (52, 0), (58, 90), (80, 90)])
def test_a_saturated_maser_flips_at_the_van_vleck_angle(rays, ray, theta, offset):
    face = seen(ray, theta, rays=rays, tau_f=20, varpi_bins=1, tau_points=2)
    assert from_field(face.sel(varpi=0)) == pytest.approx(offset, abs=1e-6)


@FACES
def test_with_the_field_toward_us_right_hand_light_is_at_the_higher_frequency(rays, ray):
    face = seen(ray, 0, rays=rays, tau_f=2, **RESOLVED)
    assert face.maser.m_c.sel(varpi=[-5 * 9.038e5, 5 * 9.038e5]).values == pytest.approx([-1, 1], abs=1e-3)


@FACES
def test_with_the_field_toward_us_plasma_turns_the_evpa_from_north_through_east(rays, ray):
    north = [1e-20, 1e-20, 0, 0]
    face = seen(ray, 0, rays=rays, tau_f=1, n_e=1e8, faraday="si", seed=north, varpi_bins=1, tau_points=2)
    assert 1 < float(face.maser.evpa.sel(varpi=0)) < 2


@FACES
def test_velocity_falls_as_frequency_rises(rays, ray):
    face = seen(ray, 30, rays=rays, tau_f=1, **RESOLVED).maser
    np.testing.assert_allclose(face.velocity, -299_792.458 * face.frequency_offset / 43.122e9)
    assert (np.diff(face.frequency_offset) > 0).all()


def test_field_angle_is_phi_plus_90_as_a_key_or_an_axis():
    keys = {"theta": 40, "tau_f": 8, "varpi_bins": 3, "tau_points": 2}
    swept, single = solve(field_angle=[20, 50], **keys).sel(field_angle=20, drop=False), solve(phi=-70, **keys)
    np.testing.assert_array_equal(swept.stokes_u, single.stokes_u)
    np.testing.assert_array_equal(swept.maser.gain.gamma_u, single.maser.gain.gamma_u)
    with pytest.raises(BadInput, match="same thing"):
        solve(phi=0, field_angle=90, **keys)


def test_a_fit_puts_the_field_along_the_polarization_below_van_vleck():
    sweep = solve(theta=np.arange(5, 55, 4), tau_f=[10, 13, 16, 20, 25, 30], B=5, varpi_bins=1, tau_points=2)
    row = {"name": "a", "m_l": 0.37, "m_l_err": 0.01, "i": 10, "i_err": 0.5, "evpa": 20, "evpa_err": 1}
    found = gridmaser.fit(sweep, pd.DataFrame([row]))
    assert (found.theta - 29).abs().min() < 3
    np.testing.assert_allclose(found[["field_angle", "field_angle_reversed"]], 20)
    assert set(found.transfer) == {"ordered"}
    assert set(found.counter_doppler) == {"opposite"}


def test_opposite_doppler_shifts_undo_the_boost_of_v():
    """With both rays, saturation is even in velocity, and v is near cos θ times the slope of i."""
    keys = {"theta": 70, "tau_f": 45, "B": 5, "varpi_step": 3702.4, "varpi_bins": 1001, "tau_points": 2}
    found = solve(rays=[1, 2], counter_doppler=["same", "opposite"], **keys).maser.exit()
    assert found.maser.p_c.sel(rays=2).values == pytest.approx([0.0028, 0.0138], abs=5e-5)
    assert float(found.maser.watson_ratio.sel(rays=2, counter_doppler="opposite", varpi=3702.4)) == pytest.approx(
        0.342, rel=0.1
    )
    xr.testing.assert_equal(*(found.stokes_v.sel(rays=1).isel(counter_doppler=n, drop=True) for n in (0, 1)))


def test_published_transfer_has_only_the_papers_shifts():
    sweep = {"theta": 30, "tau_f": 1, "rays": 2}
    job = Job({"sweep": sweep | {"transfer": ["ordered", "published"]}})
    assert [job.parameters(chain).counter_doppler for chain in job.chains()] == ["opposite", "same"]
    with pytest.raises(BadInput, match="counter_doppler"):
        Job({"sweep": sweep, "model": {"transfer": "published", "counter_doppler": "opposite"}})
