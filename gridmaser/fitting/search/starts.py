"""Choosing where to descend from, among many points that are spread over the cube."""

import numpy as np
from scipy.stats import qmc

from gridmaser.fitting.model.families import FIELD, THETA
from gridmaser.fitting.model.space import Space

_DEGREES_A_REGION = 10
_REGIONS_OF_FIELD = 3


def spread_points(size: int, power_of_two: int) -> np.ndarray:
    """2ⁿ points that fill the cube evenly, the same each time."""
    if not size:
        return np.empty((1, 0))
    return np.asarray(qmc.Sobol(size, seed=0).random_base2(power_of_two))


def regions_of(space: Space, points: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A label for each point: its range of θ, its range of B, and its side of the van Vleck angle, by the sign of p."""
    regions = (space.places(points)[:, THETA] // _DEGREES_A_REGION).astype(int)
    if FIELD in space.free:
        share = points[:, space.free.index(FIELD)]
        regions = regions * _REGIONS_OF_FIELD + np.minimum(share * _REGIONS_OF_FIELD, _REGIONS_OF_FIELD - 1).astype(int)
    return np.asarray(2 * regions + (p > 0))


def best_of_each_region(chi2: np.ndarray, regions: np.ndarray, most: int) -> np.ndarray:
    """Indices of points, the best first. Where there are few regions, more of the best points make up the number."""
    least = np.full(regions.max() + 1, np.inf)
    np.minimum.at(least, regions, chi2)
    at_least = np.flatnonzero((chi2 == least[regions]) & np.isfinite(chi2))
    _, first = np.unique(regions[at_least], return_index=True)
    leaders = at_least[first]
    leaders = leaders[chi2[leaders].argsort(kind="stable")][: most * 3 // 4]
    count = min(most - leaders.size, chi2.size)
    overall = np.argpartition(chi2, count - 1)[:count]
    return np.asarray(np.union1d(leaders, overall))
