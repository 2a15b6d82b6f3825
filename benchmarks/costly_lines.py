"""The costly lines against another commit, on one core: `python benchmarks/costly_lines.py COMMIT`. Needs git."""

import os
import subprocess
import sys

import numpy as np
from measuring import JOBS, row, tree_of

TIMED = """
import sys, time, gridmaser
keys, times = eval(sys.argv[1]), []
if sys.argv[2] == "warm":
    gridmaser.solve(theta=1, tau_f=1, varpi_bins=3, response="density-matrix")
# Each at a new angle, so that none finds its tables built.
while sum(times) < 3 and len(times) < (9 if sys.argv[2] == "warm" else 1):
    start = time.perf_counter()
    gridmaser.solve(**keys | {"theta": keys["theta"] + 1e-6 * len(times)})
    times.append(time.perf_counter() - start)
print(min(times))
"""
# F upper and lower, the offset in Hz, A in 1e-9 s⁻¹ and the two Zeeman rates, after Lankhaar (2026).
METHANOL_PARTS = [
    (7, 8, -3223, 1.528, -7544, -6510),
    (6, 7, 3207, 1.521, -4618, -3910),
    (6, 7, -3404, 1.485, -5348, -4291),
    (5, 6, -2274, 1.491, -1698, -1175),
    (5, 6, 2529, 1.502, -1609, -921),
    (4, 5, 245, 1.561, 4793, 4202),
    (4, 5, 3070, 1.515, 3553, 3469),
    (3, 4, 5275, 1.593, 13585, 11033),
]
METHANOL = {"frequency": 6668.5192e6, "doppler_width": 42000, "einstein_a": 1.52e-9, "loss_rate": 1, "B": 0.02}
METHANOL |= {"varpi_step": 8000, "varpi_bins": 41, "theta": 40}
METHANOL["component"] = [
    {
        "upper": upper,
        "lower": lower,
        "offset": offset,
        "einstein_a": einstein_a * 1e-9,
        "zeeman_per_gauss": zeeman,
        "zeeman_lower_per_gauss": zeeman_lower,
    }
    for upper, lower, offset, einstein_a, zeeman, zeeman_lower in METHANOL_PARTS
]
SHARED = {"response": "density-matrix", "theta": 30, "tau_points": 2, "tolerance": 1e-4}


def depths(deepest: float) -> list[float]:
    return np.geomspace(1, deepest, 20).round(6).tolist()


CASES = {
    "SiO 1-0 to τ_f = 450": {"name": "sio-1-0", "tau_f": depths(450), "varpi_bins": 81},
    "SiO 2-1 to τ_f = 450": {"name": "sio-2-1", "tau_f": depths(450), "varpi_bins": 81},
    "SiO 5-4 to τ_f = 200": {"name": "sio-5-4", "tau_f": depths(200), "varpi_bins": 81},
    "SiO 7-6 to τ_f = 200": {"name": "sio-7-6", "tau_f": depths(200), "varpi_bins": 81},
    "Water, 0.1 G, to τ_f = 100": {"name": "h2o-22", "B": 0.1, "tau_f": depths(100), "varpi_bins": 81},
    "Methanol 6.7 GHz, 20 mG, to τ_f = 40": METHANOL | {"tau_f": depths(40)},
    "Water, populations, two rays, τ_f = 30": {
        "name": "h2o-22",
        "B": 0.1,
        "tau_f": 30,
        "rays": 2,
        "response": "populations",
    },
    "SiO 1-0, two rays, 20 depths to 100": {"name": "sio-1-0", "tau_f": depths(100), "rays": 2},
    "OH 1665, 0.3 mG, two rays, 20 depths to 20": {"name": "oh-1665", "B": 3e-4, "tau_f": depths(20), "rays": 2},
}


def seconds(tree: str, keys: dict, state: str, **environment: str) -> float:
    command = [sys.executable, "-P", "-c", TIMED, repr(SHARED | keys), state]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": tree, **environment}))


if __name__ == "__main__":
    with tree_of(sys.argv[1]) as folder:
        trees = folder, str(JOBS.parent)
        cache = {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        old, new = (seconds(tree, {"tau_f": 1, "varpi_bins": 3}, "cold", **cache) for tree in trees)
        row("The first solution, with an empty cache", f"{old:.3g} s", f"{new:.3g} s", f"{new / old:.2f}")
        for name, keys in CASES.items():
            old, new = (seconds(tree, keys, "warm", **cache) for tree in trees)
            row(name, f"{old:.3g} s", f"{new:.3g} s", f"{new / old:.2f}")
