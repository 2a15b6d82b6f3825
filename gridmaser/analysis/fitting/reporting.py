"""The columns and notes that fits of features and of spectra share."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridmaser.analysis.fitting.families import Family, Range
from gridmaser.files import written_whole

DERIVED = ("tb_omega", "R0_over_g_omega")
TOO_COARSE = "grid too coarse to interpolate"
_INTERVAL = (0.158655, 0.841345)
# A flat posterior's 68% interval covers 68% of the prior.
_UNCONSTRAINED_SHARE = 0.5


def interval(name: str, best: float, draws: np.ndarray) -> dict[str, float]:
    low, high = np.quantile(draws, _INTERVAL)
    return {name: float(best), f"{name}_low": float(low), f"{name}_high": float(high)}


def angle_spread(angles: np.ndarray, best: float) -> float:
    """How far from `best` 68% of these position angles lie, in degrees."""
    return float(np.quantile(abs((angles - best + 90) % 180 - 90), _INTERVAL[1] - _INTERVAL[0]))


def axis_notes(axis: Range, draws: np.ndarray, reached: Sequence[int], on_edge: bool) -> Iterator[str]:
    """`reached` are the open ends, −1 or 1, at which the fit is as good as at its best."""
    first, low, high, last = axis.uniform(np.array([axis.low, *np.quantile(draws, _INTERVAL), axis.high]))
    if len(reached) == 2 or (high - low) / (last - first) > _UNCONSTRAINED_SHARE:
        yield f"{axis.name} unconstrained"
    elif reached:
        yield f"{axis.name} unconstrained {'above' if reached[0] > 0 else 'below'} (fits as well at the grid's edge)"
    if on_edge:
        yield f"best fit on the grid's edge in {axis.name}"


def mirrored_note(note: str) -> str:
    """The same for 180° − θ."""
    opposite = {"above": "below", "below": "above"}
    return re.sub(r"(?<=^theta unconstrained )(above|below)", lambda word: opposite[word[0]], note)


def validity_notes(excess: float, circular_excess: float, uses_circular: bool) -> Iterator[str]:
    if excess >= 0:
        yield "outside the model's validity"
    elif uses_circular and circular_excess >= 0:
        yield "outside the model's validity for circular polarization"


def result_table(families: Sequence[Family], rows: list[dict[str, Any]], more: Sequence[str] = ()) -> pd.DataFrame:
    """The columns of every fit, then `more`. A row with no solution gets the assumptions that all families share."""
    first = families[0]

    def intervals(names: Sequence[str]) -> list[str]:
        return [f"{name}{end}" for name in names for end in ("", "_low", "_high")]

    columns = ["name", "solution", *intervals(first.dims[:3]), "chi2", "probability"]
    columns += ["field_angle", "field_angle_err", "field_angle_reversed", *first.place_columns, "line", "notes"]
    columns += [
        *intervals(first.dims[3:]),
        *DERIVED,
        *(name for family in families for name in family.assumptions),
        *more,
    ]
    shared = {
        name: value
        for name, value in first.assumptions.items()
        if all(family.assumptions.get(name) == value for family in families)
    }
    return pd.DataFrame([shared | row for row in rows], columns=list(dict.fromkeys(columns)))


def summary_lines(families: Sequence[Family], table: pd.DataFrame) -> Iterator[str]:
    """What was assumed, and how often each note occurs."""
    assumed = {
        name: dict.fromkeys(
            values[name] for family in families if name in (values := family.assumptions | family.place_columns)
        )
        for name in families[0].assumptions | families[0].place_columns
    }
    shown = {
        name: " or ".join(value if isinstance(value, str) else f"{value:.4g}" for value in values)
        for name, values in assumed.items()
    }
    yield "Assumed: " + ", ".join(f"{name} = {text}" for name, text in shown.items()) + "."
    if "doppler_width_kms" in assumed and families[0].ranges[2].is_free:
        yield "A field from circular polarization scales with that Doppler width; sweep doppler_width_kms to fit it."
    notes = table["notes"].str.split("; ").explode().str.replace(r" \(.*", "", regex=True)
    for note, count in notes[notes != ""].value_counts().items():
        yield f"  {count:,} row{'s' * (count != 1)}: {note}"


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{cell}" if isinstance(cell, str) and re.match(r"[=@]|[+-](?![\d.:\s]*([eE][+-]?\d+)?$|-+$)", cell) else cell
    )


def write_results(table: pd.DataFrame, path: Path) -> None:
    shown = table.copy()
    for name in shown.select_dtypes(exclude="number"):
        shown[name] = shown[name].map(_as_text)
    with written_whole(path) as scratch:
        shown.rename(columns=_as_text).to_csv(scratch, index=False, float_format="%.7g")
