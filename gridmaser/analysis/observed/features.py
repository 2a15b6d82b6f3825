"""Observed features: a row of measurements each, in the fit's units."""

import contextlib
import re
from collections.abc import Mapping
from typing import TypeAlias

from astropy import units as u

from gridmaser.analysis.observed.cells import NOT_UNICODE, Numbers, Spread, is_empty, is_error
from gridmaser.analysis.observed.fluxes import FLUX_SPELLINGS, FLUXES, FluxColumns
from gridmaser.analysis.observed.formats import Observed, read_sheets
from gridmaser.analysis.observed.headings import Headings, quantity_of
from gridmaser.analysis.observed.measured_column import MeasuredColumn
from gridmaser.analysis.observed.measurement import Feature, Measurement
from gridmaser.analysis.observed.quantities import QUANTITIES
from gridmaser.analysis.observed.sheet import MOST_SHOWN, Row, Sheet, listed
from gridmaser.analysis.observed.statements import StatedLines, sign_of_u, warn_of_unread_words
from gridmaser.analysis.observed.suspect_values import warn_of_suspect_values
from gridmaser.analysis.observed.typography import folded
from gridmaser.errors import BadInput, suggestion, warn
from gridmaser.files import UNREADABLE
from gridmaser.units import in_unit

__all__ = ["QUANTITIES", "Feature", "Measurement", "feature_named", "read_observations"]

GivenErrors: TypeAlias = Mapping[str, float | str | u.Quantity]

_NAMES = ("name", "feature", "id", "spot", "source", "no", "no.", "seq", "recno", "maser")
_WANTED = f"any of {', '.join(QUANTITIES)}; name other headings with --column m_l=HEADING"
_POLARIZATION = ("m_l", "evpa", "p_c", "signed_p_c", "m_c_ipeak", "m_c_vpeak")
_FLUX_UNIT = re.compile(r"Jy|beam|^m?K$", re.IGNORECASE)
_DITTO = re.compile(r"""|"|''|[〃”″]|\.{2,}|…|ditto""")
_NAME_FOOTNOTE = re.compile(r"\^\(?[a-z*†](?:,[a-z*†])*\)?$| \(ref\. [^()]*\)")
_MARKS_LIMITS = re.compile(
    r"(?:up(?:per)?|lo(?:wer)?|is)[ _-]?lim|(?:non|is)[ _-]?detect|(?:^|[ _-])(?:ul|lim|limit|detected|detection)$",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"(?:grand |sub-?|(?:un)?weighted )?(?:totals?|sum|means?|averages?|avg|median|std\.? ?dev|standard deviation)"
    r"(?: values?| \(.*\)| of .*)?[.:]?",
    re.IGNORECASE,
)


def _in_a_usual_unit(error: object, role: str) -> str:
    """An error as a cell would have it. A unit that cells do not take is converted to one that they do."""
    text = str(error).strip().replace(" / ", "/")
    if is_error(text):
        return text
    units = [QUANTITIES[role].unit or "%"] if role in QUANTITIES else ["Jy", "Jy/beam"]
    for unit in units:
        with contextlib.suppress(BadInput):
            return f"{in_unit(error, unit, role)} {unit}"
    return text


def _given_errors(errors: GivenErrors) -> dict[str, Spread]:
    """`--error` by role."""
    known = {name.lower(): name for name in (*QUANTITIES, *FLUX_SPELLINGS)} | {"m_c": "m_c_ipeak"}
    found = {}
    for name, error in errors.items():
        if name.lower() not in known:
            raise BadInput(f"--error {name}: there is no such quantity. {suggestion(name, known.values())}")
        text = str(error).strip()
        try:
            spread = Numbers([]).read_error(_in_a_usual_unit(error, known[name.lower()]), name)
        except ValueError:
            spread = None
        if spread is None or min(spread.above, spread.below) <= 0:
            raise BadInput(f"--error {name}={text} should be a positive number, such as 0.5%, 2deg or 0.1dex.")
        found[known[name.lower()]] = spread
    return found


def _headings(columns: Mapping[str, str | int], fwhm: tuple[str, ...] = ("fwhm",)) -> Headings:
    spellings = {name: (name, *quantity.other_headings) for name, quantity in QUANTITIES.items()}
    spellings |= FLUX_SPELLINGS | {"name": _NAMES, "i": ("i", "stokesI"), "fwhm": fwhm}
    return Headings(spellings, columns, telling=QUANTITIES)


def _check_name(name: str) -> None:
    if UNREADABLE in name:
        raise ValueError(f"the name {NOT_UNICODE}")
    if "\n" in name:
        raise ValueError("a quote in the name is left open")
    if not name:
        raise ValueError("the name is empty, and no row above has one")


class _TableReader:
    """Finds what one table measures. Raises BadInput if that is nothing, or cannot be fitted."""

    def __init__(self, sheet: Sheet, choices: Mapping[str, str | int], given_errors: Mapping[str, Spread]) -> None:
        if not sheet.rows:
            raise BadInput(f"{sheet.name} has no feature below its header.")
        self.sheet = sheet
        self.given_errors = given_errors
        self.sign_of_u = sign_of_u(sheet.name, sheet.comments)
        self.headings = self._suitable_headings(choices)
        self.name_place = self._name_place()
        self.fluxes = self._flux_columns()

        names = [name for name in QUANTITIES if name != "i" or not self.fluxes]
        places = self.headings.places(sheet.columns, sheet.name, names)
        candidates = [
            MeasuredColumn(name, QUANTITIES[name], sheet, self.headings, places, given_errors.get(name))
            for name in names
        ]
        self.columns = [column for column in candidates if self._is_fitted(column)]
        if not self.columns and not self.fluxes:
            headings = ", ".join(column.heading for column in sheet.columns)
            raise BadInput(f"{sheet.name} has the columns {headings}, and the fit needs {_WANTED}.")

        measured = {place for column in self.columns for place in column.places.values()}
        self.carried = self._labels(measured | {self.name_place})
        if self.fluxes:
            measured |= set(self.fluxes.places.values())
        self.lines = StatedLines(sheet, self.carried)
        self.numbers = Numbers(row.cell(place) for row in sheet.rows for place in measured)

    def _suitable_headings(self, choices: Mapping[str, str | int]) -> Headings:
        columns = self.sheet.columns
        names = {folded(column.name) for column in columns}
        if {"varpi", "status"} <= names:
            raise BadInput(
                f"{self.sheet.name} has a column varpi, so its i, m_l, m_c and tb_omega are one channel's, and a fit "
                "takes them as the peak's. Export without --sel varpi, or remove that column if this is the peak."
            )
        headings = _headings(choices)
        # An exported table has the width in s⁻¹ too, under the bare heading.
        if "fwhmkms" in names and "fwhm_err" not in headings.roles(columns):
            return _headings(choices, fwhm=("fwhm_kms",))
        return headings

    def _name_place(self) -> int | None:
        roles = self.headings.roles(self.sheet.columns)
        places = [place for place, role in enumerate(roles) if role == "name"]
        if len(places) > 1:
            places.sort(key=lambda place: _NAMES.index(folded(self.sheet.columns[place].name)))
        return next(iter(places), None)

    def _flux_columns(self) -> FluxColumns | None:
        """A table's own fractions come first, unless the user names the fluxes or their errors."""
        is_asked = any(quantity_of(role) in FLUX_SPELLINGS for role in (*self.headings.chosen, *self.given_errors))
        roles = set(self.headings.roles(self.sheet.columns))
        if not is_asked and roles & set(_POLARIZATION):
            return None
        fluxes = FluxColumns(self.sheet, self.headings, self.given_errors)
        has_others = bool(roles & QUANTITIES.keys() - {"i"})
        if fluxes.parameters and has_others and not is_asked and not fluxes.has_errors:
            warn(f"{self.sheet.name}: the Stokes fluxes are carried along and not fitted, since they have no rms.")
            return None
        if fluxes.parameters:
            return fluxes
        if any(quantity_of(role) in FLUX_SPELLINGS for role in self.headings.chosen):
            raise BadInput(f"{self.sheet.name}: Stokes fluxes need the columns I, and Q and U or V or all three.")
        return None

    def _is_fitted(self, column: MeasuredColumn) -> bool:
        name = column.name
        source = self.sheet.name
        if not column.places.keys() - {"_limit"}:
            return False
        is_asked = name in self.headings.chosen or name in self.given_errors
        if name == "i" and "" in column.columns and not is_asked and self._is_flux(column):
            return False
        obstacle = column.obstacle()
        if obstacle is None:
            return True
        # Whoever gives errors for some quantities wants those fitted.
        is_passed_over = bool(self.given_errors) and not column.has_errors
        if is_asked or not (column.quantity.is_optional or is_passed_over):
            raise BadInput(f"{source}: {obstacle}.")
        warn(f"{source}: {name} is carried along and not fitted: {obstacle}.")
        return False

    def _is_flux(self, column: MeasuredColumn) -> bool:
        """Whether the column i or I is an observer's flux, and no intensity over I_sat."""
        source = self.sheet.name
        heading = column.columns[""]
        if _FLUX_UNIT.search(heading.unit):
            warn(f"{source}: I is a flux, so it is carried along and not fitted; a column tb_omega would be.")
            return True
        if heading.name == "i" or heading.unit:
            return False
        if not column.has_errors:
            return True
        warn(
            f"{source}: the column I is read as intensity over I_sat. If it is a flux, mark it I (Jy), and "
            "give the brightness as tb_omega, in K sr."
        )
        return False

    def _labels(self, used: set[int | None]) -> dict[int, str]:
        """The headings of the columns that are carried along. A repeated one gets its column's number."""
        labels: dict[int, str] = {}
        for place, column in enumerate(self.sheet.columns):
            if place in used or not column.heading:
                continue
            label = column.label
            if label in labels.values():
                label += f" (column {place + 1})"
            labels[place] = label
        return labels

    @property
    def quantities(self) -> set[str]:
        """Those for which `--error` would be of use."""
        names = {column.name for column in self.columns}
        if self.fluxes:
            names.update(FLUXES)
        return names

    def _is_summary(self, row: Row) -> bool:
        """Total or Mean as the name, or as the first cell of a row without one."""
        label = row.cell(self.name_place)
        if is_empty(label):
            label = next((cell for cell in row.cells if not is_empty(cell)), "")
        return bool(_SUMMARY.fullmatch(str(label)))

    def _name(self, row: Row, name_above: str, number: int) -> str:
        if self.name_place is None:
            return str(number)
        name = _NAME_FOOTNOTE.sub("", str(row.cell(self.name_place)))
        if _DITTO.fullmatch(name):
            return name_above
        return name

    def _measured(self, row: Row) -> dict[str, Measurement]:
        measured = {}
        if self.fluxes:
            measured = self.fluxes.read(row, self.numbers)
        for column in self.columns:
            found = column.read(row, self.numbers)
            if found:
                measured[column.name] = found
        if "evpa" in measured and self.sign_of_u < 0:
            measured["evpa"] = measured["evpa"].negated()
        return measured

    def _carried(self, row: Row) -> dict[str, str]:
        carried = {label: str(row.cell(place)) for place, label in self.carried.items()}
        if row.section:
            carried.setdefault("section", row.section)
        if self.sheet.title and self.sheet.counts == "row":
            carried.setdefault("table", self.sheet.title)
        return carried

    def _warn_of_unread_limits(self) -> None:
        """Rows that a carried column marks as limits would be fitted as detections."""
        for place, label in self.carried.items():
            if _MARKS_LIMITS.search(self.sheet.columns[place].name):
                warn(
                    f"{self.sheet.name}: the column {label} is not read, so any limit that it marks is fitted as a "
                    "detection; write < or > before such values, or in a column such as m_l_limit."
                )

    def features(self, first_number: int) -> list[Feature]:
        """Rows without a name are numbered from `first_number`."""
        features: list[Feature] = []
        problems = []
        summaries = []
        name = ""
        for row in self.sheet.rows:
            if self._is_summary(row):
                summaries.append(f"{self.sheet.counts} {row.number}")
                continue
            if self.name_place is not None and all(cell == "" for cell in row.cells):
                continue
            name = self._name(row, name, first_number + len(features))
            try:
                self.sheet.check_length(row)
                _check_name(name)
                stated = self.lines.frequencies(row, name)
                features.append(Feature(name, row.number, self._measured(row), self._carried(row), stated))
            except ValueError as error:
                problems.append(f"{self.sheet.place(row)}: {error}.")
        if len(problems) > MOST_SHOWN:
            problems[MOST_SHOWN:] = [f"… and {len(problems) - MOST_SHOWN} more."]
        if problems:
            raise BadInput("\n".join(problems))

        self.sheet.warn_of_short_rows()
        self._warn_of_unread_limits()
        self.lines.warn()
        read = [column for own in self.columns for column in own.columns.values()]
        if self.fluxes:
            read += self.fluxes.columns.values()
        warn_of_unread_words(self.sheet.name, read)
        if summaries:
            warn(f"{self.sheet.name}: a total or a mean is no feature, and is not fitted: {listed(summaries)}.")
        warn_of_suspect_values(self.sheet.name, [column.suspect for column in self.columns])
        if self.fluxes:
            self.fluxes.warn()
        return features


def _readers(sheets: list[Sheet], choices: Mapping[str, str | int], given: Mapping[str, Spread]) -> list[_TableReader]:
    """One for each table that can be fitted. The others are named, unless there is nothing else."""
    headings = _headings(choices)
    everywhere_missing = set.intersection(*(set(headings.missing(sheet.columns)) for sheet in sheets))
    if everywhere_missing:
        nearest = min(sheets, key=lambda sheet: len(headings.missing(sheet.columns)))
        headings.require_chosen(nearest.columns, nearest.name)

    readers = []
    refusals = []
    for sheet in sheets:
        try:
            readers.append(_TableReader(sheet, choices, given))
        except BadInput as refusal:
            refusals.append(str(refusal))
            continue
        for role in headings.missing(sheet.columns):
            warn(f"{sheet.name} has no column {headings.chosen[role].heading}, so its rows have no {role}.")
    if not readers:
        raise BadInput("\n".join(refusals[:MOST_SHOWN]))
    for text in refusals:
        warn(f"{text} That table is not read.")
    for name in given:
        if not any(name in reader.quantities for reader in readers):
            raise BadInput(f"--error {name}: {sheets[0].source} has no such column to fit; name it with --column.")
    return readers


def read_observations(
    table: Observed,
    encoding: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    errors: GivenErrors | None = None,
) -> list[Feature]:
    """The features of every table in a file, a DataFrame or an astropy Table.

    Parameters
    ----------
    encoding
        The code page of a text file that is not Unicode.
    columns
        The table's own heading, or the column's number from 1, for a quantity, its `_err` or `_limit`, or `name`.
    errors
        An error for each quantity, such as "0.5%", for the rows that have none.
    """
    choices = columns or {}
    given = _given_errors(errors or {})
    sheets = read_sheets(table, encoding, _headings(choices, fwhm=("fwhm", "fwhm_kms")))
    if not sheets:
        raise BadInput(f"{table} has no header row with {_WANTED}.")
    features: list[Feature] = []
    for reader in _readers(sheets, choices, given):
        features += reader.features(first_number=len(features) + 1)
    if not features:
        raise BadInput(f"{sheets[0].source} has no feature below its header.")
    return features


def feature_named(features: list[Feature], name: str) -> Feature:
    for feature in features:
        if feature.name == name:
            return feature
    advice = suggestion(name, [feature.name for feature in features[:1000]])
    raise BadInput(f"--plot takes NAME=FILE, and no feature is called {name!r}. {advice}")
