"""Solving clouds in turn, each from the last, with smaller steps in τ_f where one fails."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridmaser.solver.newton_krylov.solving import longest_step, solve_newton_krylov
from gridmaser.solver.ordered.solving import solve_one_ray, solve_ordered
from gridmaser.solver.problem import Cloud, Guess, NotConverged, Numerics, Solution
from gridmaser.solver.published.solving import solve_published
from gridmaser.solver.reference.solving import solve_reference
from gridmaser.solver.two_rays.guessing import guess_for

_LOOSE_TOLERANCE = {"march": 1e-3, "newton-krylov": 0.3}


def uses_guess(rays: int, method: str) -> bool:
    """One ray is an initial-value problem for the march."""
    return rays == 2 or method == "newton-krylov"


def _attempt(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    if numerics.method == "newton-krylov":
        return solve_newton_krylov(cloud, numerics, guess)
    if numerics.method == "reference":
        return next(solve_reference([cloud], numerics))
    if numerics.transfer == "published":
        return solve_published(cloud, numerics, guess)
    return solve_ordered(cloud, numerics, guess)


def _checked(solution: Solution, numerics: Numerics) -> Solution:
    arrays = solution.stokes, solution.counter, solution.inversions
    # A sum is finite only if its terms are, and needs no array of flags.
    if not all(np.isfinite(array.sum()) for array in arrays if array is not None):
        raise NotConverged("the solution is not finite")
    if not solution.residual <= numerics.tolerance:
        raise NotConverged(f"the error stayed at {solution.residual:.1e}, above {numerics.tolerance:g}")
    return solution


def _approach(cloud: Cloud, numerics: Numerics, guess: Guess | None, stride: float) -> Solution:
    """Solve after loosely solving intermediate depths, `stride` times the longest safe step apart."""
    loose = replace(numerics, tolerance=max(numerics.tolerance, _LOOSE_TOLERANCE[numerics.method]))
    if guess:
        reached = guess.tau_f
    else:
        reached = 0.0
    reached += stride * longest_step(reached)
    while reached < cloud.tau_f:
        guess = _attempt(replace(cloud, tau_f=reached), loose, guess).guess
        reached += stride * longest_step(reached)
    return _checked(_attempt(cloud, numerics, guess), numerics)


def solve_cloud(cloud: Cloud, numerics: Numerics, guess: Guess | None = None) -> Solution:
    """One cloud, within the tolerance, or NotConverged."""
    if not uses_guess(cloud.rays, numerics.method):
        return _checked(_attempt(cloud, numerics, None), numerics)
    if numerics.method == "newton-krylov":
        first_stride = 1.0
        second_stride = 0.4
    else:
        first_stride = np.inf
        second_stride = 3.0
    try:
        return _approach(cloud, numerics, guess, first_stride)
    except NotConverged:
        # A guess from another angle at this depth leaves no room for steps, so start afresh.
        if guess and guess.tau_f < cloud.tau_f:
            shallower = guess
        else:
            shallower = None
        try:
            return _approach(cloud, numerics, shallower, second_stride)
        except NotConverged as error:
            raise NotConverged(f"{error} (also with smaller steps in τ_f)") from error


def solve_depths(
    clouds: Sequence[Cloud], numerics: Numerics, guesses: Mapping[float, Guess] | None = None
) -> Iterator[Solution | NotConverged]:
    """Solve clouds that differ only in rising τ_f. `guesses`, by τ_f, are from solutions nearby."""
    if clouds and clouds[0].rays == 1 and numerics.transfer == "ordered":
        done = 0
        try:
            solve = solve_reference if numerics.method == "reference" else solve_one_ray
            for solution in solve(clouds, numerics):
                yield _checked(solution, numerics)
                done += 1
        except NotConverged:
            pass
        clouds = clouds[done:]
    known = dict(guesses or {})
    for cloud in clouds:
        try:
            solution = solve_cloud(cloud, numerics, guess_for(cloud.tau_f, known))
        except NotConverged as error:
            yield error
            continue
        if solution.guess:
            known[cloud.tau_f] = solution.guess
        yield solution
