"""A table as text cells, whatever format it came in, and the numbers and units in them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from astropy import units as u

_EMPTY = re.compile(r"|nan|na|n/a|#n/a|null|none|nodata|nd|n\.d\.|masked|[-–—]+|\.{2,}|…|\*+|\?", re.IGNORECASE)
_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
_CELL = re.compile(
    rf"'?(?P<limit>[<>]=?|[≤≥≲≳]|±|~)?\s*(?P<value>{_NUMBER})\s*(?P<mark>[%°]?)"
    rf"(?:\s*(?:±|\+/?-)\s*(?P<error>{_NUMBER})\s*(?P<error_mark>[%°]?))?"
)
_SPELLINGS = {
    **dict.fromkeys(("percent", "pct", "%"), "%"),
    **dict.fromkeys(("degree", "degrees", "deg", "°"), "deg"),
    **dict.fromkeys(("radian", "radians", "rad"), "rad"),
    **dict.fromkeys(("fraction", "isat", "1"), "1"),
    **dict.fromkeys(("km/s", "kms1", "kms^1", "kms"), "km/s"),
    **dict.fromkeys(("ksr", "k.sr"), "K sr"),
}
_SIDES = {"<": 1, "≤": 1, "≲": 1, ">": -1, "≥": -1, "≳": -1}


@dataclass(frozen=True)
class Column:
    """`unit` is as written, or empty."""

    heading: str
    name: str
    unit: str

    @classmethod
    def of(cls, heading: str, unit: str = "") -> "Column":
        """Split a unit off a heading such as `m_l (%)`, `EVPA [deg]` or `m_l%`."""
        pattern = r"[\s#]*(.*?)(?:[(\[](.*)[)\]]|(%|°|percent|pct|deg|rad))?\s*"
        found = re.fullmatch(pattern, unicodedata.normalize("NFKC", heading[:100]), re.DOTALL | re.IGNORECASE)
        assert found is not None
        return cls(heading, found[1].strip(" _") or heading, unit or (found[2] or found[3] or "").strip())


@dataclass(frozen=True)
class Sheet:
    """`rows` hold their line in a text file, or else their number, and their cells."""

    source: str
    columns: list[Column]
    rows: list[tuple[int, list[str]]]
    counts: str = "line"

    def place(self, number: int) -> str:
        return f"{self.source}, {self.counts} {number}"


def folded(name: str) -> str:
    """Without case, spaces and separators."""
    return re.sub(r"[\s_#-]", "", name.lower())


def is_empty(cell: str) -> bool:
    return bool(_EMPTY.fullmatch(cell.lstrip("'±").rstrip("%° ")))


def parse_unit(text: str) -> u.UnitBase | None:
    """None if it is no unit. Fractions and I_sat are dimensionless."""
    text = re.sub(r"^in ", "", text.strip("()[] "))
    for form in ("generic", "cds"):
        unit = u.Unit(_SPELLINGS.get(folded(text), text), format=form, parse_strict="silent")
        if not isinstance(unit, u.UnrecognizedUnit):
            return unit
    return None


def limit_side(mark: str) -> int:
    """+1 for an upper limit, −1 for a lower one, and else 0."""
    return _SIDES.get(mark[:1], 0)


@dataclass(frozen=True)
class Cell:
    """`16.4`, `16.4 ± 1.0%` or `<0.5`. `mark` is the unit in the cell, and `digits` the value as written."""

    value: float
    error: float | None
    side: int
    mark: str
    digits: str


class Numbers:
    """Reads cells, taking the decimal mark from those of the table that leave no doubt about it."""

    def __init__(self, cells: Iterable[str]) -> None:
        found = (number for cell in cells for number in re.findall(_NUMBER, cell[:200]))
        self.decimal_marks = {mark for text in found for mark in ",." if mark in text and not _may_be_thousands(text)}

    def _number(self, text: str) -> float:
        if _may_be_thousands(text) and self.decimal_marks not in ({text[-4]}, set() if text[-4] == "." else None):
            raise ValueError("could have a decimal or a thousands mark; write it without the latter")
        if not math.isfinite(value := float(text.replace(",", "."))):
            raise ValueError("is not a number")
        return value

    def read(self, text: str, name: str) -> Cell | None:
        """None for an empty cell. Raises ValueError."""
        if is_empty(text):
            return None
        try:
            if not (found := _CELL.fullmatch(text[:200])):
                raise ValueError("is not a number")
            error = self._number(found["error"]) if found["error"] else None
            mark = found["mark"] or found["error_mark"] or ""
            return Cell(self._number(found["value"]), error, limit_side(found["limit"] or ""), mark, found["value"])
        except ValueError as fault:
            raise ValueError(f"{name} = {text[:40]} {fault}") from None


def _may_be_thousands(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text))
