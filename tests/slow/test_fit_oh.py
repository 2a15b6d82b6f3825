"""Fitting resolved Zeeman pairs of OH 1665."""

import numpy as np
import pandas as pd
import pytest

import gridmaser

pytestmark = pytest.mark.xdist_group("fit_oh")
KEYS = {"name": "oh-1665", "response": "density-matrix", "tau_points": 2, "tolerance": 1e-3}
# Davies (1974): the σ components lie this many km/s apart in 1 G, and right-hand light has the higher velocity where
# the field points away from us.
KMS_A_GAUSS = 590


@pytest.fixture(scope="module")
def sweep():
    return gridmaser.solve(theta=[0, 15, 30, 45, 60], tau_f=[5, 6, 7, 8, 10], B=[0.0015, 0.003, 0.006], **KEYS)


def pair(theta=35, field=0.0024, noise=0.2):
    """Channels of five bins each, with a peak of 100."""
    truth = {"theta": theta, "tau_f": 7.5, "B": field, "field_angle": 40}
    face = gridmaser.solve(varpi_step=300, varpi_bins=601, **truth, **KEYS).maser.exit().squeeze()
    fine = {name: face[f"stokes_{name.lower()}"] * 100 / face.stokes_i.max() for name in "IQUV"}
    fine["velocity"] = face.maser.velocity - 45
    table = pd.DataFrame({name: values.values[1:].reshape(-1, 5).mean(axis=1) for name, values in fine.items()})
    table[list("IQUV")] += np.random.default_rng(0).normal(0, noise, (len(table), 4))
    return table


@pytest.mark.parametrize("side", [1, -1])
def test_a_splitting_gives_the_field_and_its_direction(sweep, side):
    found = gridmaser.fit(sweep, pd.DataFrame({"splitting": [f"{side * KMS_A_GAUSS * 0.004}±0.02"]}))
    assert found.B.tolist() == pytest.approx([0.004] * len(found), rel=0.01)
    assert (side * found.B_los_low > 0).all()
    assert (side * (found.theta - 90) > 0).all()


@pytest.mark.parametrize("theta", [35, 145])
def test_a_pair_between_the_fields_of_the_sweep(sweep, theta):
    table = pair(theta)
    best = gridmaser.fit_spectrum(sweep, table, noise=0.2).iloc[0]
    assert list(best[["theta", "tau_f", "B", "field_angle"]]) == pytest.approx([theta, 7.5, 0.0024, 40], rel=0.02)
    assert best.velocity == pytest.approx(-45, abs=0.002)
    right_less_left = table.velocity[table.V.idxmax()] - table.velocity[table.V.idxmin()]
    assert np.sign(best.B_los) == np.sign(right_less_left)


def test_a_deeper_minimum_that_a_coarse_sweep_hides():
    """Between these fields the splines miss by tens of σ, and lead to a shallow minimum at 30°."""
    keys = KEYS | {"tolerance": 1e-4}
    sweep = gridmaser.solve(theta=np.arange(10, 51, 5), tau_f=[10, 13, 16, 20], B=[1e-4, 3e-4, 5e-4, 7e-4], **keys)
    face = gridmaser.solve(theta=23.4, tau_f=13.9, B=1.34e-4, varpi_step=200, varpi_bins=343, **keys).maser.exit()
    fine = {name: face[f"stokes_{name.lower()}"] / face.stokes_i.max() for name in "IQUV"}
    fine["velocity"] = face.maser.velocity
    table = pd.DataFrame({name: values.values.reshape(-1, 7).mean(axis=1) for name, values in fine.items()})
    best = gridmaser.fit_spectrum(sweep, table, noise=3e-3).iloc[0]
    assert list(best[["theta", "tau_f", "B"]]) == pytest.approx([23.4, 13.9, 1.34e-4], rel=0.01)


def test_both_sides_of_van_vleck_where_the_splines_are_poor():
    keys = KEYS | {"tolerance": 1e-4}
    sweep = gridmaser.solve(theta=np.arange(35, 76, 5), tau_f=[6, 7, 8, 10], B=[1e-4, 3e-4, 5e-4], **keys)
    face = gridmaser.solve(theta=51, tau_f=7.6, B=1.39e-4, **keys).maser.exit()
    centre = face.sel(varpi=0).maser
    row = {"m_l": f"{float(centre.m_l)}±0.006", "p_c": f"{float(face.maser.p_c)}±0.0015"}
    row["tb_omega"] = f"{float(centre.tb_omega)}±7e8"
    found = gridmaser.fit(sweep, pd.DataFrame([row]), B=slice(1e-4, 3e-4))
    assert sorted(found.theta) == pytest.approx([51, 60.5], abs=1)
    assert found.chi2.max() < 1


def test_the_heights_of_a_pair_can_be_left_free(sweep):
    table = pair()
    table.loc[table.velocity > -45, list("IQUV")] *= 0.6
    assert "--free heights" in gridmaser.fit_spectrum(sweep, table, noise=0.2).notes.item()
    best = gridmaser.fit_spectrum(sweep, table, noise=0.2, free=["heights"]).iloc[0]
    assert (best.B, best.height_ratio) == pytest.approx((0.0024, 0.6), rel=0.01)


def test_one_component_gives_only_a_lower_limit_and_no_direction(sweep):
    # With much less noise, the dispersion of the unseen components would show.
    found = gridmaser.fit_spectrum(sweep, pair(field=0.003, noise=2).query("-44.6 < velocity < -43.6"), noise=2)
    assert found.notes.str.contains("B has only a lower limit").all()
    assert found.notes.str.contains("either direction").all()


def test_a_row_is_one_component_whose_sign_gives_no_direction(sweep):
    table = pair()
    top = table.loc[table.I.idxmax()]
    row = {"m_l": f"{np.hypot(top.Q, top.U) / top.I}±0.004"}
    rows = [row | {"name": hand, "m_c": f"{sign * top.V / top.I}±0.004"} for hand, sign in (("a", 1), ("b", -1))]
    found = gridmaser.fit(sweep, pd.DataFrame(rows), B=0.0024).query("solution == 1")
    assert found.theta.tolist() == pytest.approx([35, 35], abs=1)
    assert found.notes.str.contains("either direction").all()


def test_a_sigma_component_on_the_wing_of_a_brighter_pi():
    """The dip between them is shallow, and at the sweep's weakest field there is none."""
    keys = KEYS | {"tolerance": 1e-4}
    sweep = gridmaser.solve(theta=[60, 65, 70, 75, 80], tau_f=[16, 20, 25], B=[0.001, 0.0015, 0.003], **keys)
    face = gridmaser.solve(theta=70, tau_f=22, B=0.0018, **keys).maser.exit()
    # A milligauss moves each σ component by 0.295 km/s.
    near_sigma = face.where(abs(face.maser.velocity + 0.53) < 0.1, drop=True)
    peak = near_sigma.isel(varpi=int(near_sigma.stokes_i.argmax("varpi")))
    assert face.stokes_i.sel(varpi=0) > 2 * peak.stokes_i
    row = {"m_l": f"{float(peak.maser.m_l)}±0.006", "i": f"{float(peak.stokes_i)}±10%", "splitting": "-1.03±0.02"}
    best = gridmaser.fit(sweep, pd.DataFrame([row])).iloc[0]
    assert pytest.approx(0.0018, rel=0.03) == best.B
    assert list(best[["theta", "tau_f"]]) == pytest.approx([70, 22], rel=0.1)
