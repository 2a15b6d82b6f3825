"""One quantity of a table of features: its columns of values, errors and limit flags, read in the fit's unit."""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from astropy import units as u

from gridmaser.analysis.observed.cells import Cell, Numbers, Spread, flag_side, is_nines, is_number
from gridmaser.analysis.observed.headings import ERROR_SUFFIXES, Headings
from gridmaser.analysis.observed.measurement import Measurement
from gridmaser.analysis.observed.quantities import Quantity
from gridmaser.analysis.observed.sheet import Row, Sheet, listed, warn
from gridmaser.analysis.observed.units import Scale, scale_of
from gridmaser.errors import counted

# How sharply a limit with no error of its own cuts off, as a share of its value.
_LIMIT_WIDTH = 0.02
_WIDEST_KMS = 100
_LARGEST_EVPA = 720
# No quantity's logarithm, and no error of one, is further from 0.
_LARGEST_LOGARITHM = 50
_LARGEST_LOG_ERROR = 10
# A T_b ΔΩ outside this range, in K sr, or known better than this, has probably lost or gained a power of ten.
_LIKELY_BRIGHTNESS = (100, 1e16)
_LEAST_BRIGHTNESS_ERROR = 1e-4


@functools.lru_cache(maxsize=1000)
def _size(unit: u.UnitBase, target: str) -> float | None:
    """How many of the target make the unit; None if it measures something else."""
    if not unit.is_equivalent(target):
        return None
    return float(unit.to(target))


class MeasuredColumn:
    """Reads a row's cells for one quantity, and remembers what the user should be told.

    `places` gives the columns by role, and `given_error` is the user's error for rows that have none.
    """

    def __init__(
        self,
        name: str,
        quantity: Quantity,
        sheet: Sheet,
        headings: Headings,
        places: Mapping[str, int],
        given_error: Spread | None,
    ) -> None:
        self.name = name
        self.quantity = quantity
        self.sheet = sheet
        self.given_error = given_error
        # From here on a role goes by its suffix, and the values themselves by "".
        self.places = {
            suffix: places[name + suffix] for suffix in ("", *ERROR_SUFFIXES, "_limit") if name + suffix in places
        }
        self.columns = {
            suffix: headings.column(name + suffix, sheet.columns, place) for suffix, place in self.places.items()
        }
        self.nines: list[str] = []
        self.zeros: list[str] = []
        self.doubts: dict[str, list[str]] = defaultdict(list)
        self.unmarked: list[Measurement] = []
        self.has_percentages = False

    @functools.cached_property
    def has_errors(self) -> bool:
        """Or limits, which need none."""
        if self.given_error or self.places.keys() - {""}:
            return True
        contents = [row.cell(self.places.get("")) for row in self.sheet.rows]
        numbers = Numbers(contents)
        for content in contents:
            try:
                cell = numbers.read(content, self.name)
            except ValueError:
                # It is refused later, with its line, if it was meant to hold an error.
                if is_number(content) or any(sign in str(content) for sign in ("±", "+/-", "<", ">", "(")):
                    return True
                continue
            if cell and (cell.spread or cell.side):
                return True
        return False

    def obstacle(self) -> str | None:
        """Why these columns cannot be fitted."""
        name = self.name
        if "" not in self.places or not self.has_errors:
            return (
                f"{name} and {name}_err must both be columns, unless the cells read like 16.4 ± 1.0; name the errors' "
                f"column with --column {name}_err=HEADING, or give one error for all rows with --error {name}=VALUE"
            )
        if "_err" not in self.places and ("_err_above" in self.places) != ("_err_below" in self.places):
            return f"{name}_err_above and {name}_err_below must both be columns"
        try:
            _ = self.scales
        except ValueError as fault:
            return str(fault)
        return None

    @functools.cached_property
    def scales(self) -> dict[str, Scale]:
        """Of the values and of the errors. Raises ValueError."""
        return {suffix: self._scale(suffix) for suffix in self.columns if suffix != "_limit"}

    def _scale(self, suffix: str) -> Scale:
        column = self.columns[suffix]
        wanted = self.quantity.unit or "% or no unit"
        try:
            scale = scale_of(column.units)
        except ValueError as fault:
            raise ValueError(f"{column.heading} is in {column.unit}, and should be in {wanted} ({fault})") from None
        is_relative = suffix != "" and scale.unit == u.percent and self.quantity.is_size
        if scale.unit is not None and not is_relative and _size(scale.unit, self.quantity.unit) is None:
            raise ValueError(f"{column.heading} is in {column.unit}, and should be in {wanted}")
        if scale.base and self.quantity.is_signed:
            raise ValueError(f"{column.heading} is a logarithm, and {self.name} has a sign")
        if scale.multiplier == 1:
            return scale
        # Only one of the two meanings of ×10ⁿ gives a fraction below 1, or a brightness above it.
        large = max(scale.multiplier, 1 / scale.multiplier)
        if self.name == "tb_omega":
            return replace(scale, factor=large, multiplier=1)
        if self.quantity.is_fraction and scale.unit is None:
            return replace(scale, factor=1 / large, multiplier=1)
        raise ValueError(
            f"{column.heading} may have been multiplied or divided by its power of ten; write that as part of the "
            f"unit, such as (10^-3 {self.quantity.unit or '%'})"
        )

    def _factor(self, scale: Scale) -> float:
        """From a scale to the fit's unit."""
        if scale.unit is None:
            return scale.factor
        size = _size(scale.unit, self.quantity.unit)
        if size is None:
            raise ValueError(f"{self.name} cannot be in {scale.unit}")
        return scale.factor * size

    def _is_relative(self, mark: str) -> bool:
        return mark == "dex" or (mark == "%" and self.quantity.is_size)

    def _value_scale(self, cell: Cell) -> Scale:
        """A unit in the cell replaces the column's. After 16.4 ± 1.0, it is that of both numbers."""
        scale = self.scales[""]
        mark = cell.mark
        if not mark and cell.spread and not self._is_relative(cell.spread.mark):
            mark = cell.spread.mark
        if mark == "dex":
            scale = replace(scale, base=10.0)
        elif mark:
            if scale.factor != 1:
                raise ValueError(f"{self.name} has a unit in its cell, and a power of ten in its heading")
            scale = replace(scale, unit=scale_of([mark]).unit)
        if cell.is_exponent:
            if scale.base:
                raise ValueError(f"{self.name} is a power of ten, in a column of logarithms")
            scale = replace(scale, base=10.0)
        if scale.base and self.quantity.is_signed:
            raise ValueError(f"{self.name} has a sign, and cannot be a logarithm")
        return scale

    def _own_error(self, row: Row, numbers: Numbers) -> tuple[Spread, Scale] | None:
        """From the columns of errors."""
        found = {}
        for suffix in ERROR_SUFFIXES:
            spread = numbers.read_error(row.cell(self.places.get(suffix)), self.name + suffix)
            if spread:
                found[suffix] = spread
        if found.keys() <= {"_err"}:
            return next(((spread, self.scales["_err"]) for spread in found.values()), None)
        above = found.get("_err_above")
        below = found.get("_err_below", found.get("_err"))
        if above is None and below is not None and "_err_above" in self.places:
            # CDS leaves the upper error out where it equals the lower one.
            is_cds = self.columns["_err_above"].name.startswith("E_")
            above = found.get("_err")
            if is_cds:
                above = below
        if above is None or below is None:
            raise ValueError(f"{self.name} has an error on one side only")
        scales = {scale for suffix, scale in self.scales.items() if suffix}
        if len(scales) > 1 or above.mark != below.mark:
            raise ValueError(f"the errors of {self.name} should be marked with the same unit")
        return Spread(above.above, abs(below.below), above.mark), scales.pop()

    def read(self, row: Row, numbers: Numbers) -> Measurement | None:
        """None if the row has no measurement of it. Raises ValueError."""
        where = f"{self.sheet.counts} {row.number}"
        cell = numbers.read(row.cell(self.places[""]), self.name)
        flag = row.cell(self.places.get("_limit"))
        if cell is None and is_number(flag) and flag not in (0, "0"):
            # The limit itself stands in the column of flags.
            cell = numbers.read(flag, f"{self.name}_limit")
            if cell and not cell.side:
                raise ValueError(f"{self.name}_limit = {flag} does not say which side; write < or > before it")
        if cell is None:
            return None
        side = cell.side or flag_side(flag)
        scale = self._value_scale(cell)

        error = self._error_in_cell(cell, scale) or self._own_error(row, numbers)
        if self._is_placeholder(cell, scale, error):
            self.nines.append(f"{self.name} = {cell.digits} in {where}")
            return None
        if error and error[0].above == error[0].below == 0:
            error = None
        if cell.value == 0 and error is None and not side:
            # With no error of the table's own, only a size is sure not to be 0.
            if self.given_error is None or self.quantity.is_size or self.places.keys() & set(ERROR_SUFFIXES):
                self.zeros.append(f"{self.name} in {where}")
                return None
            self.doubts["is 0, which is taken as measured; leave the cell empty if it was not"].append(where)

        value = self._value(cell, scale)
        if error:
            found = self._with_error(value, side, scale, *error)
        elif side and value:
            found = Measurement(value, _LIMIT_WIDTH * abs(value), side)
        elif self.given_error:
            found = self._with_given_error(value, scale, self.given_error)
        else:
            raise ValueError(f"{self.name} needs a positive {self.name}_err, or --error {self.name}=VALUE")
        self._check(found, scale, where)
        return found

    def _error_in_cell(self, cell: Cell, scale: Scale) -> tuple[Spread, Scale] | None:
        if cell.spread is None:
            return None
        if cell.spread.mark and (cell.mark or self._is_relative(cell.spread.mark)):
            return cell.spread, Scale()
        return cell.spread._replace(mark=""), scale

    def _value(self, cell: Cell, scale: Scale) -> float:
        if scale.base is None:
            return cell.value * self._factor(scale)
        if abs(cell.value) > _LARGEST_LOGARITHM:
            raise ValueError(f"{self.name} = {cell.digits} is too large for the logarithm that its column should hold")
        return float(scale.base**cell.value * self._factor(scale))

    def _with_given_error(self, value: float, scale: Scale, spread: Spread) -> Measurement:
        is_plain = scale.base is None and self._factor(scale) == 1
        if not spread.mark and not is_plain:
            raise ValueError(
                f"--error {self.name} needs its unit, such as 0.5%, 2deg, 50m/s or 0.1dex, since the table has its own"
            )
        if spread.mark == "%" and self.quantity.is_fraction and not scale.is_stated:
            # If the table is in per cent too, it has not said so.
            self.has_percentages = True
            scale = Scale(unit=u.one)
        return self._with_error(value, 0, scale, spread, Scale(unit=scale_of([self.quantity.unit]).unit))

    def _with_error(self, value: float, side: int, scale: Scale, spread: Spread, error_scale: Scale) -> Measurement:
        """`scale` is the value's, and `error_scale` that of the error's column."""
        if min(spread.above, spread.below) <= 0:
            if side and value:
                return Measurement(value, _LIMIT_WIDTH * abs(value), side)
            raise ValueError(f"{self.name} needs a positive {self.name}_err")
        if spread.mark:
            error_scale = scale_of([spread.mark])

        if error_scale.unit == u.percent and self.quantity.is_size and scale.unit != u.percent:
            factor = error_scale.factor * abs(value) / 100
        elif error_scale.base or (scale.base and not error_scale.is_stated):
            return self._with_log_error(value, side, spread, error_scale.base or scale.base or 10)
        else:
            factor = self._factor(error_scale)
            # An unmarked number beside a marked one could be in either unit.
            is_one_marked = scale.is_stated != error_scale.is_stated
            if (is_one_marked and factor != self._factor(scale)) or (scale.base and not spread.mark):
                raise ValueError(f"{self.name} and {self.name}_err should be marked with the same unit")
        if factor == 0:
            raise ValueError(f"{self.name} is 0, so its error cannot be relative")
        return Measurement.between(value, spread.above * factor, spread.below * factor, side)

    def _with_log_error(self, value: float, side: int, spread: Spread, base: float) -> Measurement:
        if value <= 0 or max(spread.above, spread.below) > _LARGEST_LOG_ERROR:
            raise ValueError(f"{self.name} = {value:g} cannot have a logarithmic error of {spread.above:g}")
        return Measurement.from_ratios(value, spread.above * math.log(base), spread.below * math.log(base), side)

    def _is_placeholder(self, cell: Cell, scale: Scale, error: tuple[Spread, Scale] | None) -> bool:
        """Nines stand for no data if the error is nines too, or if the quantity cannot have that value."""
        if not is_nines(cell.digits):
            return False
        if error and is_nines(f"{error[0].above:g}"):
            return True
        if scale.base:
            return cell.value < -9 or cell.value > _LARGEST_LOGARITHM
        value = cell.value * self._factor(scale)
        if self.name == "evpa":
            return abs(value) > 360
        if self.quantity.unit == "km/s" and abs(value) > 0.9 * _WIDEST_KMS:
            return True
        # Noise can make a debiased m_l a little negative, and some authors give p_c a sign.
        least = {"m_l": -0.05, "p_c": -0.9}.get(self.name, -self.quantity.largest)
        if self.quantity.is_size:
            least = 0
        return not least <= value <= self.quantity.largest

    def _check(self, found: Measurement, scale: Scale, where: str) -> None:
        name = self.name
        value = found.value
        if abs(value) > self.quantity.largest and (value > 0 or name != "m_l"):
            raise ValueError(f"{name} = {value:g} is more than full polarization; mark percentages with %")
        if name == "fwhm" and scale.unit is None and value > _WIDEST_KMS:
            raise ValueError(
                f"fwhm = {value:g} is no maser's width in km/s. If it is in s⁻¹, as gridmaser's own is, give it in "
                "km/s, or fit an exported table's with --column fwhm=fwhm_kms"
            )
        if name == "splitting" and scale.unit is None and abs(value) > _WIDEST_KMS:
            raise ValueError(f"splitting = {value:g} is no maser's in km/s; if it is in m/s, head it splitting (m/s)")
        if name == "evpa" and found.side:
            raise ValueError("evpa cannot be a limit")
        if name == "evpa" and abs(value) > _LARGEST_EVPA:
            raise ValueError(f"evpa = {value:g}° is no position angle")
        if name == "tb_omega" and not _LIKELY_BRIGHTNESS[0] < value < _LIKELY_BRIGHTNESS[1]:
            doubt = (
                "is no likely brightness in K sr; if it is a logarithm or has a power of ten, head it log tb_omega "
                "or tb_omega (10^8 K sr)"
            )
            self.doubts[doubt].append(f"{value:.4g} in {where}")
        elif name == "tb_omega" and found.error < _LEAST_BRIGHTNESS_ERROR * value:
            self.doubts["has a tiny error; if that is in dex or in per cent, mark it so"].append(where)
        self.has_percentages |= scale.unit == u.percent
        if self.quantity.is_fraction and not scale.is_stated:
            self.unmarked.append(found)


def warn_of_doubts(columns: list[MeasuredColumn]) -> None:
    """Once all the rows of a table are read."""
    if not columns:
        return
    source = columns[0].sheet.name
    nines = [place for column in columns for place in column.nines]
    if nines:
        warn(f"{source}: {counted(len(nines), 'value')} of nines taken as missing: {listed(nines)}.")
    zeros = [place for column in columns for place in column.zeros]
    if zeros:
        warn(f"{source}: a zero without an error is taken as not measured: {listed(zeros)}.")
    has_percentages = any(column.has_percentages for column in columns)
    for column in columns:
        for doubt, places in column.doubts.items():
            warn(f"{source}: {column.name} {doubt} ({listed(places)}).")
        if not column.unmarked:
            continue
        name = column.name
        first = column.unmarked[0].value
        is_large = name != "m_l" and max(abs(found.value) for found in column.unmarked) >= 0.5
        is_vague = max(found.error for found in column.unmarked) >= 0.1
        if has_percentages or is_large or is_vague:
            warn(
                f"{source}: {name} has no unit, so {first:g} is read as {100 * first:g}%. "
                f"If the % mark is missing, head the columns {name} (%); if not, {name} (fraction)."
            )
