"""The solver against closed forms and against the paper's own method."""

import numpy as np
import pytest
import scipy.linalg
from helpers import COARSE, largest_difference
from numba import njit
from scipy import constants

from gridmaser import GridmaserError, GridmaserWarning, solve
from gridmaser.solver import continuation
from gridmaser.solver.lanes import LANES, read, write
from gridmaser.solver.problem import NotConverged
from gridmaser.solver.published.exponential import lanes_exp, propagate

ASYMMETRIC = {
    "phi": 20,
    "alpha_plus": 1.05,
    "eta_minus": 0.9,
    "faraday_coefficient": 0.3,
    "seed": [1e-7, 2e-8, -1e-8, 5e-9],
    "counter_seed": [1e-5, -1e-6, 2e-6, 1e-6],
}
TINY = {"B": 200, "varpi_step": 148096, "varpi_bins": 21, "tau_points": 11, "transfer": "published"}


@njit
def _propagate(total, turn, seed):
    out = np.empty((4, total.shape[1]))
    propagate(total, turn, seed, out, np.ones(total.shape[1], np.bool_))
    return out


@pytest.mark.parametrize("turn", [0, 1e-9, 0.7, -19.3, 386])
def test_closed_form_exponential(turn):
    total = np.random.default_rng(1).normal(size=(3, 40)) * np.geomspace(1e-9, 6, 40)
    total[:, :2] = [[0, 1], [0, min(turn, 20)], [0, 0]]  # K = 0, and K nilpotent
    seed = np.array([1, 0.3, -0.2, 0.4])
    for (i, p, v), found in zip(total.T, _propagate(total, float(turn), seed).T, strict=True):
        wanted = scipy.linalg.expm(np.array([[i, -p, 0, -v], [-p, i, turn, 0], [0, -turn, i, 0], [-v, 0, 0, i]])) @ seed
        np.testing.assert_allclose(found, wanted, rtol=0, atol=2e-11 * wanted[0])


@pytest.mark.parametrize("turn", [100.0, 5000.0, -1e5])
def test_a_long_rotation_loses_no_more_digits_than_its_angle(turn):
    found = _propagate(np.zeros((3, 1)), turn, np.array([1, 1.0, 0, 0]))[:, 0]
    np.testing.assert_allclose(found, [1, np.cos(turn), -np.sin(turn), 0], rtol=0, atol=1e-15 * abs(turn))


@njit
def _exp(x):
    for n in range(0, x.size, LANES):
        write(x, n, lanes_exp(read(x, n)))


def test_exp_in_lanes_and_at_a_rows_end():
    x = np.concatenate([np.linspace(-690, 700, 2001), [1e3, np.nan, 5]])
    found = x.copy()
    _exp(found[:-1])
    np.testing.assert_allclose(found, [*np.exp(x[:-3]), np.inf, np.nan, 5], rtol=1e-15)


@pytest.mark.parametrize("transfer", ["ordered", "published"])
def test_unsaturated_gain(transfer):
    """Along the field, each hand of polarization grows as exp(4 τ) in its own σ line."""
    found = solve(theta=0, tau_f=2, seed_intensity=1e-20, transfer=transfer, **COARSE).sel(
        tau=1, varpi=slice(-1e6, 1e6)
    )
    for hand in (1, -1):
        wanted = 1e-20 * np.exp(8 * np.exp(-(((found.varpi - hand * 37024) / 9.038e5) ** 2)))
        np.testing.assert_allclose(found.stokes_i + hand * found.stokes_v, wanted, rtol=1e-7)


def test_gkk_limit():
    """Reached above the van Vleck angle; below it, approached only slowly, as the paper finds."""
    theta = np.array([45, 60, 75, 90])
    found = solve(theta=theta, tau_f=[50, 500, 5000], B=1, varpi_bins=1, tau_points=2).sel(tau=1, varpi=0)
    gap = abs((found.stokes_q / found.stokes_i).values.T - (1 - 2 / (3 * np.sin(np.radians(theta)) ** 2)))
    assert (gap[-1, 1:] < 1e-3).all()
    assert (gap[1:] < 0.7 * gap[:-1]).all()


@pytest.mark.parametrize("transfer", ["ordered", "published"])
def test_textbook_faraday_angle(transfer):
    plasma = {"n_e": 1e7, "faraday": "si", "transfer": transfer, "alpha": 1, "seed": [1e-20, 1e-20, 0, 0]}
    found = solve(theta=60, tau_f=1, B=1, varpi_bins=11, **plasma).sel(tau=1, varpi=0)
    metres, wavelength = float(found.maser.depth) / 100, constants.c / 43.122e9
    wanted = 2.631e-13 * wavelength**2 * 1e13 * 1e-4 * 0.5 * metres
    assert np.radians(float(found.maser.evpa)) == pytest.approx(wanted, rel=2e-4)


def test_published_faraday_coefficient():
    found = solve(theta=0, tau_f=1, n_e=7.85e3, faraday=["published", "si"], varpi_bins=11)
    np.testing.assert_allclose(-found.maser.gain.gamma_qu, [0.0193, 0.0193 * 2e-4], rtol=3e-3)


@pytest.mark.parametrize("rays", [1, 2])
@pytest.mark.parametrize("extra", [{}, ASYMMETRIC], ids=["plain", "asymmetric"])
def test_march_agrees_with_newton_krylov(rays, extra):
    keys = TINY | extra | {"theta": 40, "tau_f": 7, "rays": rays}
    paper = solve(method="newton-krylov", **keys)
    assert largest_difference(solve(**keys), paper) < 2e-8
    assert paper.series_convergence < 1e-15
    assert paper.residual < 6e-10
    assert paper.peak_i > 0.5


def test_short_series_is_reported_and_too_short_fails():
    keys = TINY | {"theta": 40, "tau_f": 2, "method": "newton-krylov"}
    assert 1e-7 < solve(terms=26, **keys).series_convergence < 1e-4
    with pytest.raises(GridmaserError, match=r"max\|Δi\|/i"):
        solve(terms=8, **keys)


def test_published_tends_to_ordered_where_matrices_commute():
    keys = COARSE | {"theta": 0, "tau_f": 8, "rays": 2, "tau_stride": 10_000}
    inner = {"varpi": slice(-1e6, 1e6)}
    ordered = solve(**keys).sel(inner)
    errors = [
        largest_difference(solve(transfer="published", tau_points=n, **keys).sel(inner), ordered) for n in (101, 401)
    ]
    assert errors[1] == pytest.approx(errors[0] / 16, rel=0.1)


@pytest.mark.parametrize("rays", [1, 2])
@pytest.mark.parametrize("points", [2, 3, 6, 20])
def test_published_survives_coarse_steps_and_warns(rays, points):
    with pytest.warns(GridmaserWarning, match="tau_points"):
        found = solve(theta=30, tau_f=100, rays=rays, transfer="published", tau_points=points, **COARSE)
    assert found.residual < 6e-10


@pytest.mark.parametrize("rays", [1, 2])
@pytest.mark.parametrize("field", [1, 37.3, 1500])
def test_ordered_ignores_the_output_grid(rays, field):
    keys = {"theta": 50, "tau_f": 30, "rays": rays, "B": field, "faraday_coefficient": 0.2}
    wide = solve(varpi_step=30_000, varpi_bins=201, tau_points=41, tolerance=1e-8, **keys)
    narrow = solve(varpi_step=90_000, varpi_bins=3, tau_points=3, **keys)
    assert largest_difference(narrow, wide.sel(varpi=narrow.varpi, tau=narrow.tau)) < 1e-6


def test_interpolated_shift_agrees_with_whole_bins():
    keys = {"theta": 30, "tau_f": 100, "B": 1, "tau_points": 5}
    coarse = solve(varpi_step=7404.8, varpi_bins=501, **keys)
    assert largest_difference(coarse, solve(tolerance=1e-9, **keys).sel(varpi=coarse.varpi)) < 1e-6


@pytest.mark.parametrize("rays", [1, 2])
def test_ordered_error_follows_the_tolerance(rays):
    keys = COARSE | {"theta": 30, "tau_f": 30, "rays": rays, "faraday_coefficient": 1, "tau_points": 11}
    exact = solve(tolerance=1e-11, **keys)
    errors = [largest_difference(solve(tolerance=tolerance, **keys), exact) for tolerance in (1e-3, 1e-6, 1e-9)]
    assert all(error < tolerance for error, tolerance in zip(errors, (1e-3, 1e-6, 1e-9), strict=True))
    assert errors[0] > errors[1] > errors[2]


def test_faint_polarization_that_grows_late_is_accurate():
    keys = {"theta": 109, "tau_f": 100, "B": 5600, "faraday_coefficient": 4, "varpi_bins": 5, "tau_points": 7}
    assert largest_difference(solve(**keys), solve(tolerance=1e-9, **keys)) < 1e-6


@pytest.mark.parametrize("transfer", ["ordered", "published"])
def test_warm_start_changes_nothing(transfer):
    keys = COARSE | {"rays": 2, "transfer": transfer, "faraday_coefficient": 0.2}
    for extra in ({}, ASYMMETRIC):
        warm = solve(theta=[20, 30], tau_f=[10, 13], **keys | extra).sel(theta=30, tau_f=13)
        assert (
            largest_difference(warm, solve(theta=30, tau_f=13, **keys | extra))
            < {"ordered": 1e-6, "published": 6e-10}[transfer]
        )


def test_a_failure_is_retried_with_smaller_steps(monkeypatch):
    keys = COARSE | {"theta": 30, "tau_f": 20, "rays": 2, "transfer": "published"}
    direct, march, tried = solve(**keys), continuation.solve_published, []

    def needs_a_guess(cloud, numerics, guess):
        tried.append((cloud.tau_f, numerics.tolerance))
        if guess is None and cloud.tau_f > 10:
            raise NotConverged("too far")
        return march(cloud, numerics, guess)

    monkeypatch.setattr(continuation, "solve_published", needs_a_guess)
    assert largest_difference(solve(**keys), direct) < 6e-10
    assert tried[0] == tried[-1] == (20, 6e-10)
    assert len(tried) > 2
    assert all(tau_f < 20 and tolerance == 1e-3 for tau_f, tolerance in tried[1:-1])


def test_opposed_circular_seeds_converge_when_deeply_saturated():
    """Each hand of polarization has its own unsaturated core, far from the middle."""
    found = solve(theta=0, tau_f=100, rays=2, seed=[1e-6, 0, 0, 9e-7], transfer="published", **COARSE)
    assert found.residual < 6e-10
    assert found.maser.exit(1).maser.m_c.sel(varpi=0) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("transfer", ["ordered", "published"])
def test_zero_depth_and_zero_field(transfer):
    found = solve(theta=30, tau_f=[0, 1], rays=[1, 2], B=0, varpi_bins=5, seed_intensity=1e-12, transfer=transfer)
    np.testing.assert_allclose(found.stokes_i.sel(tau=1, varpi=0), [[1e-12, 1e-12 * np.exp(4)]] * 2, rtol=1e-6)
    assert not found.maser.valid.any()


def test_solve_has_scalar_coordinates_and_strides():
    whole = solve(theta=30, tau_f=[5], rays=2, tau_points=11, **COARSE)
    assert whole.stokes_i.dims == ("tau_f", "varpi", "tau")
    assert whole.theta.item() == 30
    part = solve(theta=30, tau_f=[5], rays=2, tau_points=11, tau_stride=4, varpi_stride=7, dtype="float32", **COARSE)
    assert part.tau.values.tolist() == [0, 0.4, 0.8, 1]
    assert part.varpi.values.tolist() == [37024 * 7 * n for n in range(-7, 8)]
    assert part.stokes_i.dtype == "float32"
    assert largest_difference(part, whole.sel(tau=part.tau, varpi=part.varpi)) < 1e-6


def test_float32_refuses_what_it_cannot_hold():
    with pytest.raises(GridmaserError, match="float32"):
        solve(theta=30, tau_f=1, seed_intensity=1e-60, dtype="float32", **COARSE)


@pytest.mark.parametrize(("theta", "field"), [(0, 5), (30, 5), (0, 200)])
def test_two_rays_meet_their_tolerance_where_the_core_settles_slowly(theta, field):
    keys = {"theta": theta, "tau_f": 100, "B": field, "rays": 2, "tau_points": 5, "varpi_step": 74048, "varpi_bins": 51}
    assert largest_difference(solve(tolerance=1e-4, **keys), solve(tolerance=1e-6, **keys)) < 1e-4


@pytest.mark.parametrize("keys", [{"B": 10, "theta": 0}, {"B": 5, "theta": 25, "faraday_coefficient": 1}])
def test_weakly_tied_hands_settle_in_few_marches_and_as_unequal_seeds_do(keys):
    keys = keys | {"tau_f": 30, "rays": 2, "tau_points": 3, "varpi_step": 14809.6, "varpi_bins": 201}
    mirrored = solve(seed=[1e-8, 0, 0, 0], **keys)
    unequal = solve(seed=[1e-8, 0, 0, 0], counter_seed=[1.00000001e-8, 0, 0, 0], **keys)
    assert largest_difference(mirrored, unequal) < 2e-6
    assert mirrored.iterations < 30
