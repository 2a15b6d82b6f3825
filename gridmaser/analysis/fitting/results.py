"""Fitting a table of features."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from gridmaser.analysis.fitting.families import Family
from gridmaser.analysis.fitting.lattice import Lattice
from gridmaser.analysis.fitting.reporting import result_table
from gridmaser.analysis.fitting.solutions import find_solutions, no_fit_note, solution_row
from gridmaser.analysis.fitting.surface import lattices
from gridmaser.analysis.observed.features import QUANTITIES, Feature
from gridmaser.errors import BadInput


def lattices_for(families: Sequence[Family], features: Sequence[Feature]) -> list[Lattice]:
    quantities = {name for feature in features for name in feature.measured}
    if "splitting" in quantities:
        raise BadInput("The fit cannot model a splitting; rename that column, and it is carried along.")
    return lattices(families, quantities)


def _as_read(feature: Feature) -> dict[str, Any]:
    row: dict[str, Any] = {"name": feature.name, "line": feature.line}
    for name, seen in feature.measured.items():
        row |= {f"observed_{name}": seen.value, f"observed_{name}_err": seen.error}
        if seen.error_above is not None:
            row |= {f"observed_{name}_err_above": seen.error_above, f"observed_{name}_err_below": seen.error_below}
        row |= {f"observed_{name}_limit": "<" if seen.side > 0 else ">"} if seen.side else {}
    return row


def _rows(models: Sequence[Lattice], feature: Feature) -> list[dict[str, Any]]:
    found = [solution for lattice in models for solution in find_solutions(lattice, feature)]
    if not found:
        return [_as_read(feature) | {"solution": 0, "notes": no_fit_note(models, feature)}]
    total = sum(solution.mode.weight for solution in found)
    found.sort(key=lambda solution: -solution.mode.weight)
    return [
        _as_read(feature)
        | solution_row(solution, feature)
        | {"solution": number, "probability": solution.mode.weight / total}
        for number, solution in enumerate(found, 1)
    ]


def fit_features(models: Sequence[Lattice], features: Sequence[Feature]) -> pd.DataFrame:
    """A row for each solution, the most probable first; a feature that nothing fits gets one empty row.

    The table's other columns come last, as text.
    """
    pairs = [(feature, row) for feature in features for row in _rows(models, feature)]
    present = {name for _, row in pairs for name in row}
    ends = ("", "_err", "_err_above", "_err_below", "_limit")
    observed = [f"observed_{name}{end}" for name in QUANTITIES for end in ends]
    table = result_table(
        [lattice.family for lattice in models],
        [row for _, row in pairs],
        [name for name in observed if name in present],
    )
    carried = pd.DataFrame([feature.carried for feature, _ in pairs], index=table.index).fillna("")
    return table.join(carried.rename(columns=lambda name: f"table_{name}" if name in table else name))


def with_numbers(table: pd.DataFrame, features: Sequence[Feature]) -> pd.DataFrame:
    """With those carried columns that hold nothing else as numbers."""
    for name in table.columns[len(table.columns) - len({name for one in features for name in one.carried}) :]:
        numbers = pd.to_numeric(table[name], errors="coerce")
        if (numbers.notna() | (table[name] == "")).all():
            table[name] = numbers
    return table
