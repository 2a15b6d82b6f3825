"""The rows of a spectrum's result."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import ndimage

from gridmaser.analysis.observed.spectrum import PARAMETERS
from gridmaser.fitting.model.families import Family
from gridmaser.fitting.notes import edge_names, missing_solution_notes, standing_notes
from gridmaser.fitting.reporting import Row, angle_spread, assumptions, interval, result_table, solution_rows
from gridmaser.fitting.search.outcome import Outcome, Standing
from gridmaser.fitting.search.solutions import FitSolution
from gridmaser.fitting.spectra.emission import DETECTED
from gridmaser.fitting.spectra.observation import Observation
from gridmaser.fitting.spectra.problem import SpectrumProblem

_COLUMNS = ("dof", "velocity", "velocity_err", "flux_scale", "flux_scale_err", "leak", "leak_err")
_MOST_NAMED = 4
_ONE_COMPONENT = (
    "B has only a lower limit, and its direction is unsure (the rest of the Zeeman pattern is not in the spectrum)"
)
_KEYS_TO_FREE = ("doppler_width_kms", "seed_intensity", "loss_rate")
# The observation's own parameters take their errors from one draw in this many.
_THINNING = 5


def _spans(observation: Observation, has_emission: np.ndarray) -> list[str]:
    """The first few runs of these channels, as `--range` would take them."""
    runs = ndimage.find_objects(ndimage.label(has_emission)[0])
    return [f"{observation.velocities[run][0]:.2f}:{observation.velocities[run][-1]:.2f}" for run in runs[:_MOST_NAMED]]


def _left_out_notes(problem: SpectrumProblem) -> Iterator[str]:
    is_left_out = problem.observation.emission.has_emission.copy()
    is_left_out[problem.channels] = False
    if is_left_out.any():
        spans = ", ".join(_spans(problem.observation, is_left_out))
        yield f"only the brightest feature is fitted (--range picks another, at {spans} km/s)"


def _own_columns(problem: SpectrumProblem, solution: FitSolution) -> Row:
    best = problem.model_at(solution.best[None])
    drawn = problem.model_at(solution.draws[::_THINNING])
    judgement = problem.judged(solution.best)
    row: Row = {"chi2": judgement.chi2, "dof": judgement.degrees_of_freedom}
    row["velocity"] = best.velocity[0]
    row["velocity_err"] = drawn.velocity.std()
    # The linear parameters are at their best in every draw, so their own noise is added.
    unit_line = best.spectra[0] / best.flux[0]
    row["flux_scale"] = best.flux[0]
    row["flux_scale_err"] = np.hypot(drawn.flux.std(), 1 / np.linalg.norm(problem.whitenings[0](unit_line)))
    if problem.fits_leak:
        row["leak"] = best.leak[0]
        row["leak_err"] = np.hypot(drawn.leak.std(), 1 / np.linalg.norm(problem.whitenings[-1](best.spectra[0])))
    if problem.has_linear_polarization:
        angle = best.field_angle[0]
        row["field_angle"] = angle
        row["field_angle_err"] = angle_spread(drawn.field_angle, angle)
        row["field_angle_reversed"] = (angle + 2 * problem.peak(solution.best[None]).evpa_from_field[0]) % 180
    if problem.fits_heights:
        ratios = problem.height_ratios(np.vstack([solution.best, solution.draws]))
        row |= interval("height_ratio", ratios[0], ratios[1:])
    return row


def _worst_channel(problem: SpectrumProblem, point: np.ndarray) -> Iterator[str]:
    """If one channel has most of the χ²."""
    squares = problem.model_at(point[None]).residuals[:, 0] ** 2
    row, channel = np.unravel_index(squares.argmax(), squares.shape)
    if squares[row, channel] > squares.sum() / 2:
        yield f"the channel of {PARAMETERS[problem.rows[row]]} at {problem.velocities[channel]:.2f} km/s may be bad"


def _likely_causes(problem: SpectrumProblem, point: np.ndarray) -> Iterator[str]:
    observation = problem.observation
    yield from _worst_channel(problem, point)
    for name in edge_names(problem, point):
        yield f"the source may lie beyond the range of {name}, at whose end the closest model is"
    spans = _spans(observation, observation.emission.has_emission)
    if len(spans) > 1:
        yield f"there is emission at {', '.join(spans)} km/s, of which --range picks one"
    yield "the spectrum may be a blend of features"
    if problem.shapes.windows.is_split and not problem.fits_heights:
        yield "a pair may need --free heights"
    if problem.shapes.windows.is_split and len(spans) == 1:
        yield "a lone Zeeman component needs a --range that leaves out its twin's place"
    if observation.baseline is None:
        yield "it may need --baseline"
    else:
        yield "it may need a --baseline of a higher degree"
    if not observation.smoothing.correlations:
        yield "it may need --smoothing hanning"
    if problem.shapes.has_circular and not problem.fits_leak:
        yield "it may need --leak"
    keys = [key for key in _KEYS_TO_FREE if key in assumptions(problem.family)]
    if problem.family.chain.transfer == "ordered" and "velocity_change_kms" not in problem.family.names:
        keys.append("velocity_change_kms")
    if keys:
        yield f"the source may differ from the sweep in a key that --free allows, such as {', '.join(keys)}"


def no_line_rows(observation: Observation) -> list[Row]:
    highest = observation.emission.highest_sigmas
    note = f"no line is detected (I reaches {highest:.1f}σ, and {DETECTED:g}σ are needed)"
    return [{"solution": 0, "confirmed": False, "notes": "; ".join([note, *observation.notes])}]


def spectrum_rows(problems: Sequence[SpectrumProblem], outcome: Outcome) -> list[Row]:
    """One for each solution, or else one that says why there is none."""
    closest, point = outcome.closest
    assert isinstance(closest, SpectrumProblem)
    notes = [*closest.observation.notes, *_left_out_notes(closest), *missing_solution_notes(problems, outcome)]
    if not outcome.found:
        chi2, freedom, _ = closest.judged(point)
        causes = ", or ".join(_likely_causes(closest, point))
        verdict = f"nothing fits (χ² is {chi2:.0f} for {freedom} degrees of freedom: {causes})"
        notes = [verdict, *standing_notes(outcome.standing, closest, point), *notes]
        is_confirmed = outcome.standing is Standing.CONFIRMED
        return [{"solution": 0, "chi2": chi2, "dof": freedom, "confirmed": is_confirmed, "notes": "; ".join(notes)}]
    rows = solution_rows(outcome.found, closest.shapes.has_circular, [notes] * len(outcome.found))
    for row, (solution, _) in zip(rows, outcome.found, strict=True):
        problem = solution.problem
        assert isinstance(problem, SpectrumProblem)
        row |= _own_columns(problem, solution)
        if problem.misses_a_component(solution.best):
            row["notes"] = f"{_ONE_COMPONENT}; {row['notes']}".removesuffix("; ")
    return rows


def spectrum_table(families: Sequence[Family], name: str, rows: Sequence[Row], heights: bool) -> pd.DataFrame:
    named = [row | {"name": name} for row in rows]
    last = []
    if heights:
        last.append("height_ratio")
    return result_table(families, named, _COLUMNS, last)
