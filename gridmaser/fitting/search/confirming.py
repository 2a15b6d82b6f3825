"""The store finds, and the solver confirms.

1. Descend on the emulator, to every minimum.
2. Solve at each one that may yet be a solution, correct the emulator there, and descend again, until all are settled.
   Look too wherever the emulator's error may hide one.
3. Draw from each solution's posterior. Solve at the draws that lie furthest from anything solved, and go back to 2
   unless the corrected emulator had foretold the solver's residuals.
4. Solve at each best point, which gives the χ² that is reported.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.fitting.model.light import Light
from gridmaser.fitting.model.solving import Trial, seconds_to_solve
from gridmaser.fitting.search.checks import PASS_MARK, discrepancies, draws_to_probe, is_alike
from gridmaser.fitting.search.descent import descend
from gridmaser.fitting.search.minima import group_labels, minima_from
from gridmaser.fitting.search.outcome import Found, Outcome, Standing
from gridmaser.fitting.search.problem import Problem
from gridmaser.fitting.search.solutions import FitSolution, solutions_near

# The light of each, or None where the solver fails.
Solve = Callable[[Sequence[Trial]], list[Light | None]]

# A minimum this far above the best χ² has too little weight to matter.
_CHI2_MARGIN = 16.0
# The emulator may be wrong by this many times its estimated error.
_ERROR_MARGIN = 3.0
# A minimum is settled once that estimate is below this many σ, or this share of its distance from a good fit.
_SETTLED = 1.5
_SETTLED_SHARE = 0.03
# An emulator that has missed by this many σ may hide a minimum.
_POOR_EMULATOR = 3.0
# And one that has missed by this many may not even know its error beside a solved place.
_WILD_EMULATOR = 30.0
_MOST_SOLUTIONS_ASIDE = 24
_MOST_CANDIDATES = 6
_MOST_SOLUTIONS = 200
_FEWEST_SOLUTIONS = 15
# Of one core, for one observation. A model that needs longer for the fewest solutions is too costly.
_MOST_SECONDS = 300.0
_MOST_FAILURES = 3
# As a share of an axis's range.
_SLOPE_STEP = 0.02
# The `discrepancies` that a best point may have, which is then within about 0.4σ of the true one.
_BEST_MARK = 0.08


def _are_worth_solving(wanted: Sequence[tuple[Problem, np.ndarray]], is_wary: bool = False) -> np.ndarray:
    """`Problem.worth_solving`, for points of several problems."""
    is_worth = np.zeros(len(wanted), bool)
    for problem in {problem for problem, _ in wanted}:
        own = [number for number, (other, _) in enumerate(wanted) if other is problem]
        is_worth[own] = problem.worth_solving(np.array([wanted[number][1] for number in own]), is_wary)
    return is_worth


def _next_to_solve(candidates: Sequence[tuple[Problem, np.ndarray]]) -> list[tuple[Problem, np.ndarray]]:
    """The first few that repeat no earlier one, as the two directions of the field do."""
    return list(itertools.compress(candidates, _are_worth_solving(candidates)))[:_MOST_CANDIDATES]


class _Search:
    """`minima` are each problem's. They move whenever its emulator is corrected."""

    def __init__(self, problems: Sequence[Problem], solve: Solve | None) -> None:
        self.minima = {problem: minima_from(problem, problem.starts()) for problem in problems}
        self.minima = {problem: minima for problem, minima in self.minima.items() if minima.chi2.size}
        if not self.minima:
            raise BadInput("No solved points surround the selection.")
        self.solve = solve
        self.standing = Standing.NOT_ASKED
        self.solutions_left = 0
        self.failures = 0
        self.worst_miss = 0.0
        self.solutions_aside_left = _MOST_SOLUTIONS_ASIDE
        self.is_incomplete = False
        self.trusted: list[FitSolution] = []
        if solve is not None:
            problem, point = self.closest()
            seconds = seconds_to_solve(problem.trial_at(point))
            self.solutions_left = min(int(_MOST_SECONDS / seconds), _MOST_SOLUTIONS)
            self.standing = Standing.CONFIRMED
            if self.solutions_left < _FEWEST_SOLUTIONS:
                self.solve = None
                self.standing = Standing.TOO_COSTLY

    @property
    def may_solve(self) -> bool:
        return self.solve is not None and self.solutions_left > 0 and self.failures < _MOST_FAILURES

    def closest(self) -> tuple[Problem, np.ndarray]:
        problem = min(self.minima, key=lambda problem: self.minima[problem].chi2[0])
        return problem, self.minima[problem].points[0]

    def _least_chi2(self) -> float:
        return float(min(minima.chi2[0] for minima in self.minima.values()))

    def _ceiling(self, problem: Problem) -> float:
        """The χ² above which a minimum is no solution. The best one is never above it."""
        least = self._least_chi2()
        return max(min(least + _CHI2_MARGIN, problem.worst_chi2), least)

    def _misfit(self, problem: Problem, chi2: np.ndarray | float) -> np.ndarray:
        """In σ, beyond what the noise explains."""
        return np.asarray(np.sqrt(np.maximum(chi2 - min(problem.expected_chi2, self._least_chi2()), 0)))

    def _may_be_below_the_ceiling(self, problem: Problem, chi2: np.ndarray, emulator_error: np.ndarray) -> np.ndarray:
        at_best = self._misfit(problem, chi2) - _ERROR_MARGIN * emulator_error
        return at_best <= self._misfit(problem, self._ceiling(problem))

    def _may_matter(self, problem: Problem) -> np.ndarray:
        minima = self.minima[problem]
        return self._may_be_below_the_ceiling(problem, minima.chi2, minima.emulator_error)

    def unsettled(self) -> list[tuple[Problem, np.ndarray]]:
        """The best point of each group of minima that may matter and is not yet settled."""
        candidates = []
        for problem, minima in self.minima.items():
            minima = minima[self._may_matter(problem)]
            is_settled = minima.emulator_error < np.maximum(
                _SETTLED, _SETTLED_SHARE * self._misfit(problem, minima.chi2)
            )
            if is_settled.all():
                continue
            groups = group_labels(problem, minima)
            for group in np.unique(groups):
                members = np.flatnonzero(groups == group)
                as_good_as_its_best = minima.chi2[members] < minima.chi2[members[0]] + 1
                if not is_settled[members[as_good_as_its_best]].any():
                    candidates.append((minima.chi2[members[0]], problem, minima.points[members[0]]))
        candidates.sort(key=lambda candidate: candidate[0])
        return _next_to_solve([(problem, point) for _, problem, point in candidates])

    def learn(self, wanted: Sequence[tuple[Problem, np.ndarray]]) -> list[np.ndarray]:
        """Solve at these points. Gives the solver's residuals less those that were foretold; NaN where it fails."""
        assert self.solve is not None
        foretold = [problem.residuals(point[None])[0] for problem, point in wanted]
        trials = [problem.trial_at(point) for problem, point in wanted]
        self.solutions_left -= len(wanted)
        misses = []
        for (problem, point), light, expected in zip(wanted, self.solve(trials), foretold, strict=True):
            if light is None:
                self.failures += 1
                misses.append(expected * np.nan)
            else:
                problem.learn(light)
                misses.append(problem.residuals(point[None])[0] - expected)
                self.worst_miss = max(self.worst_miss, float(np.linalg.norm(misses[-1])))
        return misses

    def _solve_at_the_disturbed(self, problems: Sequence[Problem]) -> None:
        """A large correction at one minimum spills over to its neighbours, and descending at once could lose them."""
        before = {problem: self.minima[problem] for problem in problems}
        for problem, minima in before.items():
            self.minima[problem] = replace(minima, emulator_error=problem.emulator_error(minima.points))
        disturbed = [(problem, point) for problem, point in self.unsettled() if problem in problems]
        if disturbed and self.may_solve:
            self.learn(disturbed)
        # Until a minimum descends again, its χ² is from before the correction, and so is as doubtful as it was then.
        for problem, minima in before.items():
            errors = np.maximum(minima.emulator_error, self.minima[problem].emulator_error)
            self.minima[problem] = replace(minima, emulator_error=errors)

    def descend_again(self, problems: Sequence[Problem]) -> None:
        """From those minima that may matter. The rest wait, in case the best turns out worse than it seemed."""
        self._solve_at_the_disturbed(problems)
        moving = {problem: self._may_matter(problem) for problem in problems}
        for problem, is_moving in moving.items():
            minima = self.minima[problem]
            if is_moving.any():
                self.minima[problem] = minima_from(problem, minima.points[is_moving]).joined(minima[~is_moving])

    def solutions(self) -> list[FitSolution]:
        """Those that fit, by what is known so far."""
        found = []
        for problem, minima in self.minima.items():
            good = minima[minima.chi2 <= self._ceiling(problem)]
            if good.chi2.size and problem.is_acceptable(good.points[0]):
                found += solutions_near(problem, good)
        return [solution for solution in found if solution.problem.is_acceptable(solution.best)]

    def is_trusted(self, solution: FitSolution) -> bool:
        return any(is_alike(solution, other) for other in self.trusted)

    def probe(self, solutions: Sequence[FitSolution]) -> None:
        """Trust each solution whose outlying draws the emulator had right."""
        probes = [draws_to_probe(solution) for solution in solutions]
        wanted = [(solution.problem, point) for solution, own in zip(solutions, probes, strict=True) for point in own]
        misses = iter(self.learn(wanted))
        for solution, points in zip(solutions, probes, strict=True):
            own = np.array([next(misses) for _ in points])
            if not len(points) or discrepancies(solution, points, own).max() < PASS_MARK:
                self.trusted.append(solution)

    def at_their_best(self, solutions: Sequence[FitSolution]) -> list[Found]:
        """With the solver's χ². A solution whose best point was foretold badly loses its trust."""
        bests = [(solution.problem, solution.best) for solution in solutions]
        are_new = _are_worth_solving(bests, is_wary=self.worst_miss > _WILD_EMULATOR)
        misses = iter(self.learn(list(itertools.compress(bests, are_new))))
        found = []
        for solution, is_new in zip(solutions, are_new, strict=True):
            if is_new:
                miss = next(misses)
            else:
                miss = np.zeros_like(solution.problem.residuals(solution.best[None])[0])
            chi2 = float(solution.problem.chi2(solution.best[None])[0])
            has_moved = discrepancies(solution, solution.best[None], miss[None])[0] > _BEST_MARK
            # Beside a thin ridge, a tiny move can cost much χ².
            is_worse = chi2 > solution.chi2 + 1 + _SETTLED_SHARE * solution.problem.expected_chi2
            if has_moved or is_worse:
                self.trusted = [other for other in self.trusted if not is_alike(solution, other)]
            if np.isnan(miss).any():
                standing = Standing.FAILED
            elif self.is_trusted(solution):
                standing = Standing.CONFIRMED
            else:
                standing = Standing.BEST_ONLY
            found.append(Found(replace(solution, chi2=chi2), standing))
        return found

    def settle(self) -> None:
        """Solve at the minima that are not yet settled, until none is left."""
        while self.may_solve:
            unsettled = self.unsettled()
            if not unsettled:
                return
            self.learn(unsettled)
            self.descend_again(list(dict.fromkeys(problem for problem, _ in unsettled)))

    def should_look_aside(self) -> bool:
        problem, best = self.closest()
        return problem.is_always_probed or self.worst_miss > _POOR_EMULATOR or not problem.is_acceptable(best)

    def look_aside(self) -> bool:
        """A poor emulator can hide a minimum, so descend from where one may lie. Says whether that took the solver."""
        problem, best = self.closest()
        points = problem.hiding_places(best, self._ceiling(problem))
        if not len(points):
            self.is_incomplete = False
            return False
        errors = problem.emulator_error(points)
        may_matter = self._may_be_below_the_ceiling(problem, problem.chi2(points), errors)
        doubtful = [(problem, point) for point in points[may_matter & (errors > _SETTLED)]]
        wanted = _next_to_solve(doubtful)
        self.is_incomplete = bool(wanted) and not (self.may_solve and self.solutions_aside_left > 0)
        if self.is_incomplete:
            return False
        if wanted:
            self.solutions_aside_left -= len(wanted)
            self.learn(wanted)
        if may_matter.any():
            self.minima[problem] = minima_from(problem, np.vstack([points[may_matter], self.minima[problem].points]))
        return bool(wanted)

    def explore_unswept_keys(self) -> None:
        """The store says nothing about a freed key that it does not sweep, so solve along it at the best point."""
        problem, best = self.closest()
        wanted = []
        for column, number in enumerate(problem.space.free):
            axis = problem.family.ranges[number]
            if axis.is_free and not axis.is_swept:
                for share in (0.1, 0.3, 0.5, 0.7, 0.9):
                    point = best.copy()
                    point[column] = share
                    wanted.append((problem, point))
        if wanted:
            self.learn(wanted)
            starts = np.array([*(point for _, point in wanted), *self.minima[problem].points])
            self.minima[problem] = minima_from(problem, starts)


def _problems_of(solutions: Sequence[FitSolution]) -> list[Problem]:
    return list(dict.fromkeys(solution.problem for solution in solutions))


def _confirmed(search: _Search) -> list[Found]:
    """Steps 2 to 4. Whenever the solver teaches the emulator something new, they start again."""
    search.explore_unswept_keys()
    while True:
        search.settle()
        if search.should_look_aside():
            if search.look_aside():
                continue
            search.settle()
        solutions = search.solutions()
        if not solutions:
            if _nothing_fits(search):
                return []
            continue
        untrusted = [solution for solution in solutions if not search.is_trusted(solution)]
        if untrusted and search.may_solve:
            search.probe(untrusted)
            if not all(map(search.is_trusted, untrusted)):
                search.descend_again(_problems_of(untrusted))
                continue
        found = search.at_their_best(solutions)
        if not search.may_solve or all(one.standing is Standing.CONFIRMED for one in found):
            return [one for one in found if one.solution.problem.is_acceptable(one.solution.best)]
        search.descend_again(_problems_of(solutions))


def _neighbours(problem: Problem, point: np.ndarray) -> np.ndarray:
    """A small step along each of the family's free axes, toward the middle of the cube."""
    steps = np.where(point < 0.5, _SLOPE_STEP, -_SLOPE_STEP)
    return np.asarray(point + np.diag(steps)[: problem.space.size])


def _nothing_fits(search: _Search) -> bool:
    """Whether the solver agrees at the closest point, and its slopes there lead to no better one."""
    problem, point = search.closest()
    points = [point]
    if search.may_solve:
        points += list(_neighbours(problem, point))
    foretold = problem.chi2(point[None])[0]
    misses = search.learn([(problem, one) for one in points])
    if np.isnan(misses[0]).any():
        search.standing = Standing.FAILED
        return True
    solved = problem.chi2(point[None])[0]
    _, (nearby,) = descend(problem.residuals, point[None])
    negligible = 1 + _SETTLED_SHARE * (solved - problem.expected_chi2)
    if abs(solved - foretold) < negligible and solved - nearby < negligible:
        return True
    if not search.may_solve:
        search.standing = Standing.BEST_ONLY
        return True
    search.descend_again([problem])
    return False


def find_solutions(problems: Sequence[Problem], solve: Solve | None) -> Outcome:
    """Of one observation, against each family. Without `solve`, they are the emulator's alone."""
    with np.errstate(all="ignore"):
        search = _Search(problems, solve)
        if search.solve is None:
            found = [Found(solution, search.standing) for solution in search.solutions()]
        else:
            found = _confirmed(search)
    found.sort(key=lambda one: -one.solution.log_evidence)
    return Outcome(found, search.closest(), search.standing, search.is_incomplete)
