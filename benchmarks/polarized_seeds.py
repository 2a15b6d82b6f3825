"""Two rays with nearly fully polarized seeds, deep in saturation: `python benchmarks/polarized_seeds.py [CASES]`."""

import sys
import time

import numpy as np
from measuring import row

import gridmaser


def random_case(rng: np.random.Generator) -> dict:
    def seed() -> list[float]:
        direction = rng.normal(size=3) * (rng.random(3) < 0.8) + [1e-9, 0, 0]
        degree = 1 - 3e-3 * rng.random() * (rng.random() < 0.7)
        return list(10 ** rng.uniform(-10, -3) * np.array([1, *(degree * direction / np.linalg.norm(direction))]))

    return {
        "theta": rng.uniform(0, 180),
        "B": 50 * int(rng.choice([1, 2, 6])),
        "faraday_coefficient": rng.choice([0, 0.02, 0.2, 1.0]),
        "seed": seed(),
        "counter_seed": seed() if rng.random() < 0.5 else None,
    }


if __name__ == "__main__":
    rng, count, failed, began = (
        np.random.default_rng(0),
        int(sys.argv[1]) if sys.argv[1:] else 300,
        0,
        time.perf_counter(),
    )
    for _ in range(count):
        case = random_case(rng)
        try:
            gridmaser.solve(
                tau_f=100, rays=2, transfer="published", varpi_step=37024, varpi_bins=101, tau_stride=100, **case
            )
        except gridmaser.GridmaserError as error:
            failed += 1
            print(case, error, file=sys.stderr)
    row(
        "Seeds at least 99.7% polarized, τ_f = 100", f"{failed} of {count} fail", f"{time.perf_counter() - began:.0f} s"
    )
