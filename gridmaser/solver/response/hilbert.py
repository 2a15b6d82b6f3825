"""H of equations 4 and 7: H f(x) = (1/π) P∫ f(y) / (y − x) dy.

On even bins it is that of the sinc interpolant, which weighs each odd distance d by 2 / (π d).
"""

import numpy as np

from gridmaser.solver.compiled import kernel
from gridmaser.solver.lanes import LANES, load, spread, store


def hilbert_weights(reach: int) -> np.ndarray:
    """For bins within ±`reach`. The odd distances fall along it, from the middle one's −1."""
    half = reach + 2 * LANES
    return 2 / (np.pi * (-2 * np.arange(-half, half + 1) - 1))


@kernel
def _add_transform(
    weights: np.ndarray, rows: np.ndarray, reach: int, parity: float, out: np.ndarray, out_reach: int, spare: np.ndarray
) -> None:
    """For rows of which the first three are even and the last odd if `parity` is 1, or the reverse if it is −1."""
    middle = rows.shape[1] // 2
    centre = weights.size // 2
    mirror = spread(parity)
    for pair in range(0, out_reach + 1, 2 * LANES):
        for n in range(pair, pair + 2):
            # The lanes are the bins n, n + 2, …, which feel only bins of the other parity.
            h0 = h1 = h2 = h3 = spread(0.0)
            for m in range((n + 1) % 2, reach + 1, 2):
                direct = load(weights, centre + ((n - m - 1) >> 1))
                alike = unlike = direct
                if m:
                    mirrored = mirror * load(weights, centre + ((n + m - 1) >> 1))
                    alike = direct + mirrored
                    unlike = direct - mirrored
                at = np.uint64(middle + m)
                h0 = h0 + alike * spread(rows[0, at])
                h1 = h1 + alike * spread(rows[1, at])
                h2 = h2 + alike * spread(rows[2, at])
                h3 = h3 + unlike * spread(rows[3, at])
            store(spare, 0, h0)
            store(spare, LANES, h1)
            store(spare, 2 * LANES, h2)
            store(spare, 3 * LANES, h3)
            for row in range(4):
                # The transform of an even row is odd, and that of an odd row even.
                if row == 3:
                    sign = parity
                else:
                    sign = -parity
                for lane in range(min(LANES, (out_reach - n) // 2 + 1)):
                    place = n + 2 * lane
                    out[row, np.uint64(middle + place)] += spare[row * LANES + lane]
                    if place:
                        out[row, np.uint64(middle - place)] += sign * spare[row * LANES + lane]


@kernel
def transform(
    weights: np.ndarray, rows: np.ndarray, reach: int, parity: float, out: np.ndarray, out_reach: int, spare: np.ndarray
) -> None:
    """Four `rows`, which are zero beyond ±`reach` bins from their middle, into the bins ±`out_reach` of `out`.

    A `parity` of 1 says that the first three are even and the last is odd, −1 the reverse, and 0 nothing.
    `spare` is (2, 4, as wide as the rows), and these have at least 4 `LANES` bins.
    """
    middle = rows.shape[1] // 2
    part = spare[1]
    for row in range(4):
        for n in range(out.shape[1]):
            out[row, n] = 0.0
    if parity:
        _add_transform(weights, rows, reach, parity, out, out_reach, spare[0, 0])
        return
    # The even and the odd part each take a quarter of the work of the whole.
    for own_parity in (1.0, -1.0):
        for row in range(4):
            if row == 3:
                sign = -own_parity
            else:
                sign = own_parity
            for n in range(reach + 1):
                above = np.uint64(middle + n)
                below = np.uint64(middle - n)
                part[row, above] = (rows[row, above] + sign * rows[row, below]) / 2
        _add_transform(weights, part, reach, own_parity, out, out_reach, spare[0, 0])
