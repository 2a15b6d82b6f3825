"""What a user should know of a solution, whatever was fitted."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridmaser.fitting.model.families import TAU_F, THETA
from gridmaser.fitting.search.outcome import Found, Outcome, Standing
from gridmaser.fitting.search.problem import Problem
from gridmaser.fitting.search.solutions import FitSolution
from gridmaser.fitting.search.starts import spread_points
from gridmaser.job.presets import METHANOL_NOTE, is_methanol
from gridmaser.physics.validity import excesses

# The quantiles of ±1σ.
INTERVAL = (0.158655, 0.841345)
# A flat posterior's 68% interval covers 68% of the prior.
_UNCONSTRAINED_SHARE = 0.5
# A good draw has reached an edge within this share of the posterior's width, and the best point within the second.
_NEAR = 0.1
_ON = 0.02
# The field's direction is known if the other has less than this probability.
_OTHER_DIRECTION = 0.05
# In σ: an emulator that may be this far off gives intervals that cannot be trusted.
_COARSE = 2.0
_GAP_POWER = 11


def _at_an_edge(problem: Problem, places: np.ndarray, number: int, step: float) -> np.ndarray:
    """Whether a step along one axis, in its smooth coordinate, leaves its range or enters a gap."""
    axis = problem.family.wanted[number]
    low, high = problem.space.ends_around(places, number)
    stepped = axis.from_smooth(axis.smooth(places[:, number]) + step)
    moved = places.copy()
    moved[:, number] = stepped.clip(low, high)
    is_beyond = (stepped != moved[:, number]) & axis.is_open_at(moved[:, number])
    return np.asarray(is_beyond | ~problem.emulator.covers(problem.space.onto_the_store(moved).places))


def _axis_notes(solution: FitSolution) -> Iterator[str]:
    problem = solution.problem
    space = problem.space
    best = space.places(solution.best[None])
    places = space.places(solution.draws)
    good = places[solution.draws_chi2 <= np.median(solution.draws_chi2)]
    for number in space.free:
        axis = problem.family.wanted[number]
        values = places[:, number]
        if number == THETA:
            # A solution and its mirror image are equally well known.
            axis = problem.family.ranges[THETA]
            values = space.onto_the_store(places).places[:, THETA]
        if not axis.is_free:
            continue
        width = axis.smooth(values).std() + 1e-9
        reached = [side for side in (-1, 1) if _at_an_edge(problem, good, number, side * _NEAR * width).any()]
        first, low, high, last = axis.uniform(np.array([axis.low, *np.quantile(values, INTERVAL), axis.high]))
        if len(reached) == 2 or ((high - low) / (last - first) > _UNCONSTRAINED_SHARE and not reached):
            yield f"{axis.name} unconstrained"
        elif reached:
            side = "above" if reached[0] > 0 else "below"
            yield f"{axis.name} unconstrained {side} (fits as well at the grid's edge)"
        if any(_at_an_edge(problem, best, number, side * _ON * width)[0] for side in (-1, 1)):
            yield f"best fit on the grid's edge in {axis.name}"


def _validity_notes(solution: FitSolution, uses_circular: bool) -> Iterator[str]:
    problem = solution.problem
    place = problem.space.folded(solution.best[None]).places[0]
    peak = problem.peak(solution.best[None])
    regime = problem.family.chain_at(place).regime
    linear, circular = excesses(regime, place[THETA], place[TAU_F], peak.peak_i[0], peak.peak_rate[0])
    if linear >= 1:
        yield "outside the model's validity"
    elif uses_circular and circular >= 1:
        yield "outside the model's validity for circular polarization"


def _direction_notes(solution: FitSolution, share_away: float) -> Iterator[str]:
    space = solution.problem.space
    if space.omits_mirror_images and space.family.mirrors_itself:
        yield "either direction of the field fits (180° − θ is as good, so B_los may have either sign)"
    elif space.omits_mirror_images:
        yield "the other direction of the field was not tried (this model needs θ swept from 0° to 180°)"
    elif space.angles.has_both_directions and _OTHER_DIRECTION < share_away < 1 - _OTHER_DIRECTION:
        yield "either direction of the field fits (so B_los may have either sign)"


def missing_solution_notes(problems: Sequence[Problem], outcome: Outcome) -> Iterator[str]:
    """Of a search that was cut short, and of points within the selection that were skipped, failed or are pending."""
    if outcome.is_incomplete:
        yield "a solution may be missing (the sweep is too coarse to search it all; add nodes)"
    for problem in problems:
        if not problem.emulator.has_gaps:
            continue
        places = problem.space.folded(spread_points(problem.space.size, _GAP_POWER)).places
        if not problem.emulator.covers(places).all():
            yield "part of the sweep is unsolved (a solution there would be missed)"
            return


def edge_names(problem: Problem, point: np.ndarray) -> list[str]:
    """The free axes at an end of whose range this point lies."""
    place = problem.space.places(point[None])
    names = []
    for number in problem.space.free:
        axis = problem.family.wanted[number]
        ends = np.concatenate(problem.space.ends_around(place, number))
        if ends[0] < ends[1] and np.isclose(place[0, number], ends[axis.is_open_at(ends)], rtol=1e-3, atol=0).any():
            names.append(axis.name)
    return names


def standing_notes(standing: Standing, problem: Problem, point: np.ndarray) -> Iterator[str]:
    if standing is Standing.CONFIRMED:
        return
    yield standing.value
    if standing is not Standing.BEST_ONLY and not problem.emulator_error(point[None])[0] < _COARSE:
        yield "grid too coarse to interpolate"


def solution_notes(found: Found, uses_circular: bool, share_away: float) -> Iterator[str]:
    """`share_away` is the probability that the field points away, over all the observation's solutions."""
    solution = found.solution
    family = solution.problem.family
    yield from standing_notes(found.standing, solution.problem, solution.best)
    if is_methanol(family.chain.frequency):
        yield METHANOL_NOTE
    yield from _axis_notes(solution)
    yield from _validity_notes(solution, uses_circular)
    yield from _direction_notes(solution, share_away)
    if solution.is_rough:
        yield "rough intervals (the posterior is too thin to be sampled well)"
    for axis in family.wanted:
        if axis.is_free and not axis.is_swept:
            yield f"{axis.name} is no axis of the sweep (so other solutions may be missing)"
