"""Symmetries that hold for any cloud."""

import numpy as np
from helpers import largest_difference
from hypothesis import given
from hypothesis import strategies as st

from gridmaser import solve

CLOUDS = st.fixed_dictionaries(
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
SEEDS = st.builds(
    lambda power, *parts: [10.0**power * part for part in (1, *parts)],
    st.floats(-10, -2),
    *[st.floats(-0.57, 0.57)] * 3,
)
CLOSE = 3e-6


@given(CLOUDS, SEEDS)
def test_polarization_is_at_most_one(cloud, seed):
    found = solve(seed=seed, **cloud)
    assert (np.hypot(found.maser.m_l, found.maser.m_c) <= 1 + 1e-9).all()
    assert (found.stokes_i > 0).all()


@given(CLOUDS, st.floats(-180, 180))
def test_turning_phi_turns_the_evpa(cloud, phi):
    straight, turned = solve(**cloud), solve(phi=phi, **cloud)
    linear = (straight.stokes_q + 1j * straight.stokes_u) * np.exp(2j * np.radians(phi))
    assert (abs(turned.stokes_q + 1j * turned.stokes_u - linear) <= CLOSE * straight.stokes_i).all()


@given(CLOUDS)
def test_reversing_the_field_reverses_u_and_v(cloud):
    toward, away = solve(**cloud), solve(**cloud | {"theta": 180 - cloud["theta"]})
    reversed_names = [name for name in away if name[-2:] in ("_u", "_v")]
    assert largest_difference(away.assign({name: -away[name] for name in reversed_names}), toward) < CLOSE


@given(CLOUDS, SEEDS, SEEDS)
def test_swapping_two_rays_mirrors_the_cloud(cloud, seed, other):
    def flipped(stokes):
        return [stokes[0], stokes[1], -stokes[2], -stokes[3]]

    one = solve(seed=seed, counter_seed=other, **cloud | {"rays": 2})
    two = solve(seed=flipped(other), counter_seed=flipped(seed), **cloud | {"rays": 2}).isel(tau=slice(None, None, -1))
    for name, sign in zip("iquv", (1, 1, -1, -1), strict=True):
        difference = one[f"stokes_{name}"].values - sign * two[f"counter_{name}"].values
        assert (abs(difference) <= CLOSE * one.stokes_i.values).all()
    # The inversions are by the Doppler shift toward ray 1.
    swapped = two.delta_plus.values[:: -1 if cloud["transfer"] == "ordered" else 1]
    np.testing.assert_allclose(one.delta_plus, swapped, atol=CLOSE)
