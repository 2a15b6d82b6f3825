"""Whether the corrected emulator can stand for the solver, over one solution's posterior."""

import numpy as np

from gridmaser.fitting.search.descent import curvature_of, slopes_at
from gridmaser.fitting.search.problem import sum_of_squares
from gridmaser.fitting.search.solutions import FitSolution

# Of `discrepancies`. A draw on the posterior's rim is then misplaced by no more than about 0.7σ.
PASS_MARK = 0.25
_PROBES = 3
# A posterior that has moved by more than this many of its widths, or grown by this factor, must be checked afresh.
_MOST_MOVE = 1.5
_MOST_GROWTH = 1.5


def _furthest_draws(solution: FitSolution) -> np.ndarray:
    """Those about which the solver has said least, and which are unlike each other."""
    problem = solution.problem
    draws = solution.draws[::5]
    places = problem.space.folded(draws).places
    chosen: list[int] = []
    count = _PROBES
    if not problem.space.size:
        count = 1
    for _ in range(count):
        chosen.append(int(problem.correction.ignorance(places, planned=places[chosen]).argmax()))
    return np.asarray(draws[chosen])


def discrepancies(solution: FitSolution, points: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """How much it matters that the residuals at each point are wrong by `misses` (…, point, datum), in σ.

    A small move δ of the point may explain its miss. This is the least of |miss + J δ|² + Σ (δy / σ_y)², where y runs
    over the coordinates and B_los, and σ_y is the posterior's width. So a ridge may be misplaced by more than its
    thickness, if no reported interval would change.
    """
    problem = solution.problem
    field_spread = problem.space.line_of_sight_field(solution.draws).std() + 1e-100

    def field(points: np.ndarray) -> np.ndarray:
        return np.asarray(problem.space.line_of_sight_field(points)[:, None] / field_spread)

    slopes = slopes_at(problem.residuals, points, problem.residuals(points))
    penalty = np.diag(solution.spread**-2) + curvature_of(slopes_at(field, points, field(points)))
    pulls = np.einsum("pcd,...pd->...pc", slopes, misses)
    moves = np.linalg.solve(curvature_of(slopes) + penalty, pulls[..., None])[..., 0]
    return np.asarray(np.nan_to_num(sum_of_squares(misses) - (pulls * moves).sum(axis=-1), nan=np.inf))


def draws_to_probe(solution: FitSolution) -> np.ndarray:
    """The furthest draws, but for those at which the emulator is very likely good enough."""
    points = _furthest_draws(solution)
    if solution.problem.is_always_probed:
        return points
    expected = discrepancies(solution, points, solution.problem.likely_misses(points)).sum(axis=0)
    return np.asarray(points[expected > PASS_MARK])


def is_alike(solution: FitSolution, checked: FitSolution) -> bool:
    """Whether a solution's posterior is much the same as one that was found before."""
    if solution.problem is not checked.problem:
        return False
    move = abs(solution.middle - checked.middle)
    return bool((move < _MOST_MOVE * checked.spread).all() and (solution.spread < _MOST_GROWTH * checked.spread).all())
