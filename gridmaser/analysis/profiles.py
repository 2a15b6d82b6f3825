"""Measurements along the last axis of NumPy arrays. Unsolved input gives NaN."""

from collections.abc import Callable, Iterator

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.physics.shift import STENCIL_REACH, is_whole, lagrange_weights

# Two peaks are equally high if they differ by less than this share of the profile's range.
_EQUAL_PEAKS = 1e-3
_TINY = 1e-300


def pick(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, index[..., None].clip(0, values.shape[-1] - 1), -1)[..., 0]


def _rows_by_own_bins(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each pattern of known bins in a table (row, bin): the rows that have it, and those bins."""
    known = np.isfinite(values)
    is_left = known.any(axis=1)
    while is_left.any():
        pattern = known[is_left.argmax()]
        is_alike = is_left & (known == pattern).all(axis=1)
        yield np.flatnonzero(is_alike), np.flatnonzero(pattern)
        is_left &= ~is_alike


def on_own_bins(measure: Callable[..., np.ndarray], values: np.ndarray, x: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """One number for each row: `measure(values, x, *more)`, taken on the bins at which the row's values are known.

    A join of sweeps leaves NaN in each one's rows wherever only another has a bin.
    """
    if np.isfinite(values).all() and values.size:
        return np.asarray(measure(values, x, *more), float)
    tables = [table.reshape(-1, x.size) for table in np.broadcast_arrays(values, *more)]
    found = np.full(len(tables[0]), np.nan)
    for rows, bins in _rows_by_own_bins(tables[0]):
        own, *others = (table[np.ix_(rows, bins)] for table in tables)
        found[rows] = measure(own, x[bins], *others)
    return found.reshape(values.shape[:-1])


def on_even_bins(transform: Callable[[np.ndarray, float], np.ndarray], values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A profile for each row: `transform(values, step)`, taken on the row's own even bins. A masked bin stays NaN."""
    table = values.reshape(-1, x.size)
    found = np.full(table.shape, np.nan)
    for rows, bins in _rows_by_own_bins(table):
        if bins.size > 1:
            places, step = even_places(x[bins])
            even = np.full((rows.size, places[-1] + 1), np.nan)
            even[:, places] = table[np.ix_(rows, bins)]
            found[np.ix_(rows, bins)] = transform(even, step)[:, places]
    return found.reshape(values.shape)


def even_places(x: np.ndarray) -> tuple[np.ndarray, float]:
    """How many steps from the first each rising x lies, and that step."""
    count = round((x[-1] - x[0]) / np.diff(x).min())
    step = float(x[-1] - x[0]) / count
    places = (x - x[0]) / step
    if abs(places - places.round()).max() > 1e-4:
        raise BadInput("This quantity needs evenly spaced values along the dimension varpi.")
    return places.round().astype(int), step


def unwrapped(angles: np.ndarray) -> np.ndarray:
    """Position angles in degrees with no step above 90°, carried across gaps."""
    known = np.isfinite(angles)
    latest = np.maximum.accumulate(np.where(known, np.arange(angles.shape[-1]), 0), axis=-1)
    steps = np.nan_to_num(np.diff(np.take_along_axis(angles, latest, -1), axis=-1))
    # A flip of exactly 90° is real, and keeps the direction that it has.
    turns = np.where(abs(steps) > 90 + 1e-6, -np.round(steps / 180), 0).cumsum(axis=-1)
    return angles + 180 * np.concatenate([np.zeros_like(angles[..., :1]), turns], axis=-1)


def largest(values: np.ndarray) -> np.ndarray:
    """NaN is passed over: a join of two bands leaves it in the other's bins."""
    return np.asarray(np.fmax.reduce(values, axis=-1), float)


def first_known(values: np.ndarray) -> np.ndarray:
    """The first value that is not NaN."""
    return pick(values, np.isfinite(values).argmax(axis=-1))


def peak_index(values: np.ndarray) -> np.ndarray:
    """Where the values are largest. Of peaks that are equally high it is the last, so that no trifle decides."""
    known = np.nan_to_num(values, nan=-np.inf)
    highest = known.max(axis=-1, keepdims=True)
    padded = np.pad(known, [(0, 0)] * (known.ndim - 1) + [(1, 1)], constant_values=-np.inf)
    is_peak = (known > padded[..., :-2]) & (known >= padded[..., 2:])
    is_peak &= known >= highest - _EQUAL_PEAKS * (highest - np.fmin.reduce(values, axis=-1, keepdims=True))
    return np.asarray(values.shape[-1] - 1 - is_peak[..., ::-1].argmax(axis=-1))


def peak(values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest size and where it is: of two that mirror each other, the later; NaN if all are zero."""
    highest = largest(abs(values))
    place = on_own_bins(lambda own, own_x: own_x[peak_index(abs(own))], values, x)
    return highest, np.where(highest > 0, place, np.nan)


def _parabola(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value, the slope and half the curvature in the middle of three bins."""
    before, middle, after = np.moveaxis(values, -1, 0)
    return middle, (after - before) / 2, (after + before) / 2 - middle


def at_peak(values: np.ndarray, of: np.ndarray) -> np.ndarray:
    """`values` where the positive profile `of` is largest, between bins; of two equal peaks, at the later."""
    index = peak_index(of)
    neighbours = (index[..., None] + np.arange(-1, 2)).clip(0, of.shape[-1] - 1)
    # Near its peak, the logarithm of a line is nearly a parabola.
    _, rise, bend = _parabola(np.log(np.take_along_axis(of, neighbours, -1) + _TINY))
    is_inner = (bend < 0) & (index > 0) & (index < of.shape[-1] - 1)
    offset = np.divide(-rise, 2 * bend, out=np.zeros(index.shape), where=is_inner).clip(-0.5, 0.5)
    middle, rise, bend = _parabola(np.take_along_axis(values, neighbours, -1))
    return np.asarray(np.where(offset == 0, middle, middle + offset * (rise + offset * bend)))


def peak_height(profile: np.ndarray) -> np.ndarray:
    """The height of a positive profile's peak, between bins."""
    top = largest(profile)
    return np.asarray(top * np.exp(at_peak(np.log(profile / top[..., None] + _TINY), profile)))


def interpolated(values: np.ndarray, places: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each row of values at its own place along a rising x, linearly; NaN beyond x."""

    def one(row: np.ndarray, place: float) -> float:
        known = np.isfinite(row)
        return float(np.interp(place, x[known], row[known], left=np.nan, right=np.nan)) if known.any() else np.nan

    return np.asarray(np.vectorize(one, signature="(n),()->()", otypes=[float])(values, places))


def full_width(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Between the outermost half-maximum crossings; NaN if either lies beyond x. Bins of NaN are passed over."""
    return on_own_bins(_full_width, values, x)


def _full_width(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    excess = values - values.max(axis=-1, keepdims=True) / 2
    first = (excess >= 0).argmax(axis=-1)
    last = x.size - 1 - (excess[..., ::-1] >= 0).argmax(axis=-1)

    def crossing(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        share = pick(excess, inside) / (pick(excess, inside) - pick(excess, outside))
        return x[inside] + share * (x[outside.clip(0, x.size - 1)] - x[inside])

    return np.where((first > 0) & (last < x.size - 1), crossing(last, last + 1) - crossing(first, first - 1), np.nan)


def sign_changes(values: np.ndarray, is_absent: np.ndarray, x: np.ndarray, zero: float) -> np.ndarray:
    """Where values cross zero, linearly interpolated and padded with NaN to one fewer than x.

    A value `is_absent` where a join has brought in another sweep's x, and is passed over.
    """
    values, is_absent = np.broadcast_arrays(values, is_absent)
    values = np.where(is_absent | (abs(values) <= zero), 0, values)
    own = np.maximum.accumulate(np.where(is_absent, 0, np.arange(x.size)), axis=-1)[..., :-1]
    # Compare with the latest value that is not zero; an unsolved one hides the crossing.
    latest = np.maximum.accumulate(np.where(values != 0, np.arange(x.size), 0), axis=-1)[..., :-1]
    before = np.take_along_axis(values, latest, -1)
    after = values[..., 1:]
    between = x[latest] + (x[1:] - x[latest]) * before / (before - after)
    return np.sort(np.where(before * after < 0, np.where(own > latest, x[own], between), np.nan), axis=-1)


def shifted(values: np.ndarray, bins: float) -> np.ndarray:
    """values[n + bins], interpolated for a fraction of a bin, and NaN where that leaves the axis."""
    result = np.full(values.shape, np.nan)
    size = values.shape[-1]
    whole = round(bins)
    if is_whole(bins):
        reach = 0
    else:
        reach = STENCIL_REACH
    start = max(0, reach - whole)
    stop = min(size, size - reach - whole)
    if start < stop:
        terms = enumerate(lagrange_weights(bins - whole, reach), whole - reach)
        result[..., start:stop] = sum(weight * values[..., start + offset : stop + offset] for offset, weight in terms)
    return result


def combed(values: np.ndarray, which: np.ndarray, x: np.ndarray, combs: list[list[tuple[float, float]]]) -> np.ndarray:
    """Σ weight · values(x + offset) over the (offset, weight) of the comb that `which` names at each place."""
    which = np.asarray(which)[..., None]
    result = np.empty(np.broadcast_shapes(values.shape, which.shape))
    for number in np.unique(which):

        def summed(even: np.ndarray, step: float, comb: list[tuple[float, float]] = combs[number]) -> np.ndarray:
            return np.asarray(sum(weight * shifted(even, offset / step) for offset, weight in comb))

        np.copyto(result, on_even_bins(summed, values, x), where=which == number)
    return result


def slope(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The derivative along x, by central differences."""
    return on_even_bins(lambda even, step: (shifted(even, 1) - shifted(even, -1)) / (2 * step), values, x)


def integral(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The sum of the known bins, times the step between them."""

    def summed(own: np.ndarray, own_x: np.ndarray) -> np.ndarray:
        return np.asarray(own.sum(axis=-1, dtype=float) * (even_places(own_x)[1] if own_x.size > 1 else np.nan))

    return on_own_bins(summed, values, x)


def peak_to_peak_sign(values: np.ndarray) -> np.ndarray:
    """+1 if the largest value comes after the smallest, and else −1. NaN is passed over."""
    highest, lowest = (np.nan_to_num(side * values, nan=-np.inf).argmax(axis=-1) for side in (1, -1))
    return np.where(highest >= lowest, 1.0, -1.0)
