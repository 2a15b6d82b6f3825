"""Seeded random lines of large J, solved as usual and with the whole system at every resonance."""

from unittest import mock

import numpy as np
from helpers import largest_difference

from gridmaser import solve
from gridmaser.solver.response import tiers


def random_keys(seed, highest_j=7):
    """Aligned pumps, polarized seeds, blended to half-resolved patterns, and depths far into saturation."""
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    width, parts = 1e5, []
    for _ in range(rng.choice([1, 1, 2])):
        upper = rng.integers(4, 2 * highest_j + 1) / 2
        rate = rng.choice([-1, 1]) * spread(0.3, 1)
        parts.append(
            {
                "upper": upper,
                "lower": upper + rng.choice([-1, -1, 0, 1]),
                "zeeman_per_gauss": rate,
                "zeeman_lower_per_gauss": rate * rng.choice([1, rng.uniform(0.7, 1.3)]),
                "offset": rng.uniform(-0.2, 0.2) * width * bool(parts),
            }
        )
    splitting, deepest = spread(3e-5, 3e-2) * width, spread(8, 300)
    keys = {"component": parts, "doppler_width": width, "B": splitting, "loss_rate": splitting / spread(0.3, 3000)}
    keys |= {
        "theta": rng.uniform(3, 177),
        "tau_f": [deepest / 5, deepest],
        "tolerance": rng.choice([1e-3, 1e-4, 1e-4, 1e-5]),
    }
    keys |= {"response": "density-matrix", "varpi_step": width / 8, "varpi_bins": 49, "tau_points": 3}
    brightness, polarization = spread(1e-10, 1e-3), rng.normal(size=3)
    polarization *= rng.choice([0, rng.uniform(0, 0.95)]) / np.linalg.norm(polarization)
    keys["seed"] = [brightness, *(brightness * polarization)]
    if rng.random() < 0.5:
        keys |= {"pump_alignment": rng.uniform(-0.5, 0.5), "pump_alignment_lower": rng.uniform(-0.2, 0.2)}
        keys |= {"pump_theta": rng.uniform(0, 180), "pump_phi": rng.uniform(0, 180)}
    if rng.random() < 0.25:
        keys["faraday_coefficient"] = spread(0.01, 0.5)
    return keys


def random_mirrored_keys(seed, highest_j=3):
    """Two rays, with either response."""
    keys = random_keys(seed, highest_j)
    keys |= {"rays": 2, "seed": [keys["seed"][0], 0, 0, 0], "tau_f": [min(depth, 40) for depth in keys["tau_f"]]}
    return keys | {"response": "populations" if seed % 3 == 0 else "density-matrix", "tolerance": 1e-4}


def whole_system(keys):
    with (
        mock.patch.object(tiers, "_ERROR_BY_RANK", {}),
        mock.patch.object(tiers, "nodes_needed", lambda found, *_: found.size),
    ):
        return solve(**keys)


def error_in_tolerances(keys):
    return largest_difference(solve(**keys), whole_system(keys)) / keys["tolerance"]
