"""Seeded random clouds whose velocity and field change along the ray."""

import numpy as np
from helpers import largest_difference

from gridmaser import solve

# Each line, with its Doppler width in km/s and the range of its field in G.
LINES = [
    ({"varpi_step": 9e4, "varpi_bins": 81}, 1.0, (0.3, 1000)),
    ({"varpi_step": 4e5, "varpi_bins": 5, "alpha_plus": 1.2, "eta_minus": 0.9}, 1.0, (0.3, 1000)),
    ({"name": "sio-1-0", "response": "density-matrix", "varpi_bins": 61}, 1.0, (0.3, 10)),
    ({"name": "sio-2-1", "pump_alignment": 0.1, "pump_theta": 70, "varpi_bins": 61}, 1.0, (0.3, 10)),
    ({"name": "oh-1665", "varpi_bins": 61}, 0.3, (1e-4, 2e-3)),
    ({"name": "oh-1665", "response": "density-matrix", "varpi_bins": 61}, 0.3, (1e-4, 2e-3)),
    ({"name": "sio-5-4", "response": "density-matrix", "varpi_bins": 41}, 1.0, (0.3, 10)),
    ({"name": "h2o-22", "varpi_bins": 41}, 0.4, (0.02, 0.5)),
]


def random_keys(seed, rays=1):
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    line, width, fields = LINES[seed % (len(LINES) if rays == 1 else 5)]
    keys = line | {"rays": rays, "B": spread(*fields), "theta": rng.uniform(0, 180), "tau_points": 4}
    keys |= {"tau_f": spread(0.3, 100 if rays == 1 else 25), "tolerance": rng.choice([1e-3, 1e-4, 1e-5])}
    changes = rng.choice(["velocity", "angle", "both"])
    if changes != "angle":
        keys["velocity_change_kms"] = rng.choice([-1, 1]) * spread(0.2, 8) * width
    if changes != "velocity":
        keys["field_angle_change"] = rng.choice([-1, 1]) * spread(5, 400)
    brightness, polarization = spread(1e-10, 1e-3), rng.normal(size=3)
    polarization *= rng.choice([0, rng.uniform(0, 0.9)]) / np.linalg.norm(polarization)
    keys["seed"] = [brightness, *(brightness * polarization)]
    if rng.random() < 0.3:
        keys["faraday_coefficient"] = spread(0.01, 0.5)
    return keys


def error_in_tolerances(keys):
    tighter = keys | {"tolerance": keys["tolerance"] / 30}
    return largest_difference(solve(**keys), solve(**tighter)) / keys["tolerance"]
