"""Published transfer interpolates most of its bins, and must still meet PRISM's equations in every one of them."""

import os

import numpy as np
import pytest

from gridmaser import Job
from gridmaser.job.document import from_bare_keys
from gridmaser.solver.continuation import solve_cloud
from gridmaser.solver.published import sampling, solving
from gridmaser.sweep.clouds import clouds_of, numerics_of


def problem(**keys):
    job = Job(from_bare_keys({"transfer": "published"} | keys))
    chain = next(job.chains())
    return clouds_of(job, chain, 0, [0])[0], numerics_of(job, chain)


def random_keys(seed):
    """Half of them are the paper's kind of cloud. The rest also depart from it in up to five ways."""
    rng = np.random.default_rng(seed)
    keys = {"theta": rng.uniform(0, 180), "tau_f": 10 ** rng.uniform(-0.5, 2), "rays": 1 + seed % 2}
    keys |= {"B": int(rng.choice([0, 1, 2, 5, 10, 30])), "faraday_coefficient": rng.choice([0, rng.uniform(-3, 3)])}
    direction = rng.normal(size=3)
    departures = [
        {"alpha_plus": rng.uniform(0.7, 1.4), "eta_minus": rng.uniform(0.8, 1.2)},
        {
            "seed": 10 ** rng.uniform(-12, -4)
            * np.array([1, *(rng.uniform(0, 0.4) * direction / np.hypot.reduce(direction))])
        },
        {"varpi_bins": int(rng.choice([1501, 3001, 8001])), "field_angle": rng.uniform(0, 180)},
        {"tolerance": 10 ** rng.uniform(-11, -5)},
        {"counter_seed_ratio": 10 ** rng.uniform(-2, 2), "tau_f": min(keys["tau_f"], 12)},
    ]
    for departure in departures:
        keys |= departure if seed % 4 > 1 and rng.random() < 0.5 else {}
    return keys


def check(cloud, numerics):
    found = solve_cloud(cloud, numerics)
    # This goes through every bin and depth, as PRISM's own test of a solution does.
    whole = solving.from_inversions(cloud, numerics, found.inversions)
    assert whole.residual <= numerics.tolerance
    assert whole.residual < 1.5 * found.residual + numerics.tolerance / 100
    for ours, wanted in ((found.stokes, whole.stokes), (found.counter, whole.counter))[: cloud.rays]:
        assert abs((ours - wanted) / wanted[0]).max() < 10 * numerics.tolerance
    assert (found.peak_i, found.peak_rate) == pytest.approx(
        (whole.peak_i, whole.peak_rate), rel=10 * numerics.tolerance
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("GRIDMASER_CLOUDS", 32))))
def test_the_residual_in_all_bins_is_within_the_tolerance(seed):
    check(*problem(**random_keys(seed)))


@pytest.mark.parametrize("rays", [1, 2])
def test_the_papers_clouds_are_sampled_and_a_sample_that_is_too_sparse_is_refused(rays, monkeypatch):
    cloud, numerics = problem(theta=30, tau_f=10, B=5, faraday_coefficient=1, rays=rays)

    def residual_of_a_sample():
        return solving._solve_sampled(sampling.Sampling.of(solving._band(cloud, numerics)), None).residual

    assert residual_of_a_sample() < numerics.tolerance
    monkeypatch.setattr(sampling, "_LARGEST_CHANGE", 0.6)
    assert residual_of_a_sample() > numerics.tolerance
    check(cloud, numerics)
