"""The rows that one feature gets in the result."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridmaser.analysis.observed.measurement import Feature, Measurement
from gridmaser.fitting.features.problem import ALIKE, CIRCULAR, FeatureProblem, constraints, has_a_sign
from gridmaser.fitting.notes import missing_solution_notes, standing_notes
from gridmaser.fitting.reporting import Row, angle_spread, solution_rows
from gridmaser.fitting.search.descent import descend
from gridmaser.fitting.search.outcome import Outcome, Standing
from gridmaser.fitting.search.solutions import FitSolution

_SIGMAS = 3
_NO_V_AT_THE_PEAK = "V is 0 at the peak of I for this line, so if m_c is V/I at the peak of |V|, name it m_c_vpeak"


def _as_read(feature: Feature) -> Row:
    row: Row = {"name": feature.name, "line": feature.line}
    for name, seen in feature.measured.items():
        row[f"observed_{name}"] = seen.value
        row[f"observed_{name}_err"] = seen.error
        if seen.error_above is not None:
            row[f"observed_{name}_err_above"], row[f"observed_{name}_err_below"] = seen.errors
        if seen.side:
            if seen.side > 0:
                row[f"observed_{name}_limit"] = "<"
            else:
                row[f"observed_{name}_limit"] = ">"
    return row


def _field_angle(solution: FitSolution, evpa: Measurement) -> Row:
    """The observed EVPA less the model's angle from the field; and the same for 180° − θ."""
    peak = solution.problem.peak(np.vstack([solution.best, solution.draws]))
    if np.hypot(peak.p[0], peak.w[0]) < 1e-14:
        return {}
    best, *drawn = peak.evpa_from_field
    return {
        "field_angle": (evpa.value - best) % 180,
        "field_angle_err": float(np.hypot(evpa.error, angle_spread(np.array(drawn), best))),
        "field_angle_reversed": (evpa.value + best) % 180,
    }


def _is_detected(seen: Measurement) -> bool:
    """Whether it lies 3σ above 0."""
    lowest, _ = seen.interval(_SIGMAS)
    return lowest > 0


def _notes(solution: FitSolution, feature: Feature, problems: Sequence[FeatureProblem]) -> Iterator[str]:
    problem = solution.problem
    if _is_zero_by_symmetry(problems):
        yield _NO_V_AT_THE_PEAK
    measured = constraints(feature)
    detections = sum(not seen.side for seen in measured.values())
    if detections < bool(problem.space.angles.length) + sum(axis.is_free for axis in problem.family.wanted[1:]):
        yield "underdetermined (fewer measurements than parameters, so the intervals depend on the priors)"
    if "evpa" in feature.measured and "m_l" in measured and not _is_detected(measured["m_l"]):
        yield "the field's angle is unsure (m_l is not detected, and so weak a polarization may lie at any angle to it)"
    if "p_c" in measured and feature.measured["p_c"].value < 0:
        yield "the sign of p_c is ignored (a column signed_p_c would use it)"
    for name, seen in measured.items():
        if seen.side > 0 and seen.value > 0 and has_a_sign(problem.family, [name]):
            yield f"the limit on {name} allows any negative value (a limit on its size can be given as p_c or 0 ± σ)"
    if "m_c_vpeak" in measured and measured["m_c_vpeak"].value < 0:
        lobe = problem.numbers(problem.space.folded(solution.best[None]).places)["lobe"][0, 0]
        if abs(lobe) < ALIKE:
            yield "the sign of m_c_vpeak is ignored (the two lobes of v are alike)"


def _beyond_reach(problems: Sequence[FeatureProblem], name: str, seen: Measurement) -> str | None:
    pools = [problem.model.pool(problem.space) for problem in problems]
    values = np.concatenate(
        [problem.predicted(name, pool.folded, pool.numbers) for problem, pool in zip(problems, pools, strict=True)]
    )
    lowest, highest = seen.interval(_SIGMAS)
    if lowest > values.max():
        return f"{name} = {seen.value:.4g} is above the {values.max():.3g} that the sweep reaches"
    if highest < values.min():
        return f"{name} = {seen.value:.4g} is below the {values.min():.3g} that the sweep reaches"
    return None


def _allowed_by_the_others(problems: Sequence[FeatureProblem], name: str, seen: Measurement) -> str | None:
    """What the sweep offers for one quantity, where it matches all the others."""
    offered = []
    for problem in problems:
        rest = FeatureProblem(problem.model, {key: value for key, value in problem.measured.items() if key != name})
        points, chi2 = descend(rest.residuals, rest.starts())
        folded = rest.space.folded(points[chi2 < _SIGMAS**2])
        offered += problem.predicted(name, folded, rest.numbers(folded.places)).tolist()
    if not offered:
        return None
    return f"{name} = {seen.value:.4g} where the other measurements allow {min(offered):.3g} to {max(offered):.3g}"


def _is_zero_by_symmetry(problems: Sequence[FeatureProblem]) -> bool:
    """Whether m_c was measured where a symmetric, blended line has none."""
    seen = problems[0].measured.get("m_c_ipeak")
    if seen is None or abs(seen.sigmas(0.0)) < 2:
        return False
    return all(problem.family.is_symmetric and not problem.model.may_be_resolved for problem in problems)


def _why_nothing_fits(problems: Sequence[FeatureProblem]) -> str:
    if _is_zero_by_symmetry(problems):
        return _NO_V_AT_THE_PEAK
    measured = problems[0].measured
    causes = [_beyond_reach(problems, name, seen) for name, seen in measured.items()]
    if not any(causes) and len(measured) > 1:
        causes = [_allowed_by_the_others(problems, name, seen) for name, seen in measured.items()]
    return ", or ".join(filter(None, causes)) or "no point matches even all but one of the measurements"


def unfitted_row(feature: Feature) -> Row:
    """Of a feature that has no `constraints`."""
    if feature.measured:
        cause = "nothing but an EVPA is given"
    else:
        cause = "the row has no measurement"
    return _as_read(feature) | {"solution": 0, "confirmed": False, "notes": f"nothing fits ({cause})"}


def feature_rows(feature: Feature, problems: Sequence[FeatureProblem], outcome: Outcome) -> list[Row]:
    """One for each solution, or else one that says why there is none."""
    of_the_search = list(missing_solution_notes(problems, outcome))
    if not outcome.found:
        notes = [f"nothing fits ({_why_nothing_fits(problems)})", *standing_notes(outcome.standing, *outcome.closest)]
        notes += of_the_search
        is_confirmed = outcome.standing is Standing.CONFIRMED
        return [_as_read(feature) | {"solution": 0, "confirmed": is_confirmed, "notes": "; ".join(notes)}]
    solutions = [one.solution for one in outcome.found]
    uses_circular = any(name in CIRCULAR for name in feature.measured)
    rows = solution_rows(
        outcome.found, uses_circular, [[*_notes(solution, feature, problems), *of_the_search] for solution in solutions]
    )
    if "evpa" in feature.measured:
        for row, solution in zip(rows, solutions, strict=True):
            row |= _field_angle(solution, feature.measured["evpa"])
    return [_as_read(feature) | row for row in rows]
