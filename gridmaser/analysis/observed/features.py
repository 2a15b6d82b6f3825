"""Observed features: a row of measurements each, in the fit's units."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from astropy import units as u

from gridmaser.analysis.observed.formats import Observed, read_sheet
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.sheet import Cell, Column, Numbers, Sheet, folded, limit_side, parse_unit
from gridmaser.errors import BadInput, GridmaserWarning, counted, suggestion
from gridmaser.files import UNREADABLE

# Each quantity's unit, and its other headings.
QUANTITIES: dict[str, tuple[str, ...]] = {
    "m_l": ("",),
    "p_c": ("",),
    "i": ("",),
    "evpa": ("deg",),
    "signed_p_c": ("",),
    "m_c_ipeak": ("", "m_c"),
    "m_c_vpeak": ("",),
    "tb_omega": ("K sr", "TbdOmega"),
    "fwhm": ("km/s",),
}
# The most that each fraction can be.
_FRACTIONS = {"m_l": 1, "p_c": 2, "signed_p_c": 2, "m_c_ipeak": 1, "m_c_vpeak": 1}
# A table may have these for other purposes, so they are fitted only if they are complete.
_OPTIONAL = ("signed_p_c", "m_c_ipeak", "m_c_vpeak", "tb_omega", "fwhm")
_NAMES = ("name", "feature", "id", "spot", "source", "no", "no.", "seq", "recno")
_MOST_SHOWN = 10
_WIDEST_KMS = 100
# How sharply a limit with no error of its own cuts off, as a share of its value.
_LIMIT_WIDTH = 0.02


class Measurement(NamedTuple):
    """With a 1σ error. `side` is +1 for an upper limit, −1 for a lower one, and 0 for a detection."""

    value: float
    error: float
    side: int = 0


@dataclass(frozen=True)
class Feature:
    """`measured` is in the units of QUANTITIES, and `carried` holds the row's other cells by their headings."""

    name: str
    line: int
    measured: dict[str, Measurement]
    carried: dict[str, str] = field(default_factory=dict)


def _warn(message: str) -> None:
    warnings.warn(message, GridmaserWarning, stacklevel=2)


def _is_nines(cell: Cell | None) -> bool:
    return (
        cell is not None
        and bool(re.fullmatch(r"[+-]?9{2,}0*|[+-]?9+[.,]9*0*", cell.digits))
        and cell.digits.count("9") > 1
    )


class _Reader:
    def __init__(self, sheet: Sheet, headings: Headings) -> None:
        self.sheet, self.chosen = sheet, headings.chosen
        self.places = headings.places(sheet.columns, sheet.source)
        self._find_name()
        self.quantities = [quantity for quantity in QUANTITIES if self._is_fitted(quantity)]
        self.places = {
            role: n for role, n in self.places.items() if re.sub("_err|_limit", "", role) in ("name", *self.quantities)
        }
        self.numbers = Numbers(
            self._text(cells, role) for _, cells in sheet.rows for role in self.places if role != "name"
        )
        self.sentinels: list[str] = []
        self.unmarked: dict[str, list[Measurement]] = {}
        self.has_percentages = False

    def _find_name(self) -> None:
        names = [folded(column.name) for column in self.sheet.columns]
        if "name" not in self.places and (known := [name for name in _NAMES if name in names]):
            self.places["name"] = names.index(known[0])

    def _text(self, cells: list[str], role: str) -> str:
        return cells[self.places[role]] if self.places.get(role, math.inf) < len(cells) else ""

    def _column(self, role: str) -> Column:
        return self.sheet.columns[self.places[role]]

    def _obstacle(self, quantity: str) -> str | None:
        """Why a quantity's columns cannot be fitted."""
        error = f"{quantity}_err"
        in_cells = (re.search("±|[+]/?-|[<>≤≥≲≳]", self._text(cells, quantity)) for _, cells in self.sheet.rows)
        if quantity not in self.places or not ({error, f"{quantity}_limit"} & self.places.keys() or any(in_cells)):
            return f"{quantity} and {error} must both be columns, unless the cells read like 16.4 ± 1.0"
        target = QUANTITIES[quantity][0]
        for role in (role for role in (quantity, error) if role in self.places and self._column(role).unit):
            unit = parse_unit(self._column(role).unit)
            relative = unit == u.percent and role == error and quantity in ("i", "tb_omega", "fwhm")
            if not relative and (unit is None or not unit.is_equivalent(target)):
                column = self._column(role)
                return f"{column.heading} is in {column.unit}, and should be in {target or '% or no unit'}"
        return None

    def _is_fitted(self, quantity: str) -> bool:
        if not {quantity, f"{quantity}_err"} & self.places.keys():
            return False
        source = self.sheet.source
        if quantity == "i" and "i" in self.places and "i" not in self.chosen:
            unit = parse_unit(self._column("i").unit) if self._column("i").unit else u.one
            if re.search("Jy|beam", self._column("i").unit, re.IGNORECASE) or unit == u.K:
                _warn(f"{source}: I is a flux, so it is carried along and not fitted; a column tb_omega would be.")
                return False
            if self._column("i").name == "I" and not self._column("i").unit:
                _warn(
                    f"{source}: the column I is read as intensity over I_sat. If it is a flux, mark it I (Jy), and "
                    "give the brightness as tb_omega, in K sr."
                )
        if (obstacle := self._obstacle(quantity)) and (quantity not in _OPTIONAL or quantity in self.chosen):
            raise BadInput(f"{source}: {obstacle}.")
        if obstacle:
            _warn(f"{source}: {quantity} is carried along and not fitted: {obstacle}.")
        return not obstacle

    def _unit(self, role: str, cell: Cell) -> u.UnitBase | None:
        written = cell.mark or self._column(role).unit
        return parse_unit(written) if written else None

    def _measurement(self, number: int, cells: list[str], quantity: str) -> Measurement | None:
        role, target = f"{quantity}_err", u.Unit(QUANTITIES[quantity][0])
        if (cell := self.numbers.read(self._text(cells, quantity), quantity)) is None:
            return None
        spread = self.numbers.read(self._text(cells, role), role) if cell.error is None else None
        unit = self._unit(quantity, cell)
        if unit is not None and not unit.is_equivalent(target):
            raise ValueError(f"{quantity} cannot be in {unit}")
        scale = 1.0 if unit is None else float(unit.to(target))
        value, side = cell.value * scale, cell.side or limit_side(self._text(cells, f"{quantity}_limit"))
        if _is_nines(cell) and (_is_nines(spread) or self._is_impossible(quantity, value)):
            self.sentinels.append(f"{quantity} = {cell.digits} in {self.sheet.counts} {number}")
            return None
        error = (cell.error or 0) * scale
        if spread is not None:
            error = self._error(quantity, spread, unit, value)
        if error <= 0 and not (side and value):
            raise ValueError(f"{quantity} needs a positive {role}")
        if abs(value) > _FRACTIONS.get(quantity, math.inf) and (value > 0 or quantity != "m_l"):
            raise ValueError(f"{quantity} = {value:g} is more than full polarization; mark percentages with %")
        if quantity == "fwhm" and unit is None and value > _WIDEST_KMS:
            raise ValueError(
                f"fwhm = {value:g} is no maser's width in km/s. If it is in s⁻¹, as gridmaser's own is, give it in "
                "km/s, or fit an exported table's with --column fwhm=fwhm_kms"
            )
        if side and quantity == "evpa":
            raise ValueError("evpa cannot be a limit")
        self.has_percentages |= unit == u.percent
        if unit is None and quantity in _FRACTIONS:
            self.unmarked.setdefault(quantity, []).append(Measurement(value, error))
        return Measurement(value, error if error > 0 else _LIMIT_WIDTH * abs(value), side)

    def _error(self, quantity: str, spread: Cell, value_unit: u.UnitBase | None, value: float) -> float:
        unit, target = self._unit(f"{quantity}_err", spread), u.Unit(QUANTITIES[quantity][0])
        if unit == u.percent != value_unit and quantity in ("i", "tb_omega", "fwhm"):
            return spread.value / 100 * abs(value)
        stated = [one for one in (unit, value_unit) if one is not None]
        if any(not one.is_equivalent(target) or (len(stated) == 1 and one != target) for one in stated):
            raise ValueError(f"{quantity} and {quantity}_err should be marked with the same unit")
        return spread.value * (1.0 if unit is None else float(unit.to(target)))

    @staticmethod
    def _is_impossible(quantity: str, value: float) -> bool:
        if quantity == "evpa":
            return abs(value) > 360
        negative = value < (-0.05 if quantity in _FRACTIONS else 0) and quantity in ("m_l", "i", "tb_omega", "fwhm")
        return negative or abs(value) > _FRACTIONS.get(quantity, math.inf) or (quantity == "p_c" and value < -0.9)

    def feature(self, row: int, number: int, cells: list[str]) -> Feature:
        columns = self.sheet.columns
        if any(cells[len(columns) :]):
            raise ValueError("it has more cells than the header; put decimal commas and names with commas in quotes")
        name = self._text(cells, "name") if "name" in self.places else str(row)
        if UNREADABLE in name:
            raise ValueError("the name is not UTF-8; give the table's code page, such as --encoding cp1252")
        if not name or "\n" in name:
            raise ValueError("the name is empty, or a quote in it is left open")
        found = {quantity: self._measurement(number, cells, quantity) for quantity in self.quantities}
        carried = {
            column.heading if column.unit in column.heading else f"{column.heading} ({column.unit})": cell
            for n, (column, cell) in enumerate(zip(columns, cells, strict=False))
            if n not in self.places.values() and column.heading
        }
        return Feature(name, number, {quantity: value for quantity, value in found.items() if value}, carried)

    def warn(self) -> None:
        source = self.sheet.source
        if self.sentinels:
            listed = ", ".join(self.sentinels[:_MOST_SHOWN])
            _warn(f"{source}: {counted(len(self.sentinels), 'value')} of nines taken as missing: {listed}.")
        for quantity, found in self.unmarked.items():
            large = quantity != "m_l" and max(abs(one.value) for one in found) >= 0.5
            if self.has_percentages or large or max(one.error for one in found) >= 0.1:
                _warn(
                    f"{source}: {quantity} has no unit, so {found[0].value:g} is read as {100 * found[0].value:g}%. "
                    f"If the % mark is missing, head the columns {quantity} (%); if not, {quantity} (fraction)."
                )


def read_observations(
    table: Observed, encoding: str | None = None, columns: Mapping[str, str] | None = None
) -> list[Feature]:
    """`columns` maps quantities, their `_err` and `_limit`, or `name` to the table's own headings."""
    spellings = {"name": ()} | {quantity: (quantity, *others) for quantity, (_, *others) in QUANTITIES.items()}
    headings = Headings(spellings, columns or {})

    def header_score(found: list[Column]) -> int:
        roles = set(headings.roles(found))
        if not roles & QUANTITIES.keys():
            return 0
        return 1 + (
            "name" in roles or any(folded(column.name) in _NAMES for column in found) or len(roles - {None}) > 1
        )

    wanted = f"any of {', '.join(QUANTITIES)}; name other headings with --column m_l=HEADING"
    sheet = read_sheet(table, encoding, header_score, wanted)
    names = {folded(column.name) for column in sheet.columns}
    if {"varpi", "status"} <= names:
        raise BadInput(
            f"{sheet.source} has a column varpi, so its i, m_l, m_c and tb_omega are one channel's, and a fit takes "
            "them as the peak's. Export without --sel varpi, or remove that column if this is the peak."
        )
    # An exported table has the width in s⁻¹ too, under the bare heading.
    if "fwhmkms" in names and "fwhm_err" not in headings.roles(sheet.columns):
        headings = Headings(spellings | {"fwhm": ("fwhm_kms",)}, columns or {})
    reader, features, problems = _Reader(sheet, headings), [], []
    if not reader.quantities:
        listed = ", ".join(column.heading for column in sheet.columns)
        raise BadInput(f"{sheet.source} has the columns {listed}, and the fit needs {wanted}.")
    for row, (number, cells) in enumerate(sheet.rows, 1):
        try:
            features.append(reader.feature(row, number, cells))
        except ValueError as error:
            problems.append(f"{sheet.place(number)}: {error}.")
    if problems or not features:
        more = [f"… and {len(problems) - _MOST_SHOWN} more."] * (len(problems) > _MOST_SHOWN)
        raise BadInput("\n".join(problems[:_MOST_SHOWN] + more) or f"{sheet.source} has no feature below its header.")
    reader.warn()
    return features


def feature_named(features: list[Feature], name: str) -> Feature:
    for feature in features:
        if feature.name == name:
            return feature
    advice = suggestion(name, [feature.name for feature in features[:1000]])
    raise BadInput(f"--plot takes NAME=FILE, and no feature is called {name!r}. {advice}")
