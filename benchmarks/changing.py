"""A changing cloud's time over a uniform one's, on the same band and one core: `python benchmarks/changing.py`."""

import time

from measuring import row

import gridmaser

MATRIX = {"response": "density-matrix"}
# Each line, and a velocity change of two Doppler widths in km/s.
LINES = {
    "The paper's line, populations": ({"varpi_bins": 9001, "tau_points": 101}, 2.0),
    "SiO 1-0, density matrix": ({"name": "sio-1-0", "varpi_bins": 337, "varpi_step": 22600} | MATRIX, 2.0),
    "SiO 5-4, density matrix": ({"name": "sio-5-4", "varpi_bins": 337, "varpi_step": 113000} | MATRIX, 2.0),
    "OH 1665 at 1 mG, density matrix": (
        {"name": "oh-1665", "B": 1e-3, "varpi_bins": 415, "varpi_step": 262} | MATRIX,
        0.6,
    ),
    "Water at 0.1 G, populations": ({"name": "h2o-22", "B": 0.1, "varpi_bins": 455, "varpi_step": 4660}, 0.8),
}
SHARED = {"theta": 40, "tau_f": 20, "tau_points": 11, "tolerance": 1e-4}


def seconds(keys: dict) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        gridmaser.solve(**SHARED | keys)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    row("Line", "Uniform", "Uniform, lopsided", "Δχ = 50°", "Δv = 2 W", "Δv over the lopsided one")
    for name, (keys, change) in LINES.items():
        uniform = seconds(keys)
        # A trace of circular polarization in the seed keeps the band from folding, as a velocity change does.
        lopsided = seconds(keys | {"seed": [6.3e-9, 0, 0, 1e-15]})
        turning = seconds(keys | {"field_angle_change": 50})
        moving = seconds(keys | {"velocity_change_kms": change})
        ratios = lopsided / uniform, turning / uniform, moving / uniform, moving / lopsided
        row(name, f"{uniform:.3g} s", *(f"{ratio:.2f}" for ratio in ratios))
