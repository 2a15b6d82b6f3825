"""The separate solutions of a problem, each with its best point and its posterior."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from gridmaser.fitting.search.descent import descend
from gridmaser.fitting.search.minima import BARRIER, Minima, group_labels
from gridmaser.fitting.search.problem import Problem
from gridmaser.fitting.search.sampling import Sample, effective_count, resampled, sample_posterior

_DRAWS = 1000
# Intervals from fewer independent draws than this are rough.
_FEWEST_DRAWS = 30
# The EVPA flips at the van Vleck angle, unless this share of the draws have it nearer 45° from the field.
_BLURRED_SHARE = 0.2
# A pull to the middle of the posterior, in σ for each of its widths, settles the directions that nothing measures.
_PULL = 0.2
# Two groups are tested for a connection along this many lines, between this many draws of each.
_LINES = 12
_TESTED_DRAWS = 300


@dataclass(frozen=True)
class FitSolution:
    """`draws` (draw, coordinate) have equal weight, and `log_evidence` is the log of the weight of them all."""

    problem: Problem
    best: np.ndarray
    chi2: float
    draws: np.ndarray
    draws_chi2: np.ndarray
    log_evidence: float
    is_rough: bool

    @cached_property
    def middle(self) -> np.ndarray:
        """The median of each coordinate."""
        return np.asarray(np.median(self.draws, axis=0))

    @cached_property
    def spread(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        return np.asarray(self.draws.std(axis=0) + 1e-9)


def _sides(problem: Problem, points: np.ndarray) -> np.ndarray:
    """True where the EVPA is nearer to right angles with the field than along it."""
    return problem.peak(points).p > 0


def _split_at_the_flip(problem: Problem, sample: Sample, members: np.ndarray) -> list[np.ndarray]:
    """The two sides of the van Vleck angle put the field 90° apart on the sky, however close they lie in θ."""
    if not problem.has_linear_polarization:
        return [members]
    peak = problem.peak(sample.points[members])
    weights = sample.weights[members]
    if weights[abs(peak.w) > abs(peak.p)].sum() > _BLURRED_SHARE * weights.sum():
        return [members]
    halves = [members[peak.p > 0], members[peak.p <= 0]]
    # A tail that crosses over is no solution of its own.
    if min(effective_count(sample.weights[half]) for half in halves) < _FEWEST_DRAWS / 3:
        return [members]
    return halves


def _best_point(problem: Problem, draws: np.ndarray, chi2: np.ndarray, keeps_side: bool) -> np.ndarray:
    """The least χ² among the draws. Along a ridge of equal χ², the point nearest their middle."""
    middle = np.median(draws, axis=0)
    spread = draws.std(axis=0) + 1e-9

    def pull(points: np.ndarray) -> np.ndarray:
        return np.asarray(_PULL * (points - middle) / spread)

    def residuals(points: np.ndarray) -> np.ndarray:
        return np.hstack([problem.residuals(points), pull(points)])

    start = draws[[(chi2 + (pull(draws) ** 2).sum(axis=1)).argmin()]]
    best, _ = descend(residuals, start)
    if keeps_side and _sides(problem, best) != _sides(problem, start):
        return np.asarray(start[0])
    return np.asarray(best[0])


def _solution(problem: Problem, sample: Sample, members: np.ndarray, keeps_side: bool) -> FitSolution:
    weights = sample.weights[members]
    picked = members[resampled(weights, _DRAWS)]
    draws = sample.points[picked]
    best = _best_point(problem, draws, sample.chi2[picked], keeps_side)
    return FitSolution(
        problem=problem,
        best=best,
        chi2=float(problem.chi2(best[None])[0]),
        draws=draws,
        draws_chi2=sample.chi2[picked],
        log_evidence=float(np.log(weights.sum()) - sample.least_chi2 / 2),
        is_rough=problem.size > 0 and effective_count(weights) < _FEWEST_DRAWS,
    )


def _touch(problem: Problem, sample: Sample, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether χ² stays low on a line between the nearest good draws of two groups. Their minima may lie far apart."""
    ceiling = max(sample.chi2[one].min(), sample.chi2[other].min()) + BARRIER
    ends = []
    for members in (one, other):
        good = members[sample.chi2[members] < ceiling]
        ends.append(sample.points[good[:: 1 + good.size // _TESTED_DRAWS]])
    # Each group is thin in some directions, so distances are taken in units of its own spread.
    spread = np.cov(np.vstack([points - points.mean(axis=0) for points in ends]).T, bias=True)
    root = np.linalg.cholesky(np.atleast_2d(spread) + 1e-12 * np.eye(problem.size))
    whitening = np.linalg.inv(root).T
    distances = cdist(ends[0] @ whitening, ends[1] @ whitening)
    rows = distances.min(axis=1).argsort()[:_LINES]
    columns = distances[rows].argmin(axis=1)
    first = ends[0][rows]
    last = ends[1][columns]
    along = np.vstack([first + share * (last - first) for share in np.arange(1, 8) / 8])
    highest = problem.chi2(along).reshape(-1, len(first)).max(axis=0)
    return bool((highest < ceiling).any())


def _separate_groups(problem: Problem, sample: Sample) -> list[np.ndarray]:
    """The members of each, once those that touch are merged."""
    labels = np.where(sample.weights > 0, sample.groups, -1)
    members = {label: np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])}
    for one, other in itertools.combinations(members.values(), 2):
        if labels[one[0]] != labels[other[0]] and _touch(problem, sample, one, other):
            labels[labels == labels[other[0]]] = labels[one[0]]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]


def solutions_near(problem: Problem, minima: Minima) -> list[FitSolution]:
    sample = sample_posterior(problem, minima, group_labels(problem, minima))
    solutions = []
    for members in _separate_groups(problem, sample):
        parts = _split_at_the_flip(problem, sample, members)
        solutions += [_solution(problem, sample, part, keeps_side=len(parts) > 1) for part in parts]
    return solutions
