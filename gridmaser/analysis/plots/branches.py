"""Choosing each EVPA's multiple of 180°, so that a curve has no false jump and alike curves lie together."""

import itertools

import numpy as np

from gridmaser.analysis import profiles

# In degrees. Two position angles this close nearly agree.
_ALIKE = 30.0


def _unwrapped_from(anchor: int, curve: np.ndarray) -> np.ndarray:
    """With no step above 90°, and with the anchor's value as it is."""
    return np.concatenate([profiles.unwrapped(curve[anchor::-1])[:0:-1], profiles.unwrapped(curve[anchor:])])


def _agreement(curve: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where two curves nearly agree, but for a multiple of 180°."""
    return np.asarray(abs((curve - other + 90) % 180 - 90) < _ALIKE)


def _beside(other: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """The curve, moved next to another wherever they agree.

    A flip of nearly 90° may go either way, so two curves can agree on both its sides and yet wind differently. The
    difference is made up at the curve's largest step between those places.
    """
    places = np.flatnonzero(_agreement(curve, other))
    shifts = 180 * np.round((other - curve)[places] / 180)
    moved = curve + shifts[0]
    steps = np.nan_to_num(abs(np.diff(curve)), nan=np.inf)
    for (before, after), change in zip(itertools.pairwise(places), np.diff(shifts), strict=True):
        if change:
            moved[before + 1 + steps[before:after].argmax() :] += change
    return np.asarray(moved)


class Branches:
    """Places the EVPA curves of one figure, in degrees, one after another."""

    def __init__(self) -> None:
        self._drawn: list[tuple[np.ndarray, np.ndarray]] = []

    def placed(self, x: np.ndarray, curve: np.ndarray, anchor: int) -> np.ndarray:
        """A curve follows an earlier one that it mostly agrees with. Else it meets one at `anchor`, if it can."""
        curve = _unwrapped_from(anchor, curve)
        rising = [(own_x.argsort(), own_x, earlier) for own_x, earlier in self._drawn]
        others = [np.interp(x, own_x[order], earlier[order]) for order, own_x, earlier in rising]
        counts = [_agreement(curve, other).sum() for other in others]
        if 2 * max(counts, default=0) > np.isfinite(curve).sum():
            curve = _beside(others[int(np.argmax(counts))], curve)
        else:
            alike = [other[anchor] for other in others if _agreement(curve, other)[anchor]]
            if alike:
                curve = curve + 180 * np.round((alike[0] - curve[anchor]) / 180)
        self._drawn.append((x, curve))
        return curve
