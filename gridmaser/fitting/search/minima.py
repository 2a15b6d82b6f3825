"""The minima of a problem, and which of them belong to one solution."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial.distance import cdist

from gridmaser.fitting.model.families import THETA
from gridmaser.fitting.search.descent import curvature_of, descend, slopes_at
from gridmaser.fitting.search.problem import Problem

# Two minima within 1σ of each other are the same, unless they lie further apart along a ridge than this.
_SAME_PLACE = 0.05
# Two minima are separate solutions if χ² between them rises this far above the worse.
BARRIER = 4.0
_NEIGHBOURS = 4
_LONGEST_UNTESTED_DEGREES = 6.0
_MOST_OF_A_SPAN = 0.8


@dataclass(frozen=True)
class Minima:
    """Points (minimum, coordinate), the best first, with their χ², its `curvature`, and their `emulator_error` in σ."""

    points: np.ndarray
    chi2: np.ndarray
    curvature: np.ndarray
    emulator_error: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Minima":
        return Minima(self.points[which], self.chi2[which], self.curvature[which], self.emulator_error[which])

    def joined(self, other: "Minima") -> "Minima":
        both = Minima(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.chi2, other.chi2]),
            np.concatenate([self.curvature, other.curvature]),
            np.concatenate([self.emulator_error, other.emulator_error]),
        )
        return both[both.chi2.argsort(kind="stable")]


def _distinct(points: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The indices of those that repeat no earlier one."""
    metric = curvature + np.eye(points.shape[1]) / _SAME_PLACE**2
    apart = points[None] - points[:, None]
    is_same = ((apart @ metric) * apart).sum(axis=-1) < 1
    kept: list[int] = []
    for number in range(len(points)):
        if not is_same[kept, number].any():
            kept.append(number)
    return np.array(kept, dtype=int)


def minima_from(problem: Problem, starts: np.ndarray) -> Minima:
    points, chi2 = descend(problem.residuals, starts)
    order = chi2.argsort(kind="stable")[: np.isfinite(chi2).sum()]
    points = points[order]
    curvature = curvature_of(slopes_at(problem.residuals, points, problem.residuals(points)))
    kept = _distinct(points, curvature)
    return Minima(points[kept], chi2[order][kept], curvature[kept], problem.emulator_error(points[kept]))


def _neighbouring_pairs(points: np.ndarray) -> np.ndarray:
    """(2, pair): each point with its nearest few, and enough more to connect them all."""
    distance = cdist(points, points) + 1e-12
    is_pair = csgraph.minimum_spanning_tree(distance).toarray() > 0
    nearest = distance.argsort(axis=1)[:, : 1 + _NEIGHBOURS]
    np.put_along_axis(is_pair, nearest, True, axis=1)
    return np.array(np.nonzero(np.triu(is_pair | is_pair.T, 1)))


def _are_connected(problem: Problem, one: np.ndarray, other: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Whether a valley below each `ceiling` of χ² joins each pair of points, straight or curved."""
    middle = (one + other) / 2
    is_connected = problem.chi2(middle) <= ceiling
    rest = np.flatnonzero(~is_connected)
    if rest.size:
        relaxed, chi2 = descend(problem.residuals, middle[rest], iterations=5)
        # The floor of a curved valley lies to one side of the middle. Between two valleys, it falls toward one end.
        move = relaxed - middle[rest]
        toward_an_end = abs((move * (other - one)[rest]).sum(axis=1))
        is_connected[rest] = (chi2 <= ceiling[rest]) & (toward_an_end < (move**2).sum(axis=1))
        middle[rest] = relaxed
    # Far apart in θ, the middle may lie in a third solution, so each half is tested too.
    if problem.space.angles.length:
        ends = [problem.space.places(points)[:, THETA] for points in (one, middle, other)]
        span = abs(ends[2] - ends[0])
        is_between = np.maximum(abs(ends[1] - ends[0]), abs(ends[2] - ends[1])) < _MOST_OF_A_SPAN * span
        is_long = span > _LONGEST_UNTESTED_DEGREES
        is_connected &= is_between | ~is_long
        long = np.flatnonzero(is_connected & is_long)
        if long.size:
            firsts = np.vstack([one[long], middle[long]])
            lasts = np.vstack([middle[long], other[long]])
            halves = _are_connected(problem, firsts, lasts, np.tile(ceiling[long], 2))
            is_connected[long] = halves.reshape(2, -1).all(axis=0)
    return is_connected


def group_labels(problem: Problem, minima: Minima) -> np.ndarray:
    """A number for each minimum, which those of one solution share."""
    count = len(minima.points)
    if count < 2:
        return np.zeros(count, int)
    pairs = _neighbouring_pairs(minima.points)
    firsts, lasts = minima.points[pairs]
    ceiling = minima.chi2[pairs].max(axis=0) + BARRIER
    one, other = pairs[:, _are_connected(problem, firsts, lasts, ceiling)]
    links = coo_array((np.ones(one.size), (one, other)), shape=(count, count))
    return np.asarray(csgraph.connected_components(links, directed=False)[1])
