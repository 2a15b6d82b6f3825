"""Observed features: the numbers and units in a table's cells."""

import math
import re
import warnings
from dataclasses import dataclass

import pandas as pd

from gridmaser.analysis.fitting.rows import QUANTITIES, Rows, column_of, frame_rows, text_rows
from gridmaser.errors import BadInput, GridmaserWarning, suggestion
from gridmaser.files import UNREADABLE, PathLike, read_text

_FRACTIONS = {"m_l": 1, "p_c": 2}  # and the most that each can be
_MOST_BYTES, _MOST_SHOWN = 50_000_000, 10
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—")
_UNITS = {"m_l": ("", "%"), "p_c": ("", "%"), "i": ("", "isat"), "evpa": ("", "deg", "rad")}


@dataclass(frozen=True)
class Feature:
    """`measured` maps a quantity to its value and 1σ error: fractions, I_sat and degrees."""

    name: str
    line: int
    measured: dict[str, tuple[float, float]]


class _Reader:
    def __init__(self, rows: Rows, source: str) -> None:
        (line, headings), self.width = rows[0], len(rows[0][1])
        self.columns: dict[str, tuple[int, str]] = {}
        for number, heading in enumerate(headings):
            name, unit = column_of(heading[:100])
            if name in self.columns:
                raise BadInput(f"{source}, line {line}: there are two columns for {name}; keep one.")
            if name and name != "name" and unit not in (*_UNITS[name.removesuffix("_err")], "%" * (name == "i_err")):
                raise BadInput(
                    f"{source}, line {line}: {heading} should be in %, Isat, deg or rad, as fits the quantity."
                )
            if name:
                self.columns[name] = number, unit
        for quantity in QUANTITIES:
            if (quantity in self.columns) != (f"{quantity}_err" in self.columns):
                raise BadInput(f"{source}, line {line}: {quantity} and {quantity}_err must both be columns.")
        if unused := [heading for heading in headings if heading and not column_of(heading[:100])[0]]:
            warnings.warn(f"{source}: these columns are not used: {', '.join(unused)}.", GridmaserWarning, stacklevel=2)
        self.rows = [
            (line, cells)
            for line, cells in rows[1:]
            if any(cells) and cells != headings and not re.match(r"#(?!\d)", cells[0])
        ]
        numbers = [self._cell(cells, name) for _, cells in self.rows for name in self.columns if name != "name"]
        # The marks that some cell shows to be decimal ones.
        self.decimal_marks = {mark for text in numbers for mark in ",." if mark in text and not _may_be_thousands(text)}

    def _cell(self, cells: list[str], name: str) -> str:
        number = self.columns[name][0]
        return cells[number] if number < len(cells) else ""

    def _number(self, cells: list[str], name: str) -> tuple[float, str] | None:
        written = self._cell(cells, name)
        text, unit = (written.lstrip("'±").rstrip("%° "), "%" if written.endswith("%") else self.columns[name][1])
        if text.lower() in _EMPTY:
            return None
        if _may_be_thousands(text) and self.decimal_marks not in ({text[-4]}, set() if text[-4] == "." else None):
            raise ValueError(
                f"{name} = {written} could have a decimal or a thousands mark; write it without the latter"
            )
        if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", text) or not math.isfinite(
            value := float(text.replace(",", "."))
        ):
            raise ValueError(f"{name} = {written[:40]} is not a number")
        return value * {"%": 0.01, "rad": 180 / math.pi}.get(unit, 1), unit

    def _measurement(self, cells: list[str], quantity: str) -> tuple[float, float] | None:
        found = self._number(cells, quantity), self._number(cells, f"{quantity}_err")
        if found[0] is None:
            return None
        if found[1] is None or found[1][0] <= 0:
            raise ValueError(f"{quantity} needs a positive {quantity}_err")
        (value, unit), (error, error_unit) = found[0], found[1]
        if quantity == "i" and error_unit == "%" != unit and value > 0:
            return value, error * value
        if unit not in _UNITS[quantity] or any((unit == mark) != (error_unit == mark) for mark in ("%", "rad")):
            raise ValueError(f"{quantity} and {quantity}_err should be marked with the same unit")
        if value > _FRACTIONS.get(quantity, math.inf):
            raise ValueError(f"{quantity} = {value:g} is more than full polarization; mark percentages with %")
        return value, error

    def feature(self, line: int, cells: list[str]) -> Feature:
        if any(cells[self.width :]):
            raise ValueError("it has more cells than the header; put decimal commas and names with commas in quotes")
        name = self._cell(cells, "name")
        if UNREADABLE in name:
            raise ValueError("the name is not UTF-8; give the table's code page, such as --encoding cp1252")
        if not name or "\n" in name:
            raise ValueError("the name is empty, or a quote in it is left open")
        found = {quantity: self._measurement(cells, quantity) for quantity in QUANTITIES if quantity in self.columns}
        return Feature(name, line, {quantity: pair for quantity, pair in found.items() if pair})


def _may_be_thousands(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text.rstrip("%° ")))


def read_observations(table: PathLike | pd.DataFrame, encoding: str | None = None) -> list[Feature]:
    if isinstance(table, pd.DataFrame):
        source, rows = "the table", list(frame_rows(table))
    else:
        source, rows = str(table), text_rows(read_text(table, _MOST_BYTES, encoding), str(table))
    reader, features, problems = _Reader(rows, source), [], []
    if "name" not in reader.columns:
        raise BadInput(f"{source} has no name column.")
    for line, cells in reader.rows:
        try:
            features.append(reader.feature(line, cells))
        except ValueError as error:
            problems.append(f"{source}, line {line}: {error}.")
    if problems or not features:
        more = [f"… and {len(problems) - _MOST_SHOWN} more."] * (len(problems) > _MOST_SHOWN)
        raise BadInput("\n".join(problems[:_MOST_SHOWN] + more) or f"{source} has no feature below its header.")
    return features


def feature_named(features: list[Feature], name: str) -> Feature:
    for feature in features:
        if feature.name == name:
            return feature
    advice = suggestion(name, [feature.name for feature in features[:1000]])
    raise BadInput(f"--plot takes NAME=FILE, and no feature is called {name!r}. {advice}")
