"""The `.maser` accessor against closed forms."""

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import COARSE

import gridmaser
from gridmaser import BadInput, solve
from gridmaser.analysis import profiles

PROPERTIES = [
    "m_l",
    "m_c",
    "evpa",
    "p_c",
    "peak_m_c",
    "peak_m_c_varpi",
    "fwhm",
    "flip_angles",
    "R0",
    "R",
    "watson_ratio",
    "valid",
]
ASYMMETRIC = {"theta": 40, "phi": 25, "alpha_plus": 1.1, "eta_minus": 0.9, "faraday_coefficient": 0.3, "rays": 2}


def test_everything_is_lazy_labelled_and_the_same_as_in_memory(small_store, small):
    def quantities(data):
        maser = data.maser
        found = [getattr(maser, name) for name in PROPERTIES] + [*maser.rates.values(), maser.gain.gamma_v]
        return [
            *found,
            maser.evpa_unwrapped("theta"),
            maser.tau_f_at(0.1),
            maser.R_over_g_omega(),
            maser.total.stokes_u,
        ]

    sweep = gridmaser.open_sweep(small_store).sel(n_e=400, tau=[0, 1])
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = quantities(sweep)
    for found, wanted in zip(dask.compute(*lazy), quantities(small.sel(n_e=400, tau=[0, 1])), strict=True):
        assert {"long_name", "units"} <= set(found.attrs)
        xr.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    ("name", "dim"), [("p_c", "varpi"), ("fwhm", "varpi"), ("R0", "varpi"), ("gain", "varpi"), ("flip_angles", "theta")]
)
def test_a_missing_dimension_is_named(name, dim, small):
    with pytest.raises(BadInput, match=f"dimension {dim}"):
        getattr(small.sel({dim: 0}).maser, name)


def test_a_dropped_coordinate_or_ray_is_named(small):
    with pytest.raises(BadInput, match="coordinate theta"):
        _ = small.sel(theta=30, drop=True).maser.R
    with pytest.raises(BadInput, match="both rays"):
        _ = small.drop_vars([f"counter_{name}" for name in "iquv"]).maser.R
    with pytest.raises(BadInput, match="tau = 1"):
        small.sel(tau=0.5).maser.exit()


def test_polarization_of_a_seed():
    face = solve(theta=30, tau_f=1, seed=[1e-8, -3e-9, -4e-9, -2e-9], **COARSE).sel(tau=0, varpi=0).maser
    assert (face.m_l, face.m_c, face.evpa) == pytest.approx((0.5, -0.2, np.degrees(np.arctan2(-4, -3)) / 2))


def test_evpa_is_nan_without_polarization_and_90_below_van_vleck(small):
    evpa = small.sel(B=50, n_e=0, rays=1, tau_f=10, tau=1, varpi=0).maser.evpa
    np.testing.assert_array_equal(evpa, [np.nan, 90, 0, 0])


def test_unwrapped_evpa_follows_faraday_rotation():
    found = solve(theta=0, tau_f=2, faraday_coefficient=10, seed=[1e-12, 1e-12, 0, 0], varpi_bins=1).sel(varpi=0)
    np.testing.assert_allclose(found.maser.evpa_unwrapped("tau"), np.degrees(10 * found.tau), atol=1e-3)
    np.testing.assert_array_equal(
        profiles.unwrapped(np.array([np.nan, 80, np.nan, -80, 20])), [np.nan, 80, np.nan, 100, 20]
    )


def test_sign_changes_pass_zeros_and_stop_at_gaps():
    values = np.array([0, 1, -3, 0, 2, np.nan, -1.0])
    np.testing.assert_array_equal(profiles.sign_changes(values, False, np.arange(7.0), 0)[:3], [1.25, 3, np.nan])
    joined = profiles.sign_changes(values, np.isnan(values), np.arange(7.0), 0)
    np.testing.assert_allclose(joined[:4], [1.25, 3, 4 + 4 / 3, np.nan])


def test_unsaturated_line_shape():
    face = solve(theta=60, tau_f=2, seed_intensity=1e-20).maser.exit()
    assert face.maser.fwhm == pytest.approx(2 * 9.038e5 * np.sqrt(-np.log(1 - np.log(2) / 8)), rel=1e-5)
    assert np.isnan(face.sel(varpi=slice(-1e5, 1e5)).maser.fwhm)
    assert face.maser.watson_ratio.sel(varpi=7404.8) == pytest.approx(0.5, rel=1e-4)
    slope = face.stokes_i.differentiate("varpi").max() / face.stokes_i.max()
    assert face.maser.p_c == pytest.approx(2 * 740.48 * 0.5 * float(slope), rel=1e-4)


def test_the_empty_ends_of_a_published_band_are_no_peak():
    face = solve(theta=0, tau_f=[0.1, 100], transfer=["ordered", "published"], tau_stride=100).maser.exit().maser
    for found in (face.p_c, face.peak_m_c):
        np.testing.assert_allclose(found.sel(transfer="published"), found.sel(transfer="ordered"), rtol=0.03)


def test_dark_ends_hide_nothing_of_a_resolved_line():
    face = solve(theta=0, tau_f=6, B=20_000, varpi_step=74048, varpi_bins=1101, transfer="published").maser.exit()
    assert face.maser.peak_m_c == pytest.approx(1)


@pytest.mark.parametrize(("field", "shifts"), [(10, "same"), (10, "opposite"), (3.7, "opposite")])
def test_rates_and_gain_satisfy_the_models_equations(field, shifts):
    found = solve(
        counter_doppler=shifts, tau_f=6, B=field, varpi_step=7404.8, varpi_bins=41, tau_points=601, **ASYMMETRIC
    )
    inner = {"varpi": slice(-7e4, 7e4), "tau": slice(0.1, 0.9)}
    rates = found.maser.rates / 5
    emitted = (
        rates.rate_minus * found.delta_minus + rates.rate_pi * found.delta_pi + 2 * rates.rate_plus * found.delta_plus
    )
    assert (
        abs(found.delta_plus + emitted - 1.1 * np.exp(-((found.varpi / 9.038e5) ** 2))).sel(inner).max(skipna=False)
        < 1e-9
    )
    assert found.maser.R0.sel(tau=[0, 1]).max() == pytest.approx(float(found.peak_rate))
    for ray, heading in ((found, 1), (found.maser.exit(2).drop_vars("tau"), -1)):
        if heading == -1:
            swapped = {
                f"{a}_{name}": f"{b}_{name}"
                for name in "iquv"
                for a, b in (("stokes", "counter"), ("counter", "stokes"))
            }
            ray = found.rename(swapped).assign_coords(ray=2)
        g = ray.maser.gain
        slope = g.gamma_i * ray.stokes_u - g.gamma_u * ray.stokes_i - g.gamma_qu * ray.stokes_q
        assert (
            abs((heading * ray.stokes_u.differentiate("tau") / 6 - slope) / ray.stokes_i).sel(inner).max(skipna=False)
            < 1e-4
        )


def test_the_two_rays_and_their_sum():
    found = solve(tau_f=8, **COARSE, **ASYMMETRIC)
    first, second = found.maser.exit(), found.maser.exit(2)
    np.testing.assert_allclose(second.maser.m_c, -first.maser.m_c, atol=1e-6)
    np.testing.assert_allclose(second.maser.R0, first.maser.R0, rtol=1e-6)
    total = found.maser.total
    np.testing.assert_allclose(total.stokes_u.sel(tau=0.5), 2 * found.stokes_u.sel(tau=0.5), rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(total.maser.R, found.maser.R)
    with pytest.raises(BadInput, match="before `total`"):
        _ = total.maser.rates


def test_total_rate_does_not_depend_on_the_stride():
    whole, thinned = (solve(theta=45, tau_f=10, tau_stride=100, varpi_stride=n).maser.exit().maser for n in (1, 10))
    assert pytest.approx(float(whole.R), rel=1e-6) == thinned.R
    assert pytest.approx(float(whole.R0), rel=1e-6) == thinned.R0


def test_physical_coordinates(small):
    found = small.maser.with_physical_coords().sel(varpi=37024, tau_f=10, tau=0.5)
    assert found.frequency_offset == pytest.approx(5892.55, rel=1e-5)
    assert found.velocity == pytest.approx(-299_792.458 * 5892.55 / 43.122e9, rel=1e-5)
    # dτ/ds = h c P / (2 π^1.5 w I_sat) with I_sat = 16 h c Γ / (3 λ³ A), in cgs
    assert found.depth == pytest.approx(
        5 * 2 * np.pi**1.5 * 1.00003e5 * 16 * 5 / (3 * 0.695219**3 * 3.049e-6 * 1.5e6), rel=1e-4
    )
    np.testing.assert_allclose(small.maser.gkk, [1, 1, 0.030026, 1 / 3], rtol=1e-4)


def test_validity():
    found = solve(theta=[80, 55], B=[1, 10], tau_f=[4, 8, 60, 200], varpi_bins=1, tau_points=2)
    ratio, side = (found.peak_rate / found.maser.g_omega).sel(theta=80).values, found.sel(theta=80).maser
    assert ratio[0, 0] < 0.01 < ratio[0, 1] < 0.1 < ratio[0, 2]
    assert side.valid.values[0].tolist() == [True, True, False, False]
    assert ratio[1, 3] > 0.1
    assert side.valid.values[1, [0, 3]].tolist() == [True, False]
    assert side.valid_circular.values[0].tolist() == [True, False, False, False]
    assert not found.maser.valid.sel(theta=55, B=1, tau_f=8)
    assert found.sel(B=1, tau_f=[4, 60]).sel(theta=80, drop=True).maser.valid.values.tolist() == [True, False]
    with pytest.raises(BadInput, match="coordinate theta"):
        _ = found.sel(theta=80, drop=True).maser.valid
