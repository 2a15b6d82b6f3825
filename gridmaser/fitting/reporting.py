"""The columns that fits of features and of spectra share, and the result's summary and file."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

from gridmaser.analysis.plots.captions import model_keys, shared_keys
from gridmaser.errors import counted
from gridmaser.files import written_whole
from gridmaser.fitting.model.families import FIELD, Family
from gridmaser.fitting.model.ranges import value_in
from gridmaser.fitting.notes import INTERVAL, solution_notes
from gridmaser.fitting.search.outcome import Found, Standing
from gridmaser.job.axes import rounded

Cell = float | int | str | bool
Row = dict[str, Cell]

# A result has other uses for these axes' names.
_COLUMN_OF_AXIS = {"name": "line_name", "field_angle": "sweep_field_angle"}
_ASSUMED_WORDS = ("transfer", "counter_doppler", "response", "faraday")
_ASSUMED_NUMBERS = ("frequency", "loss_rate", "pump_alignment", "faraday_coefficient", "doppler_width_kms")
# These are left out where they are 0 or unset.
_ASSUMED_IF_SET = ("velocity_change_kms", "field_angle_change", "preferred", "preferred_pump")
_NEWER_COLUMNS = ("line_name", "counter_seed_ratio")
_STARTS_LIKE_A_FORMULA = re.compile(r"[=@]|[+-](?![\d.:\s]*([eE][+-]?\d+)?$|-+$)")


def held_columns(family: Family) -> Row:
    return {_COLUMN_OF_AXIS.get(axis, axis): value for axis, value in family.held.items()}


def assumptions(family: Family) -> Row:
    """The keys that shape a result and are not fitted."""
    assumed: Row = {name: getattr(family.chain, name) or "none" for name in _ASSUMED_WORDS}
    for name in (*_ASSUMED_NUMBERS, *_ASSUMED_IF_SET):
        value, *others = {value_in(chain, name) for chain in family.corners}
        if value is not None and not others and (value or name not in _ASSUMED_IF_SET):
            assumed[name] = value
    assumed["seed_intensity"] = family.chain.seed[0]
    if family.chain.rays == 2 and family.chain.counter_seed[0] != family.chain.seed[0]:
        assumed["counter_seed_ratio"] = rounded(family.chain.counter_seed[0] / family.chain.seed[0])
    assumed["line_name"] = family.chain.line_name
    return {name: value for name, value in assumed.items() if name not in family.names}


def shared_description(families: Sequence[Family]) -> dict[str, object]:
    """For a figure's title: the line, the response and the other keys that all the families hold fixed."""
    models = []
    for family in families:
        own = {key: value for key, value in family.keys.items() if key in family.job.swept}
        keys = model_keys(family.job, own) | family.held
        models.append({key: value for key, value in keys.items() if key not in family.names})
    return shared_keys(models)


def interval(name: str, best: float, draws: np.ndarray) -> Row:
    low, high = np.quantile(draws, INTERVAL)
    return {name: float(best), f"{name}_low": float(low), f"{name}_high": float(high)}


def angle_spread(angles: np.ndarray, best: float) -> float:
    """How far from `best` 68% of these position angles lie, in degrees."""
    distance = abs((angles - best + 90) % 180 - 90)
    return float(np.quantile(distance, INTERVAL[1] - INTERVAL[0]))


def probabilities(found: Sequence[Found]) -> np.ndarray:
    return np.asarray(softmax([one.solution.log_evidence for one in found]))


def _share_pointing_away(found: Sequence[Found]) -> float:
    """The probability that B_los is positive, over all the solutions."""
    shares = [(one.solution.problem.space.line_of_sight_field(one.solution.draws) > 0).mean() for one in found]
    return float(probabilities(found) @ shares)


def _parameters(found: Found) -> Row:
    solution = found.solution
    problem = solution.problem
    space = solution.problem.space
    points = np.vstack([solution.best, solution.draws])
    places = space.places(points)
    row: Row = {}
    for name, values in zip(problem.family.names, places.T, strict=True):
        row |= interval(name, values[0], values[1:])
    field = space.line_of_sight_field(points)
    row |= interval("B_los", field[0], field[1:])
    chain = problem.family.chain_at(places[0])
    peak = problem.peak(points[:1])
    row["tb_omega"] = float(peak.i[0] * chain.tb_omega)
    if chain.g_omega:
        row["R0_over_g_omega"] = float(peak.peak_rate[0] / chain.g_omega)
    else:
        row["R0_over_g_omega"] = np.inf
    return row


def solution_rows(found: Sequence[Found], uses_circular: bool, more_notes: Sequence[Sequence[str]]) -> list[Row]:
    """What every fit says of each of one observation's solutions. `more_notes` are each one's own."""
    share_away = _share_pointing_away(found)
    rows = []
    for number, (one, probability, more) in enumerate(zip(found, probabilities(found), more_notes, strict=True), 1):
        family = one.solution.problem.family
        row = assumptions(family) | held_columns(family) | _parameters(one)
        row["solution"] = number
        row["probability"] = float(probability)
        row["chi2"] = one.solution.chi2
        row["confirmed"] = one.standing is Standing.CONFIRMED
        row["notes"] = "; ".join([*solution_notes(one, uses_circular, share_away), *more])
        rows.append(row)
    return rows


def _with_intervals(names: Sequence[str]) -> list[str]:
    return [f"{name}{end}" for name in names for end in ("", "_low", "_high")]


def result_table(
    families: Sequence[Family], rows: Sequence[Row], more: Sequence[str], last: Sequence[str]
) -> pd.DataFrame:
    """The columns of every fit, with `more` and `last`. A row with no solution gets what all the families assume."""
    first = families[0]
    assumed = [assumptions(family) for family in families]
    columns = ["name", "solution", *_with_intervals(first.names[: FIELD + 1]), "chi2", "probability"]
    columns += ["field_angle", "field_angle_err", "field_angle_reversed", *held_columns(first), "line", "notes"]
    columns += [*_with_intervals(first.names[FIELD + 1 :]), "tb_omega", "R0_over_g_omega"]
    # Programs may read the earlier releases' columns by their place, so newer ones come last.
    columns += [name for own in assumed for name in own if name not in _NEWER_COLUMNS]
    columns += [*more, *_with_intervals(["B_los", *last]), "confirmed"]
    columns += [name for name in _NEWER_COLUMNS if any(name in own for own in assumed)]
    shared = {name: value for name, value in assumed[0].items() if all(own.get(name) == value for own in assumed)}
    return pd.DataFrame([shared | row for row in rows], columns=list(dict.fromkeys(columns)))


def assumed_lines(families: Sequence[Family]) -> Iterator[str]:
    values: dict[str, list[str]] = {}
    for family in families:
        for name, value in (assumptions(family) | held_columns(family)).items():
            if not isinstance(value, str):
                value = f"{value:.4g}"
            values.setdefault(name, []).append(value)
    shown = [f"{name} = {' or '.join(dict.fromkeys(texts))}" for name, texts in values.items()]
    yield f"Assumed: {', '.join(shown)}."
    if "doppler_width_kms" in values and families[0].ranges[FIELD].is_free:
        yield "Unless the splitting is resolved, B scales with that Doppler width; sweep doppler_width_kms to fit it."


def _field_text(name: str, best: float, low: float, high: float) -> str:
    """With enough digits to tell the interval's ends apart."""
    digits = 3
    while digits < 7 and 0 < high - low < abs(best) * 10.0 ** (2 - digits):
        digits += 1
    return f"{name} = {best:.{digits}g} G ({low:.{digits}g} to {high:.{digits}g})"


def solution_lines(table: pd.DataFrame) -> Iterator[str]:
    """Each row of a spectrum's result, with its notes."""
    for row in table.itertuples():
        if row.solution:
            field = _field_text("B", row.B, row.B_low, row.B_high)
            along = _field_text("B_los", row.B_los, row.B_los_low, row.B_los_high)
            yield f"  {row.solution}: θ = {row.theta:.1f}°, {field}, {along}, χ² = {row.chi2:.1f} for {row.dof}"
        if row.notes:
            indent = "  "
            if row.solution:
                indent = "     "
            yield f"{indent}{row.notes}"


def note_counts(table: pd.DataFrame) -> Iterator[str]:
    """How often each note occurs, without what it has in brackets."""
    notes = table["notes"].astype(str).str.replace(r" \((?:[^()]|\([^()]*\))*\)", "", regex=True)
    notes = notes.str.split("; ").explode()
    for note, count in notes[notes != ""].value_counts().items():
        yield f"  {counted(count, 'row')}: {note}"


def _as_text(cell: Cell) -> Cell:
    """A spreadsheet would run a cell that starts like a formula."""
    if isinstance(cell, str) and _STARTS_LIKE_A_FORMULA.match(cell):
        return f"'{cell}"
    return cell


def write_results(table: pd.DataFrame, path: Path) -> None:
    shown = table.copy()
    for name in shown.select_dtypes(exclude="number"):
        shown[name] = shown[name].map(_as_text)
    with written_whole(path) as scratch:
        shown.rename(columns=_as_text).to_csv(scratch, index=False, float_format="%.7g")
