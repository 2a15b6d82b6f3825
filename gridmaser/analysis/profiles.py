"""Measurements along the last axis of NumPy arrays. Unsolved input gives NaN."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from gridmaser.physics.saturation import SATURATION
from gridmaser.physics.shift import STENCIL_REACH, is_whole, lagrange_weights


def pick(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, index[..., None].clip(0, values.shape[-1] - 1), -1)[..., 0]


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


def peak(values: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest size and where it is: of two that mirror each other, the later; NaN if all are zero."""
    size = abs(values)
    highest = largest(size)
    last = size.shape[-1] - 1 - (size >= highest[..., None] * (1 - 1e-9))[..., ::-1].argmax(axis=-1)
    return highest, np.where(highest > 0, x[last], np.nan)


def _parabola(values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value, slope and half the curvature along the last axis, about `index`."""
    before, middle, after = (pick(values, index + step) for step in (-1, 0, 1))
    return middle, (after - before) / 2, (after + before) / 2 - middle


def at_peak(values: np.ndarray, of: np.ndarray) -> np.ndarray:
    """`values` where `of` is largest, between bins; of two equal peaks, at the higher frequency."""
    known = np.nan_to_num(of, nan=-np.inf)
    highest = known.max(axis=-1, keepdims=True)
    index = of.shape[-1] - 1 - (known >= highest - 1e-9 * abs(highest))[..., ::-1].argmax(axis=-1)
    _, slope, bend = _parabola(of, index)
    offset = np.where((bend < 0) & (index > 0) & (index < of.shape[-1] - 1), -slope / (2 * bend), 0).clip(-0.5, 0.5)
    middle, slope, bend = _parabola(values, index)
    return np.asarray(np.where(offset == 0, middle, middle + offset * (slope + offset * bend)))


def interpolated(values: np.ndarray, places: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each row of values at its own place along a rising x, linearly; NaN beyond x."""

    def one(row: np.ndarray, place: float) -> float:
        return float(np.interp(place, x, row, left=np.nan, right=np.nan))

    return np.asarray(np.vectorize(one, signature="(n),()->()", otypes=[float])(values, places))


def full_width(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Between the outermost half-maximum crossings; NaN if either lies beyond x. Bins of NaN are passed over."""
    width = _full_width(values, x)
    known = np.isfinite(values)
    for row in map(tuple, np.argwhere(known.any(axis=-1) & ~known.all(axis=-1))):
        width[row] = _full_width(values[row][known[row]], x[known[row]])
    return width


def _full_width(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    excess = values - values.max(axis=-1, keepdims=True) / 2
    first = (excess >= 0).argmax(axis=-1)
    last = x.size - 1 - (excess[..., ::-1] >= 0).argmax(axis=-1)

    def crossing(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        share = pick(excess, inside) / (pick(excess, inside) - pick(excess, outside))
        return x[inside] + share * (x[outside.clip(0, x.size - 1)] - x[inside])

    return np.where((first > 0) & (last < x.size - 1), crossing(last, last + 1) - crossing(first, first - 1), np.nan)


def sign_changes(values: np.ndarray, x: np.ndarray, zero: float) -> np.ndarray:
    """Where values cross zero, linearly interpolated and padded with NaN to one fewer than x."""
    values = np.where(abs(values) <= zero, 0, values)
    # Compare with the latest value that is not zero; an unsolved one hides the crossing.
    latest = np.maximum.accumulate(np.where(values != 0, np.arange(x.size), 0), axis=-1)[..., :-1]
    before = np.take_along_axis(values, latest, -1)
    after = values[..., 1:]
    between = x[latest] + (x[1:] - x[latest]) * before / (before - after)
    return np.sort(np.where(before * after < 0, np.where(values[..., :-1] == 0, x[:-1], between), np.nan), axis=-1)


def depth_reaching(intensity: np.ndarray, rays: np.ndarray, tau_f: np.ndarray, target: float) -> np.ndarray:
    """The τ_f at which i reaches the target, or NaN outside the solved range."""

    def one(row: np.ndarray, count: float) -> float:
        known = np.isfinite(row)
        # Nearly linear in τ_f, both before saturation and after.
        rising, wanted = (np.log(i) + SATURATION * count * i for i in (row[known].astype(float), target))
        if rising.size < 2 or (np.diff(rising) <= 0).any():
            return np.nan
        return float(PchipInterpolator(rising, tau_f[known], extrapolate=False)(wanted))

    return np.asarray(np.vectorize(one, signature="(n),()->()", otypes=[float])(intensity, rays))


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


def combed(values: np.ndarray, which: np.ndarray, combs: list[list[tuple[float, float]]]) -> np.ndarray:
    """Σ weight · values[n + bins] over the (bins, weight) of the comb that `which` names at each place."""
    which = np.asarray(which)[..., None]
    result = np.empty(np.broadcast_shapes(values.shape, which.shape))
    for number in np.unique(which):
        np.copyto(result, sum(weight * shifted(values, bins) for bins, weight in combs[number]), where=which == number)
    return result


def peak_to_peak_sign(values: np.ndarray) -> np.ndarray:
    """+1 if the largest value comes after the smallest, and else −1. NaN is passed over."""
    highest, lowest = (np.nan_to_num(side * values, nan=-np.inf).argmax(axis=-1) for side in (1, -1))
    return np.where(highest >= lowest, 1.0, -1.0)
