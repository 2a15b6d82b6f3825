"""Leaving out high tensor ranks, and reading the light at a few nodes, cost no accuracy."""

import numpy as np
import pytest
from helpers import cli, largest_difference, write_job
from large_j import error_in_tolerances, random_keys, whole_system

from gridmaser import solve
from gridmaser.physics.angular import spherical_tensor, sublevels


@pytest.mark.parametrize("j", [1.5, 4, 12])
def test_a_tensor_has_its_rank_and_order(j):
    """Σ [J_a, [J_a, T]] = K (K + 1) T, and [J_z, T] = Q T."""
    m = sublevels(j)
    raising = np.diag(np.sqrt(j * (j + 1) - m[:-1] * (m[:-1] + 1)), -1)
    spins = [(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)]
    for rank, order in ((0, 0), (2, 1), (3, 3)):
        tensor = spherical_tensor(j, rank, order)
        twice = sum(a @ a @ tensor - 2 * a @ tensor @ a + tensor @ a @ a for a in spins)
        np.testing.assert_allclose(twice, rank * (rank + 1) * tensor, atol=1e-10)
        np.testing.assert_allclose(spins[2] @ tensor - tensor @ spins[2], order * tensor, atol=1e-12)
        assert np.linalg.norm(tensor) == pytest.approx(1)


@pytest.mark.parametrize("seed", [2, 3, 5, 7, 14, 16, 20, 25, 30, 34])
def test_random_lines_stay_within_half_the_tolerance_of_the_whole_system(seed):
    assert error_in_tolerances(random_keys(seed, highest_j=4)) < 0.5


@pytest.mark.parametrize("brightness", [9e-4, 0.1, 100])
@pytest.mark.parametrize("seed", [2, 3, 5])
def test_a_seed_that_saturates_the_gas_by_itself(seed, brightness):
    keys = random_keys(seed, highest_j=4) | {"seed": [brightness, 0, 0.99 * brightness, 0], "tau_f": 10}
    assert error_in_tolerances(keys) < 0.5


def test_a_bright_polarized_seed_where_stimulated_emission_rivals_precession():
    keys = {"name": "sio-5-4", "theta": 60, "tau_f": 10, "seed": [100, 0, 99, 0], "response": "density-matrix"}
    assert error_in_tolerances(keys | {"tau_points": 2, "tolerance": 1e-3}) < 0.5


def test_an_edge_that_amplifies_the_steps_between_tiers_gets_the_whole_system():
    assert error_in_tolerances(random_keys(1001)) < 0.5


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "sio-5-4", "tau_f": 200, "response": "density-matrix"},
        {"name": "sio-2-1", "tau_f": 450, "response": "density-matrix"},
        {"name": "sio-3-2", "tau_f": 15, "response": "density-matrix", "rays": 2},
        {"name": "h2o-22", "tau_f": 100, "B": 0.5},
    ],
    ids=lambda keys: keys["name"],
)
def test_presets_in_deep_saturation(keys):
    keys = keys | {"theta": 30, "varpi_bins": 81, "tau_points": 2, "tolerance": 1e-4}
    # Above zero, or nothing was left out.
    assert 1e-11 < largest_difference(solve(**keys), whole_system(keys)) < 5e-5


def test_a_run_says_when_it_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    job = write_job(tmp_path / "job.toml", {"sweep": {"theta": 30, "tau_f": 1}, "grid": {"varpi_bins": 1}})
    first, second = (cli("run", job, "-o", tmp_path / name, "--workers", 1) for name in ("a.zarr", "b.zarr"))
    assert "compiling the solver (this happens once)" in first
    assert "compiling" not in second
