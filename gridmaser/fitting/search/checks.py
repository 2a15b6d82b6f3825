"""Whether the corrected emulator can stand for the solver, over one solution's posterior."""

import numpy as np

from gridmaser.fitting.search.descent import slopes_at
from gridmaser.fitting.search.solutions import Solution

# Of a `discrepancy`. A draw on the posterior's rim is then misplaced by no more than about 0.7σ.
PASS_MARK = 0.25
# A posterior that has moved by more than this many of its widths, or grown by this factor, must be checked afresh.
_MOST_MOVE, _MOST_GROWTH = 1.5, 1.5


def furthest_draws(solution: Solution, count: int) -> np.ndarray:
    """Those about which the solver has said least, and which are unlike each other."""
    problem = solution.problem
    draws = solution.draws[::5]
    places = problem.space.folded(draws).places
    chosen: list[int] = []
    for _ in range(count if problem.space.size else 1):
        chosen.append(int(problem.correction.ignorance(places, planned=places[chosen]).argmax()))
    return np.asarray(draws[chosen])


def discrepancy(solution: Solution, point: np.ndarray, miss: np.ndarray | None) -> float:
    """How much it matters that the residuals at a point were foretold wrongly, by `miss` (in σ).

    A small move δ of the point may explain the miss. This is the least of |miss + J δ|² + Σ (δy / σ_y)², where y runs
    over the coordinates and B_los, and σ_y is the posterior's width. So a ridge may be misplaced by more than its
    thickness, if no reported interval would change.
    """
    if miss is None:
        return np.inf
    problem = solution.problem
    points = point[None]
    slopes = slopes_at(problem.residuals, points, problem.residuals(points))[0]
    field_spread = problem.space.line_of_sight_field(solution.draws).std() + 1e-100

    def field(points: np.ndarray) -> np.ndarray:
        return np.asarray(problem.space.line_of_sight_field(points)[:, None] / field_spread)

    penalties = np.hstack([np.diag(1 / solution.spread), slopes_at(field, points, field(points))[0]])
    system = np.hstack([slopes, penalties]).T
    target = np.concatenate([miss, np.zeros(penalties.shape[1])])
    move = np.linalg.lstsq(system, target, rcond=None)[0]
    return float(((system @ move - target) ** 2).sum())


def is_alike(solution: Solution, checked: Solution) -> bool:
    """Whether a solution's posterior is much the same as one that was found before."""
    if solution.problem is not checked.problem:
        return False
    move = abs(np.median(solution.draws, axis=0) - np.median(checked.draws, axis=0))
    return bool((move < _MOST_MOVE * checked.spread).all() and (solution.spread < _MOST_GROWTH * checked.spread).all())
