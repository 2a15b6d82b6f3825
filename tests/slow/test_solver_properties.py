"""Symmetries that hold for any cloud."""

import numpy as np
from everything import draw_line
from helpers import largest_difference
from hypothesis import given
from hypothesis import strategies as st

from gridmaser import solve
from gridmaser.job.presets import PRESETS

TRIPLETS = st.fixed_dictionaries(
    {
        "theta": st.floats(0, 180),
        "tau_f": st.floats(0.1, 15),
        "rays": st.sampled_from([1, 2]),
        "B": st.sampled_from([100, 300, 1000]),
        "faraday_coefficient": st.floats(0, 1),
        "transfer": st.sampled_from(["ordered", "published"]),
        "alpha_plus": st.sampled_from([1, 1.1]),
        "eta_minus": st.sampled_from([1, 0.8]),
        "varpi_step": st.just(74048),
        "varpi_bins": st.just(61),
        "tau_points": st.just(21),
    }
)


def _of_any_line(seed, theta, tau_f, rays, faraday):
    keys = draw_line(seed, most_j=5) | {"theta": theta, "tau_f": tau_f, "rays": rays, "faraday_coefficient": faraday}
    # The density matrix takes seconds for each unit of saturated depth, above all with hyperfine components.
    if keys["response"] == "density-matrix":
        keys["tau_f"] /= 20 if keys["name"].startswith(("h2o", "ch3oh")) else 2
        keys["B"] = min(PRESETS[keys["name"]].fields)
    return keys | {"varpi_bins": 21, "tau_points": 3, "tolerance": 1e-4}


ANY_LINES = st.builds(
    _of_any_line, st.integers(0, 999), st.floats(0, 180), st.floats(0.1, 6), st.sampled_from([1, 2]), st.floats(0, 1)
)
CLOUDS = TRIPLETS | ANY_LINES
SEEDS = st.builds(
    lambda power, *parts: [10.0**power * part for part in (1, *parts)],
    st.floats(-10, -2),
    *[st.floats(-0.57, 0.57)] * 3,
)


def close(cloud):
    """Three times the tolerance."""
    return 3 * cloud.get("tolerance", 1e-6)


@given(CLOUDS, SEEDS)
def test_polarization_is_at_most_one(cloud, seed):
    found = solve(seed=seed, **cloud)
    assert (np.hypot(found.maser.m_l, found.maser.m_c) <= 1 + 1e-9).all()
    assert (found.stokes_i > 0).all()


@given(CLOUDS, st.floats(-180, 180))
def test_turning_phi_turns_the_evpa(cloud, phi):
    straight, turned = solve(**cloud), solve(phi=phi, **cloud)
    linear = (straight.stokes_q + 1j * straight.stokes_u) * np.exp(2j * np.radians(phi))
    assert (abs(turned.stokes_q + 1j * turned.stokes_u - linear) <= close(cloud) * straight.stokes_i).all()


@given(CLOUDS)
def test_reversing_the_field_reverses_u_and_v(cloud):
    toward, away = solve(**cloud), solve(**cloud | {"theta": 180 - cloud["theta"]})
    reversed_names = [name for name in away if name[-2:] in ("_u", "_v")]
    assert largest_difference(away.assign({name: -away[name] for name in reversed_names}), toward) < close(cloud)


@given(CLOUDS, SEEDS, SEEDS)
def test_swapping_two_rays_mirrors_the_cloud(cloud, seed, other):
    def flipped(stokes):
        return [stokes[0], stokes[1], -stokes[2], -stokes[3]]

    if cloud.get("response") == "density-matrix":
        # With unequal seeds, a saturated cloud of high J takes minutes.
        cloud = cloud | {"tau_f": cloud["tau_f"] / 4, "varpi_bins": 5}
    one = solve(seed=seed, counter_seed=other, **cloud | {"rays": 2})
    two = solve(seed=flipped(other), counter_seed=flipped(seed), **cloud | {"rays": 2}).isel(tau=slice(None, None, -1))
    for name, sign in zip("iquv", (1, 1, -1, -1), strict=True):
        difference = one[f"stokes_{name}"].values - sign * two[f"counter_{name}"].values
        assert (abs(difference) <= close(cloud) * one.stokes_i.values).all()
    # The inversions are by the Doppler shift toward ray 1.
    swapped = two.delta_plus.values[:: -1 if cloud.get("transfer") != "published" else 1]
    np.testing.assert_allclose(one.delta_plus, swapped, atol=close(cloud))
