"""A spectrum in a table, with a channel in each row. What its header does not say, its comments may."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from astropy import units as u

from gridmaser.analysis.observed.cells import Numbers, is_nines
from gridmaser.analysis.observed.channels import (
    HANDS,
    PARAMETER_NAME,
    PARAMETERS,
    UNNAMED,
    Channels,
    Convention,
    Profile,
    as_radio_velocity,
    parameter_called,
)
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.sheet import GROUP, Column, Sheet, listed
from gridmaser.analysis.observed.statements import LEAST_FREQUENCY_HZ, StatedLines, sign_of_u, warn_of_unread_words
from gridmaser.analysis.observed.units import WrittenUnit, flux_factor, is_unit, scale_of
from gridmaser.errors import BadInput, warn

WANTED = "velocity or frequency, and I; name other headings with --column I=HEADING, or by number: --column I=2"
_FLUXES = (*PARAMETERS, *HANDS, UNNAMED)
_AXES = ("velocity", "frequency", "axis")
_SPELLINGS = {
    "velocity": ("velocity", "vel", "vlsr", "vrad", "radiovelocity", "vopt", "opticalvelocity"),
    "frequency": ("frequency", "freq", "nu"),
    "axis": ("x", "coord.value"),
    **{name: (name, f"stokes{name}") for name in PARAMETERS},
    "RCP": ("RCP", "RHCP", "RHC", "RR"),
    "LCP": ("LCP", "LHCP", "LHC", "LL"),
    UNNAMED: ("flux", "fluxdensity", "value", "y", "avg over area", "sum over area", "flux over area"),
    "rms": ("rms", "noise"),
}

_LABEL = re.compile(r"(?P<axis>[xy])[ _-]?(?:label|unit)s?\s*[:=]\s*(?P<text>.*)", re.IGNORECASE)
_STATED_PARAMETER = re.compile(
    rf"(?i:coordinate|stokes|pol(?:ari[sz]ation)?)[ _:=]+({PARAMETER_NAME})z?(?![^\W_]|[,/])"
)
_GROUP = re.compile(GROUP)
_CONVENTIONS: dict[Convention, re.Pattern[str]] = {
    "radio": re.compile(r"radio|v_?rad", re.IGNORECASE),
    "optical": re.compile(r"optical|v_?opt", re.IGNORECASE),
    "relativistic": re.compile(r"relativistic", re.IGNORECASE),
}
_ABOUT_VELOCITY = re.compile(r"\w+ (?:velocit|convention|definition)|(?:velocit\w+|convention)\W+\w+", re.IGNORECASE)
_NAMES_FREQUENCY = re.compile(r"freq", re.IGNORECASE)
_NAMES_NO_AXIS = re.compile(r"channel|\bchan\b|pixel", re.IGNORECASE)
# No maser line is resolved by channels this wide in km/s, so such a velocity is in m/s.
_WIDEST_CHANNEL_KMS = 10
# Between these two, either unit is possible.
_DOUBTFUL_CHANNEL_KMS = 2
# Catalogues write −999 and the like for a flagged channel.
_HIGHEST_BLANK = -999


def spectrum_headings(choices: Mapping[str, str | int]) -> Headings:
    return Headings(_SPELLINGS, choices, telling=_AXES)


def _label(sheet: Sheet, axis: str) -> str:
    """What a comment such as `xLabel: Radio velocity (km/s)` says."""
    labels = filter(None, map(_LABEL.match, sheet.comments))
    return " ".join(label["text"] for label in labels if label["axis"].lower() == axis)


def _units_in(label: str) -> tuple[WrittenUnit, ...]:
    """Brackets may also hold a frame, as [LSRK] does."""
    return tuple(filter(is_unit, _GROUP.findall(label) or [label]))[-1:]


def _stated_parameter(sheet: Sheet) -> str | None:
    found = {parameter_called(name) for text in sheet.comments for name in _STATED_PARAMETER.findall(text)}
    if len(found) == 1:
        return found.pop()
    return None


def _convention(description: str, comments: list[str]) -> Convention:
    """From the axis's own `description`, or else from a comment such as "optical velocities"."""
    remarks = " ".join(phrase for comment in comments for phrase in _ABOUT_VELOCITY.findall(comment))
    for text in (description, remarks):
        for convention, pattern in _CONVENTIONS.items():
            if pattern.search(text):
                return convention
    return "radio"


class _SpectrumTable:
    def __init__(self, sheet: Sheet, headings: Headings) -> None:
        self.sheet = sheet
        self.headings = headings
        self.places = self._named_places()
        self._add_unnamed_places()
        self.numbers = Numbers(row.cell(place) for row in sheet.rows for place in self.places.values())

    def _named_places(self) -> dict[str, int]:
        """A vague heading such as x or flux counts only where there is no better one."""
        roles = set(self.headings.roles(self.sheet.columns))
        axis = [role for role in _AXES if role in roles]
        axis.sort(key=lambda role: role not in self.headings.chosen)
        wanted = [*axis[:1], *PARAMETERS, "rms"]
        if not {"I", "V"} <= roles:
            wanted += HANDS
        if UNNAMED in self.headings.chosen or not roles & {"I", *HANDS}:
            wanted.append(UNNAMED)
        return self.headings.places(self.sheet.columns, self.sheet.name, wanted)

    def _add_unnamed_places(self) -> None:
        """The axis comes first. One column after it is a flux, and four without headings are I, Q, U and V."""
        sheet = self.sheet
        count = len(sheet.columns)
        refusal = BadInput(f"{sheet.name} has {count} columns, and needs {WANTED}.")
        if not self.places.keys() & set(_AXES):
            if 0 in self.places.values() or self._counts_channels():
                raise refusal
            self.places["axis"] = 0
        if self.places.keys() & set(_FLUXES):
            return
        free = [place for place in range(count) if place not in self.places.values()]
        if count == 2 and free:
            self.places[UNNAMED] = free[0]
        elif free == [1, 2, 3, 4] and sheet.columns[1].heading == "column 2":
            self.places |= dict(zip(PARAMETERS, free, strict=True))
            warn(f"{sheet.name} has no header, so its columns 2 to 5 are read as I, Q, U and V; --column names others.")
        else:
            raise refusal

    def _warn_of_unread_columns(self) -> None:
        """One of them may be a Stokes parameter under an unknown heading."""
        if self.places.keys() >= set(PARAMETERS):
            return
        unread = []
        for place, role in enumerate(self.headings.roles(self.sheet.columns)):
            heading = self.sheet.columns[place].heading
            if role is None and place not in self.places.values() and not _NAMES_NO_AXIS.search(heading):
                unread.append(heading)
        # Columns without headings were picked by their numbers.
        if unread and not unread[0].startswith("column "):
            warn(
                f"{self.sheet.name}: these columns are not read: {listed(unread)}. If one is Q, U or V, "
                "name it with --column V=HEADING."
            )

    def _counts_channels(self) -> bool:
        """Whether the first column is 1, 2, 3 and so on."""
        if _NAMES_NO_AXIS.search(self.sheet.columns[0].heading):
            return True
        first = [str(row.cell(0)).removesuffix(".0") for row in self.sheet.rows]
        return all(text.isdecimal() for text in first) and set(np.diff([int(text) for text in first])) == {1}

    def _column(self, role: str) -> Column:
        return self.headings.column(role, self.sheet.columns, self.places[role])

    def _values(self, role: str) -> tuple[np.ndarray, np.ndarray]:
        """By row, and any errors in the same cells."""
        values = np.full(len(self.sheet.rows), np.nan)
        errors = values.copy()
        blanks = []
        for n, row in enumerate(self.sheet.rows):
            try:
                self.sheet.check_length(row)
                cell = self.numbers.read(row.cell(self.places[role]), role)
                if cell and (cell.side or cell.mark or cell.is_exponent or (cell.spread and cell.spread.mark)):
                    raise ValueError(f"{role} should be a plain number")
            except ValueError as error:
                raise BadInput(f"{self.sheet.place(row)}: {error}.") from None
            if cell is None:
                continue
            if role not in _AXES and cell.value <= _HIGHEST_BLANK and is_nines(cell.digits):
                blanks.append(str(row.number))
                continue
            values[n] = cell.value
            if cell.spread:
                errors[n] = (cell.spread.above + cell.spread.below) / 2
        if blanks:
            warn(f"{self.sheet.name}: nines in {role} are taken as missing, in {self.sheet.counts} {listed(blanks)}.")
        return values, errors

    def axis(self) -> tuple[np.ndarray, bool]:
        """Radio velocities in km/s, or frequencies; and whether they are frequencies."""
        (role,) = self.places.keys() & set(_AXES)
        column = self._column(role)
        label = _label(self.sheet, "x")
        if not column.units:
            column = replace(column, units=_units_in(label))
        values = self._values(role)[0]
        description = f"{column.heading} {label}"
        if column.units:
            values, is_frequency = self._converted(values, column, role)
        elif role == "axis" and _NAMES_NO_AXIS.search(label):
            raise BadInput(f"{self.sheet.name} counts its channels; export it with their velocity or frequency.")
        else:
            is_large = bool((values > LEAST_FREQUENCY_HZ).any())
            is_frequency = role == "frequency" or (
                role == "axis" and (is_large or bool(_NAMES_FREQUENCY.search(description)))
            )
            if not is_frequency:
                values = self._guessed_velocities(values, role)
        if is_frequency:
            return values, True
        return as_radio_velocity(values, _convention(description, self.sheet.comments)), False

    def _converted(self, values: np.ndarray, column: Column, role: str) -> tuple[np.ndarray, bool]:
        targets = {"velocity": ["km/s"], "frequency": ["Hz"], "axis": ["km/s", "Hz"]}[role]
        refusal = BadInput(
            f"{self.sheet.name}: {column.name} is in {column.unit}, and should be in {' or '.join(targets)}."
        )
        try:
            scale = scale_of(column.units)
        except ValueError:
            raise refusal from None
        if scale.unit is None or scale.base or scale.multiplier != 1:
            raise refusal
        for target in targets:
            if scale.unit.is_equivalent(target):
                return values * scale.factor * u.Quantity(1, scale.unit).to_value(target), target == "Hz"
        raise refusal

    def _guessed_velocities(self, values: np.ndarray, role: str) -> np.ndarray:
        """In km/s, from a column without a unit."""
        steps = np.diff(np.unique(values[np.isfinite(values)]))
        if not steps.size:
            return values
        step = float(np.median(steps))
        unit = "km/s"
        if step > _WIDEST_CHANNEL_KMS:
            unit = "m/s"
            values = values / 1000
        if step > _DOUBTFUL_CHANNEL_KMS or role == "axis":
            number = self.places[role] + 1
            warn(
                f"{self.sheet.name}: column {number} has no unit, and by its step of {step:.4g} is read as velocity in "
                f"{unit}. To state it, give --column 'velocity={number} ({unit})' or 'frequency={number} (MHz)'."
            )
        return values

    def profile(self, role: str, units_of_i: tuple[WrittenUnit, ...]) -> Profile:
        """The errors in a parameter's cells come first, then its own column of them, then the rms."""
        units = self._column(role).units or _units_in(_label(self.sheet, "y"))
        flux, noise = self._values(role)
        for error_role, unmarked_as in ((f"{role}_err", units), ("rms", units_of_i)):
            if error_role not in self.places:
                continue
            column = self._column(error_role)
            factor = flux_factor(column.units or unmarked_as, units or units_of_i)
            if factor is None:
                raise BadInput(f"{self.sheet.name}: {column.heading} is in {column.unit}, which is not that of {role}.")
            noise = np.where(np.isnan(noise), self._values(error_role)[0] * factor, noise)
        return Profile(flux, noise, units)

    def check_noise(self, role: str, profile: Profile) -> None:
        impossible = np.isfinite(profile.flux) & (profile.noise <= 0)
        if impossible.any():
            place = self.sheet.place(self.sheet.rows[impossible.argmax()])
            raise BadInput(f"{place}: {role} needs a positive error; mend the column {role}_err, or give --noise.")

    def channels(self, noise_given: set[str]) -> Channels:
        self.sheet.warn_of_short_rows()
        axis, is_frequency = self.axis()
        self._warn_of_unread_columns()
        roles = [role for role in _FLUXES if role in self.places]
        units_of_i = self._column(roles[0]).units or _units_in(_label(self.sheet, "y"))
        profiles = {role: self.profile(role, units_of_i) for role in roles}
        for role, profile in profiles.items():
            is_replaced = role in noise_given or (role not in PARAMETERS and "I" in noise_given)
            if not is_replaced:
                self.check_noise(role, profile)

        has_flux = np.any([np.isfinite(profile.flux) for profile in profiles.values()], axis=0)
        lost = [str(self.sheet.rows[n].number) for n in np.flatnonzero(has_flux & np.isnan(axis))]
        if lost:
            warn(
                f"{self.sheet.name}: a flux with no place on the axis is not read: {self.sheet.counts} {listed(lost)}."
            )

        stated = _stated_parameter(self.sheet)
        if stated and UNNAMED in profiles and stated not in profiles:
            profiles[stated] = profiles.pop(UNNAMED)
        warn_of_unread_words(self.sheet.name, map(self._column, self.places))
        u_sign = sign_of_u(self.sheet.name, self.sheet.comments)
        return Channels(self.sheet.name, axis, is_frequency, profiles, self._rest_frequency(), u_sign)

    def _rest_frequency(self) -> float | None:
        """That which the comments or a column state. A column of the channels' own frequencies does not."""
        rows = self.sheet.rows
        constant = [place for place in range(len(self.sheet.columns)) if rows[0].cell(place) == rows[-1].cell(place)]
        lines = StatedLines(self.sheet, constant)
        stated = lines.frequencies(rows[0])
        lines.warn()
        return next(iter(stated), None)


def table_channels(sheet: Sheet, headings: Headings, noise_given: set[str]) -> Channels:
    """`noise_given` names the parameters whose errors the user replaces."""
    if not sheet.rows:
        raise BadInput(f"{sheet.name} has no channel below its header.")
    return _SpectrumTable(sheet, headings).channels(noise_given)


def holds_a_spectrum(sheet: Sheet, headings: Headings) -> bool:
    roles = set(headings.roles(sheet.columns))
    return bool(roles & set(_AXES) and roles & set(_FLUXES))
