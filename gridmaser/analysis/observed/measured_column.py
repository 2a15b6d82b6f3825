"""One quantity of a table of features: its columns of values, errors and limit flags, read in the fit's unit."""

import functools
import math
import re
from collections.abc import Mapping
from dataclasses import replace

from astropy import units as u

from gridmaser.analysis.observed.cells import (
    NOT_UNICODE,
    Cell,
    Content,
    Numbers,
    Spread,
    flag_side,
    is_nines,
    is_number,
)
from gridmaser.analysis.observed.headings import ERROR_SUFFIXES, Headings
from gridmaser.analysis.observed.measurement import Measurement
from gridmaser.analysis.observed.quantities import Quantity
from gridmaser.analysis.observed.sheet import Row, Sheet
from gridmaser.analysis.observed.suspect_values import SuspectValues, is_impossible
from gridmaser.analysis.observed.typography import plain
from gridmaser.analysis.observed.units import Scale, scale_of
from gridmaser.files import UNREADABLE

# How sharply a limit with no error of its own cuts off, as a share of its value.
_LIMIT_WIDTH = 0.02
# No quantity's logarithm, and no error of one, is further from 0.
_LARGEST_LOGARITHM = 50
_LARGEST_LOG_ERROR = 10
_CDS_LOG_BRIGHTNESS = "[K.sr]"
# A legacy code page makes ± unreadable.
_ERROR_SIGN = re.compile(rf"[±<>≤≥({UNREADABLE}]|\+.*-")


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
        self.suspect = SuspectValues(name)

    @functools.cached_property
    def _values_as_written(self) -> tuple[list[Content], Numbers]:
        """Each row's cell, and a reader that takes its decimal mark from this column alone."""
        contents = [row.cell(self.places.get("")) for row in self.sheet.rows]
        return contents, Numbers(contents)

    @functools.cached_property
    def has_errors(self) -> bool:
        """Or limits, which need none."""
        if self.given_error or self.places.keys() - {""}:
            return True
        # Such a row is refused with its own cause, and its errors may have moved to the next column.
        if any(row.cell(len(self.sheet.columns)) != "" for row in self.sheet.rows):
            return True
        contents, numbers = self._values_as_written
        for content in contents:
            try:
                cell = numbers.read(content, self.name)
            except ValueError:
                # It is refused later, with its line, if it was meant to hold an error.
                if is_number(content) or _ERROR_SIGN.search(plain(str(content))):
                    return True
                continue
            if cell and (cell.spread or cell.side):
                return True
        return False

    def _first_bad_cell(self) -> str:
        """To begin a message with, since that cell may have been meant to hold an error. Empty if there is none."""
        contents, numbers = self._values_as_written
        for row, content in zip(self.sheet.rows, contents, strict=True):
            try:
                numbers.read(content, self.name)
            except ValueError as fault:
                return f"in {self.sheet.counts} {row.number}, {fault}; "
        return ""

    def obstacle(self) -> str | None:
        """Why these columns cannot be fitted."""
        name = self.name
        if "" not in self.places or not self.has_errors:
            return self._first_bad_cell() + (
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
        if UNREADABLE in column.unit:
            raise ValueError(f"the unit of {column.name} {NOT_UNICODE}")
        try:
            scale = scale_of(column.units)
        except ValueError as fault:
            raise ValueError(f"{column.heading} is in {column.unit}, and should be in {wanted} ({fault})") from None
        is_relative = suffix != "" and scale.unit == u.percent and self.quantity.is_size
        if scale.unit is not None and not is_relative and _size(scale.unit, self.quantity.unit) is None:
            raise ValueError(f"{column.heading} is in {column.unit}, and should be in {wanted}")
        if _CDS_LOG_BRIGHTNESS in column.units and self._has_only_small_values():
            scale = replace(scale, base=10.0)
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

    def _has_only_small_values(self) -> bool:
        """Too small for a brightness, so that brackets copied from a CDS table still mean a logarithm."""
        contents, numbers = self._values_as_written
        for content in filter(is_number, contents):
            cell = numbers.read(content, self.name)
            if cell and cell.value > _LARGEST_LOGARITHM and not is_nines(cell.digits):
                return False
        return True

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
            if mark == "%" and abs(cell.value) < 1 <= cell.spread.above and not scale.is_stated:
                raise ValueError(
                    f"{self.name} = {cell.digits} may be a fraction or in per cent; write % after it too, or neither"
                )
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
        if not found:
            return None
        if list(found) == ["_err"]:
            return found["_err"], self.scales["_err"]
        above = found.get("_err_above", found.get("_err"))
        below = found.get("_err_below", found.get("_err"))
        # CDS leaves the upper error out where it equals the lower one.
        if above is None and "_err_above" in self.columns and self.columns["_err_above"].name.startswith("E_"):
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
            if self.columns["_limit"].unit not in ("", self.columns[""].unit):
                raise ValueError(f"{self.name} and {self.name}_limit should be marked with the same unit")
        if cell is None:
            return None
        side = cell.side or flag_side(flag)
        scale = self._value_scale(cell)

        error = self._error_in_cell(cell, scale) or self._own_error(row, numbers)
        if self._is_placeholder(cell, scale, error):
            self.suspect.nines.append(f"{self.name} = {cell.digits} in {where}")
            return None
        if error and error[0].above == error[0].below == 0:
            error = None
        if cell.value == 0 and error is None and not side:
            # With no error of the table's own, only a size is sure not to be 0.
            if self.given_error is None or self.quantity.is_size or self.places.keys() & set(ERROR_SUFFIXES):
                self.suspect.zeros.append(f"{self.name} in {where}")
                return None
            self.suspect.remarks["is 0, which is taken as measured; leave the cell empty if it was not"].append(where)

        self.suspect.check_power(cell.value, scale.factor, where)
        value = self._value(cell, scale)
        if error:
            found = self._with_error(value, side, scale, *error)
        elif side and value:
            found = Measurement(value, _LIMIT_WIDTH * abs(value), side)
        elif self.given_error:
            found = self._with_given_error(value, scale, self.given_error)
        else:
            raise ValueError(f"{self.name} needs a positive {self.name}_err, or --error {self.name}=VALUE")
        self.suspect.check(found, scale, where)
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
            self.suspect.has_percentages = True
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
        """Nines stand for no data if the error is nines too and as large, or if the quantity cannot have that value."""
        if not is_nines(cell.digits):
            return False
        if error and is_nines(f"{error[0].above:g}") and error[0].above >= abs(cell.value):
            return True
        if scale.base:
            return cell.value < -9 or cell.value > _LARGEST_LOGARITHM
        return is_impossible(self.name, cell.value * self._factor(scale))
