"""Levenberg–Marquardt descent from many points at once, within bounds."""

from collections.abc import Callable

import numpy as np

from gridmaser.fitting.search.problem import sum_of_squares

Residuals = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-7
# Each iteration tries these multiples of its damping, and keeps the best.
_TRIALS = np.array([0.01, 0.2, 4.0])
# With this damping, a step across the whole cube must gain 1 in χ².
_LEAST_DAMPING = 1.0
# A descent ends when it can gain no more than this, plus this share of its χ².
_SMALL_GAIN = 2e-3
_SMALL_SHARE = 1e-5
_MOST_STALLS = 3


def slopes_at(residuals: Residuals, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The Jacobian (point, coordinate, datum), by steps toward the cube's middle. `values` are the residuals."""
    count, size = points.shape
    steps = np.where(points < 0.5, _STEP, -_STEP)
    moved = points[:, None] + steps[:, :, None] * np.eye(size)
    changed = residuals(moved.reshape(count * size, size)).reshape(count, size, values.shape[1])
    return np.asarray(np.nan_to_num((changed - values[:, None]) / steps[:, :, None]))


def curvature_of(slopes: np.ndarray) -> np.ndarray:
    """JᵀJ, (point, coordinate, coordinate): near a minimum, the inverse of the covariance."""
    return np.asarray(slopes @ slopes.transpose(0, 2, 1))


def _steps(curvature: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """−(JᵀJ + λ)⁻¹ Jᵀr, as (point, trial, coordinate), for the dampings λ (point, trial)."""
    strengths, directions = np.linalg.eigh(curvature)
    along = np.einsum("pcd,pc->pd", directions, gradient)
    lengths = along[:, None] / (strengths.clip(min=0)[:, None] + damping[:, :, None])
    return np.asarray(-np.einsum("pcd,ptd->ptc", directions, lengths))


def descend(
    residuals: Residuals,
    starts: np.ndarray,
    low: np.ndarray | float = 0.0,
    high: np.ndarray | float = 1.0,
    iterations: int = 60,
) -> tuple[np.ndarray, np.ndarray]:
    """The minimum near each start (point, coordinate), and its χ². On a ridge it is about the nearest point."""
    points = starts.copy()
    low = np.broadcast_to(low, points.shape)
    high = np.broadcast_to(high, points.shape)
    values = residuals(points)
    chi2 = sum_of_squares(values)
    # The first steps then cross no more than a fraction of the cube.
    damping = 100 + 100 * chi2
    stalls = np.zeros(len(points), int)
    active = np.flatnonzero(np.isfinite(chi2) & (points.shape[1] > 0))
    for _ in range(iterations):
        if not active.size:
            break
        here = points[active]
        slopes = slopes_at(residuals, here, values[active])
        gradient = np.einsum("pcd,pd->pc", slopes, values[active])
        is_blocked = ((here <= low[active]) & (gradient > 0)) | ((here >= high[active]) & (gradient < 0))
        slopes[is_blocked] = 0
        gradient[is_blocked] = 0

        dampings = np.maximum(np.outer(damping[active], [0, *_TRIALS]), _LEAST_DAMPING)
        steps = _steps(curvature_of(slopes), gradient, dampings)
        possible_gain = -np.einsum("pc,pc->p", steps[:, 0], gradient)
        tried = (here[:, None] + steps[:, 1:]).clip(low[active, None], high[active, None])
        tried_values = residuals(tried.reshape(-1, points.shape[1])).reshape(len(active), _TRIALS.size, -1)
        tried_chi2 = sum_of_squares(tried_values)

        rows = np.arange(len(active))
        best = tried_chi2.argmin(axis=1)
        gain = chi2[active] - tried_chi2[rows, best]
        is_better = gain > 0
        moved = active[is_better]
        points[moved] = tried[rows, best][is_better]
        values[moved] = tried_values[rows, best][is_better]
        chi2[moved] = tried_chi2[rows, best][is_better]
        damping[active] = np.where(is_better, dampings[rows, 1 + best], dampings[:, -1] / _TRIALS[0])

        small = _SMALL_GAIN + _SMALL_SHARE * chi2[active]
        stalls[active] = np.where(gain < small, stalls[active] + 1, 0)
        active = active[(possible_gain > small) & (stalls[active] < _MOST_STALLS)]
    return points, chi2
