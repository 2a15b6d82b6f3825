"""Draws from the posterior, by importance sampling from Gaussians that are laid along its valleys.

The first Gaussians sit on the minima, with the covariance (JᵀJ)⁻¹. Each further round puts new ones on draws that
had much weight, so the proposal comes to follow a curved valley. Every draw is weighed against all of them.
"""

from dataclasses import dataclass

import numpy as np

from gridmaser.fitting.search.descent import curvature_of, slopes_at
from gridmaser.fitting.search.minima import Minima
from gridmaser.fitting.search.problem import Problem

# How far each round's Gaussians reach along a direction that nothing measures.
_LENGTHS = (0.25, 0.12, 0.05, 0.12, 0.02, 0.05, 0.12, 0.02)
_NEW_GAUSSIANS = 24
# Each is a little wider than the posterior, for the sake of its tails.
_WIDENING = 1.2
_DRAWS_A_GROUP = 700
_MOST_DRAWS_A_ROUND = 2800
# With this many draws' worth of weight, the end of an interval is good to a tenth of σ.
_ENOUGH = 250
# A group with less than this share of the posterior needs only a fifth as many.
_MINOR_SHARE = 0.02


@dataclass(frozen=True)
class Sample:
    """Weighted points, with their χ² and the group that each belongs to.

    The `weights` sum to the evidence, over exp(−`least_chi2` / 2).
    """

    points: np.ndarray
    chi2: np.ndarray
    groups: np.ndarray
    weights: np.ndarray
    least_chi2: float


def effective_count(weights: np.ndarray) -> float:
    """How many equal draws these are worth: (Σ w)² / Σ w²."""
    if not weights.any():
        return 0.0
    shares = weights / weights.sum()
    return float(1 / (shares**2).sum())


def resampled(weights: np.ndarray, count: int) -> np.ndarray:
    """Indices, each repeated in proportion to its weight."""
    cumulative = np.cumsum(weights)
    return cumulative.searchsorted((np.arange(count) + 0.5) / count * cumulative[-1])


class _Gaussians:
    """Of one round. `counts` says how many points each draws, and `groups` whose they are."""

    def __init__(self, centres: np.ndarray, precision: np.ndarray, groups: np.ndarray) -> None:
        self.centres = centres
        self.groups = groups
        strengths, directions = np.linalg.eigh(precision)
        self._widths = _WIDENING / np.sqrt(strengths)
        self._directions = directions
        _, group_of, members = np.unique(groups, return_inverse=True, return_counts=True)
        each_group = min(_DRAWS_A_GROUP, _MOST_DRAWS_A_ROUND / members.size)
        self.counts = np.ceil(each_group / members[group_of]).astype(int)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        source = np.repeat(np.arange(len(self.centres)), self.counts)
        scores = random.standard_normal((source.size, self.centres.shape[1]))
        offsets = np.einsum("pcd,pd->pc", self._directions[source], scores * self._widths[source])
        return np.asarray(self.centres[source] + offsets)

    def densities(self, points: np.ndarray) -> np.ndarray:
        """(point, Gaussian): how many of its draws each expects in a unit volume there."""
        count, size = self.centres.shape
        whitening = self._directions / self._widths[:, None]
        scores = points @ whitening.transpose(1, 0, 2).reshape(size, count * size)
        scores = scores.reshape(len(points), count, size) - np.einsum("gc,gcd->gd", self.centres, whitening)
        heights = self.counts / (np.sqrt(2 * np.pi) * self._widths).prod(axis=1)
        squares = np.einsum("pgd,pgd->pg", scores, scores)
        return np.asarray(heights * np.exp(-np.minimum(squares, 200) / 2))


def _on_the_valley(problem: Problem, points: np.ndarray, groups: np.ndarray, length: float) -> _Gaussians:
    """Gaussians for the posterior near these points, if it is cut off `length` away from each."""
    values = problem.residuals(points)
    slopes = slopes_at(problem.residuals, points, values)
    precision = curvature_of(slopes) + np.eye(problem.size) / length**2
    gradient = np.einsum("pcd,pd->pc", slopes, values)
    centres = points - np.linalg.solve(precision, gradient[..., None])[..., 0]
    # Half stay where they are, for tails that a parabola misses.
    centres[::2] = points[::2]
    return _Gaussians(centres.clip(0, 1), precision, groups)


def _groups_in_need(sample: Sample) -> list[int]:
    needy = []
    for group in np.unique(sample.groups):
        own = sample.weights[sample.groups == group]
        enough = _ENOUGH
        if own.sum() < _MINOR_SHARE * sample.weights.sum():
            enough //= 5
        if own.any() and effective_count(own) < enough:
            needy.append(int(group))
    return needy


def sample_posterior(problem: Problem, minima: Minima, groups: np.ndarray) -> Sample:
    """Near these minima, which have these group labels. The same problem always gives the same sample."""
    least = float(minima.chi2.min())
    if not problem.size:
        return Sample(minima.points, minima.chi2, groups, np.ones(1), least)
    random = np.random.default_rng(0)
    rounds = [_Gaussians(minima.points, minima.curvature + np.eye(problem.size) / _LENGTHS[0] ** 2, groups)]
    points = np.empty((0, problem.size))
    chi2 = np.empty(0)
    # (point, group): the proposal's density, by the group whose Gaussians give it.
    proposed = np.empty((0, groups.max() + 1))

    def by_group(gaussians: _Gaussians, points: np.ndarray) -> np.ndarray:
        return np.asarray(gaussians.densities(points) @ np.eye(groups.max() + 1)[gaussians.groups])

    while True:
        new = rounds[-1].draw(random)
        new = new[((new >= 0) & (new <= 1)).all(axis=1)]
        proposed = proposed + by_group(rounds[-1], points)
        proposed = np.concatenate([proposed, sum(by_group(gaussians, new) for gaussians in rounds)])
        points = np.concatenate([points, new])
        chi2 = np.concatenate([chi2, problem.chi2(new)])
        least = min(least, chi2.min(initial=np.inf))
        weights = problem.space.prior(points) * np.exp(-(chi2 - least) / 2) / proposed.sum(axis=1)
        sample = Sample(points, chi2, proposed.argmax(axis=1), weights, least)

        needy = _groups_in_need(sample)
        if not needy or len(rounds) == len(_LENGTHS):
            return sample
        # The root spreads the new Gaussians, where a few draws have all the weight.
        chosen = [resampled(np.sqrt(weights) * (sample.groups == group), _NEW_GAUSSIANS) for group in needy]
        rows = np.concatenate(chosen)
        rounds.append(_on_the_valley(problem, points[rows], sample.groups[rows], _LENGTHS[len(rounds)]))
