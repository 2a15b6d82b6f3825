"""m_l, the EVPA and m_c of a feature, from its Stokes fluxes and their noise."""

import math
from collections.abc import Mapping

from gridmaser.analysis.observed.cells import Numbers, Spread, flag_side, is_nines
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.measurement import Measurement
from gridmaser.analysis.observed.sheet import Row, Sheet, listed, unit_text
from gridmaser.analysis.observed.typography import plain
from gridmaser.analysis.observed.units import flux_factor
from gridmaser.errors import warn

# Stokes I has the role of the quantity i.
FLUX_SPELLINGS = {name: (name, f"stokes{name}") for name in ("Q", "U", "V")} | {"rms": ("rms", "noise")}
FLUXES = ("i", *FLUX_SPELLINGS)
# Below this many σ of polarized flux, the EVPA's error is far from Gaussian.
_LEAST_SIGNAL_FOR_ANGLE = 3
_MOST_SIGMAS_ABOVE_FULL = 3


def _share(flux: float, flux_error: float, i: Measurement, name: str) -> Measurement:
    share = flux / i.value
    error = math.hypot(flux_error, share * i.error) / i.value
    if abs(share) > 1 + _MOST_SIGMAS_ABOVE_FULL * error:
        raise ValueError(f"its fluxes give {name} = {share:.3g}, more than full polarization; are they in one unit?")
    return Measurement(share, error)


def linear_polarization(i: Measurement, q: Measurement, u: Measurement) -> dict[str, Measurement]:
    """m_l = √(P² − σ²) / I with P² = Q² + U², and the EVPA = ½ atan2(U, Q) where P is detected.

    Noise along (Q, U) changes P. Noise across it turns the angle, and is the σ that biases P upward.
    """
    polarized = math.hypot(q.value, u.value)
    direction = math.atan2(u.value, q.value)
    along = math.hypot(q.error * math.cos(direction), u.error * math.sin(direction))
    across = math.hypot(q.error * math.sin(direction), u.error * math.cos(direction))
    debiased = math.sqrt(max(polarized**2 - across**2, 0))
    found = {"m_l": _share(debiased, along, i, "m_l")}
    if polarized >= _LEAST_SIGNAL_FOR_ANGLE * across:
        found["evpa"] = Measurement(math.degrees(direction / 2), math.degrees(across / debiased / 2))
    return found


def _parameters(sheet: Sheet, headings: Headings) -> list[str]:
    """The roles of the table's Stokes fluxes, I first. V is as often a velocity, and q beside I a fraction."""
    roles = headings.roles(sheet.columns)
    columns = {role: headings.column(role, sheet.columns, place) for place, role in enumerate(roles) if role}
    if "i" not in columns:
        return []
    intensity = columns["i"]
    names = []
    for name in ("Q", "U", "V"):
        if name not in columns:
            continue
        has_same_case = columns[name].name[-1].isupper() == intensity.name[-1].isupper() or "i" in headings.chosen
        has_flux_unit = flux_factor(columns[name].units, intensity.units) is not None
        if name in headings.chosen or (has_same_case and has_flux_unit):
            names.append(name)
    if "Q" in names and "U" in names:
        return ["i", *names]
    # Without Q and U, a bare V needs more to show that it is a flux.
    if "V" in names and (columns["V"].units or "V" in headings.chosen or len(columns["V"].name) > 1):
        return ["i", "V"]
    return []


class FluxColumns:
    """The columns I, and Q and U or V or all three. `given_errors` are the user's, for rows that have none."""

    def __init__(self, sheet: Sheet, headings: Headings, given_errors: Mapping[str, Spread]) -> None:
        self.sheet = sheet
        self.given_errors = given_errors
        self.faint: list[str] = []
        self.unmeasured: list[str] = []
        self.parameters = _parameters(sheet, headings)
        self.places: dict[str, int] = {}
        if self.parameters:
            self.places = headings.places(sheet.columns, sheet.name, [*self.parameters, "rms"])
        self.columns = {role: headings.column(role, sheet.columns, place) for role, place in self.places.items()}

    @property
    def has_errors(self) -> bool:
        if self.given_errors.keys() & FLUX_SPELLINGS.keys() or self.places.keys() - {"i_err", *self.parameters}:
            return True
        cells = [row.cell(self.places[name]) for row in self.sheet.rows for name in self.parameters[1:]]
        return any("±" in plain(str(cell)).replace("+/-", "±") for cell in cells)

    def _factor(self, role: str, mark: str, unmarked_as: str = "i") -> float:
        """To the unit of I. An error without a unit has that of its flux."""
        units = self.columns[unmarked_as].units
        if role in self.columns and self.columns[role].units:
            units = self.columns[role].units
        if mark:
            units = (mark,)
        factor = flux_factor(units, self.columns["i"].units)
        if factor is None:
            wanted = self.columns["i"].unit or "the unit of I"
            raise ValueError(f"{role} is in {unit_text(units)}, and should be in {wanted}")
        return factor

    def _error(self, name: str, row: Row, numbers: Numbers) -> float:
        """The parameter's own error comes first, then the rms, then the user's."""
        for role, unmarked_as in ((f"{name}_err", name), ("rms", "i")):
            spread = numbers.read_error(row.cell(self.places.get(role)), role)
            if spread:
                return (spread.above + spread.below) / 2 * self._factor(role, spread.mark, unmarked_as)
        given = self.given_errors.get(name) or self.given_errors.get("rms")
        if given:
            return (given.above + given.below) / 2 * self._factor("--error", given.mark)
        return 0

    def _flux(self, name: str, row: Row, numbers: Numbers) -> Measurement | None:
        shown = name.upper()
        cell = numbers.read(row.cell(self.places[name]), shown)
        if cell is None:
            return None
        if cell.is_exponent:
            raise ValueError(f"{shown} should be a plain flux")
        if cell.side or flag_side(row.cell(self.places.get(f"{name}_limit"))):
            self.unmeasured.append(f"a limit on {shown} in {self.sheet.counts} {row.number}")
            return None
        if cell.spread:
            factor = self._factor(name, cell.mark or cell.spread.mark)
            error = (cell.spread.above + cell.spread.below) / 2 * self._factor(name, cell.spread.mark or cell.mark)
        else:
            factor = self._factor(name, cell.mark)
            error = self._error(name, row, numbers)
        is_zero = cell.value == 0 and (error == 0 or name == "i")
        if is_zero or (is_nines(cell.digits) and cell.value <= -99):
            self.unmeasured.append(f"{shown} = {cell.digits} in {self.sheet.counts} {row.number}")
            return None
        # The error of I hardly matters beside those of Q, U and V.
        if error < 0 or (error == 0 and name != "i"):
            raise ValueError(f"{shown} needs a positive error: a column rms or {shown}_err, or --error rms=VALUE")
        return Measurement(cell.value * factor, error)

    def read(self, row: Row, numbers: Numbers) -> dict[str, Measurement]:
        """Raises ValueError."""
        fluxes = {name: self._flux(name, row, numbers) for name in self.parameters}
        i, q, u, v = (fluxes.get(name) for name in ("i", "Q", "U", "V"))
        where = f"{self.sheet.counts} {row.number}"
        if i is None:
            if q or u or v:
                self.unmeasured.append(f"I in {where}")
            return {}
        if i.value < 0:
            raise ValueError(f"I = {i.value:g} is negative")
        found = {}
        if q and u:
            found = linear_polarization(i, q, u)
            if "evpa" not in found:
                self.faint.append(where)
        elif q or u:
            self.unmeasured.append(f"one of Q and U in {where}")
        if v:
            found["m_c_ipeak"] = _share(v.value, v.error, i, "m_c")
        return found

    def warn(self) -> None:
        if self.faint:
            warn(
                f"{self.sheet.name}: Q and U are below {_LEAST_SIGNAL_FOR_ANGLE}σ, so they give no EVPA and a rough "
                f"m_l, in {listed(self.faint)}."
            )
        if self.unmeasured:
            warn(f"{self.sheet.name}: these fluxes are taken as not measured: {listed(self.unmeasured)}.")
