"""The pump of gas whose velocity changes along the ray."""

import numpy as np

from gridmaser.solver.compiled import kernel
from gridmaser.solver.lane_exp import lanes_exp
from gridmaser.solver.lanes import LANES, read, write


@kernel
def move_pump(speeds: np.ndarray, centre: float, pump: np.ndarray) -> None:
    """Set `pump` to exp(−(V − V₀)²/W²) in equation 2 or 5, for the `speeds` V/W and the `centre` V₀/W."""
    for n in range(0, pump.size, LANES):
        offset = read(speeds, n) - centre
        write(pump, n, lanes_exp(-offset * offset))
