"""How far the straight lines between a sweep's points may stray from the curve. Functions work along the last axis."""

import numpy as np

# Beyond this, the points do not follow the curve, and a crossing may lie anywhere between them.
_LARGEST_TRUSTED_BULGE = 0.5


def _padded(values: np.ndarray, before: int, after: int) -> np.ndarray:
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)], constant_values=np.nan)


def chord_errors(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An estimate, for each interval of a rising x, of the largest distance between the curve and its chord.

    That is h² |f″| / 8 for an interval of length h. f″ comes from the second differences at the interval's two ends.
    Where it changes from point to point the grid does not follow the curve yet, so that change is added as a margin.

    The values may be complex. The error is NaN where an end is NaN, and infinite where no third point shows f″.
    """
    x = np.broadcast_to(x, values.shape)
    steps = np.diff(x)
    slopes = np.diff(values) / steps
    at_points = _padded(2 * np.diff(slopes) / (steps[..., 1:] + steps[..., :-1]), 1, 1)
    largest = np.fmax(abs(at_points[..., :-1]), abs(at_points[..., 1:]))
    changes = abs(np.diff(at_points))
    beside = np.fmax(_padded(changes, 1, 0)[..., :-1], _padded(changes, 0, 1)[..., 1:])
    # An interval at an end has f″ on one side only, and must borrow its neighbour's change.
    margin = np.where(np.isnan(changes), np.where(np.isnan(beside), largest, beside), changes)
    errors = steps**2 / 8 * (largest + margin)
    return np.where(np.isnan(slopes), np.nan, np.where(np.isnan(largest), np.inf, errors))


def crossing_error(values: np.ndarray, x: np.ndarray, crossing: float) -> float:
    """How far along x the curve through one row of values may pass the level that its chord has at `crossing`."""
    known = np.isfinite(values)
    values, x = values[known], x[known]
    if np.isnan(crossing) or x.size < 2:
        return np.nan
    interval = int(np.clip(np.searchsorted(x, crossing) - 1, 0, x.size - 2))
    length = x[interval + 1] - x[interval]
    share = (crossing - x[interval]) / length
    if share in (0, 1):
        return 0.0
    rise = abs(values[interval + 1] - values[interval])
    # The curve leaves its chord by about 4 s (1 − s) times this, so it may cross wherever that reaches the level.
    bulge = 4 * chord_errors(values, x)[interval] / rise
    if not bulge < _LARGEST_TRUSTED_BULGE:
        return float(length * max(share, 1 - share))
    shifts = [2 * s / (1 + bulge + np.sqrt((1 + bulge) ** 2 - 4 * bulge * s)) - s for s in (share, 1 - share)]
    return float(length * max(map(abs, shifts)))
