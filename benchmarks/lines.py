"""Other lines and the density matrix, on one core, beside plain NumPy: `python benchmarks/lines.py`."""

from functools import partial

import numpy as np
from measuring import best_seconds, row

from gridmaser import compare, solve

# Name, response, the deepest τ_f, CHAMP's bins, and whether NumPy finishes in minutes.
CASES = [
    ("sio-1-0", "density-matrix", 450, 81, True),
    ("sio-2-1", "density-matrix", 450, 81, True),
    ("sio-3-2", "density-matrix", 450, 81, False),
    ("sio-5-4", "density-matrix", 100, 81, False),
    ("sio-2-1", "populations", 450, 121, True),
    ("h2o-22", "populations", 450, 121, False),
    ("h2o-22", "density-matrix", 100, 81, False),
]


def keys_of(name: str, response: str, depths: object, bins: int) -> dict:
    return {
        "name": name,
        "response": response,
        "theta": 30,
        "tau_f": depths,
        "varpi_bins": bins,
        "tau_points": 2,
        "tolerance": 1e-4,
    }


def numpy_run(keys: dict) -> tuple[float, float]:
    """Seconds of the reference method, and its largest difference from the march, over i."""
    found = []
    seconds = best_seconds(lambda: found.append(solve(**keys, method="reference")), 1)
    largest = compare(found[0], solve(**keys)).largest
    return seconds, max(largest[f"stokes_{name}"].size for name in "iquv")


if __name__ == "__main__":
    solve(**keys_of("sio-2-1", "populations", 1, 3), rays=[1, 2])
    for name, response, deepest, bins, with_numpy in CASES:
        keys = keys_of(name, response, np.geomspace(1, deepest, 20).round(6), bins)
        seconds = best_seconds(partial(solve, **keys), 3)
        plain, difference = numpy_run(keys) if with_numpy else (0, 0)
        beside = [f"NumPy {plain:.1f} s, {plain / seconds:.0f} times, differs by {difference:.0e}"] * with_numpy
        row(name, response, f"τ_f = {deepest}", f"{seconds:.3g} s", *beside)
    for depth in (10, 30, 100, 450):
        one, two = (
            best_seconds(partial(solve, rays=rays, **keys_of("sio-1-0", "density-matrix", depth, 81)), 2)
            for rays in (1, 2)
        )
        row("Two mirrored rays against one", f"τ_f = {depth}", f"{two / one:.0f} times")
