"""Places at which the emulator's own error may hide a solution, so that the solver should look there."""

import numpy as np

from gridmaser.fitting.model.families import THETA
from gridmaser.fitting.search.descent import descend
from gridmaser.fitting.search.problem import Problem, sum_of_squares
from gridmaser.fitting.search.starts import best_of_each_region, regions_of, spread_points

_DEGREES_ASIDE = np.array([-12, -7, -3, 3, 7, 12])
_POOL_POWER = 12
_STARTS = 32
_ITERATIONS = 6
# Many descents end side by side. One solution settles the doubt within this share of every axis.
_SIDE_BY_SIDE = 0.05


def along_the_valley(problem: Problem, point: np.ndarray) -> np.ndarray:
    """The best points at some angles on each side of this one. There is none if θ is fixed."""
    span = problem.space.angles.length
    if not span:
        return np.empty((0, problem.size))
    column = problem.space.free.index(THETA)
    shares = point[column] + _DEGREES_ASIDE / span
    shares = shares[(shares > 0) & (shares < 1)]
    starts = np.tile(point, (shares.size, 1))
    low = np.zeros_like(starts)
    high = np.ones_like(starts)
    for values in (starts, low, high):
        values[:, column] = shares
    points, _ = descend(problem.residuals, starts, low, high)
    return points


def within_the_doubt(problem: Problem, most_chi2: float) -> np.ndarray:
    """Points all over the cube that fit once the emulator's error is added to each datum's, the best first."""

    def residuals(points: np.ndarray) -> np.ndarray:
        emulator_variance = (problem.likely_misses(points) ** 2).sum(axis=0)
        return np.asarray(problem.residuals(points) / np.sqrt(1 + emulator_variance))

    pool = spread_points(problem.size, _POOL_POWER)
    regions = regions_of(problem.space, pool, problem.peak(pool).p)
    starts = pool[best_of_each_region(sum_of_squares(residuals(pool)), regions, _STARTS)]
    points, chi2 = descend(residuals, starts, iterations=_ITERATIONS)
    order = chi2.argsort(kind="stable")
    return _without_neighbours(points[order][chi2[order] <= most_chi2])


def _without_neighbours(points: np.ndarray) -> np.ndarray:
    """The first of any that lie side by side."""
    kept: list[int] = []
    for number, point in enumerate(points):
        distances = abs(points[kept] - point).max(axis=1, initial=0)
        if (distances > _SIDE_BY_SIDE).all():
            kept.append(number)
    return np.asarray(points[kept])
