"""Numbers that come with a unit: an astropy Quantity, or text such as "2 mG"."""

import contextlib
import re
import warnings
from collections.abc import Mapping

import numpy as np

from gridmaser.errors import BadInput

# The slash of "3/2" starts no unit, and nor does the e of "1e3".
_NUMBER_AND_UNIT = re.compile(
    r"\s*(?P<number>[+-]?(?>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?))\s*"
    r"(?P<unit>(?:[^\W\d_]|[°%]|(?:1 ?)?/ ?(?:[^\W\d]|\()).*?)\s*"
)
_SPELLINGS = {"°": "deg", "degrees": "deg", "radians": "rad", "gauss": "G", "I_sat": "1"}
_LONGEST_UNIT = 60


def _with_its_unit(value: object) -> tuple[object, object] | None:
    """The number or array, and the unit that it came with; None if it has none."""
    if isinstance(value, str):
        found = _NUMBER_AND_UNIT.fullmatch(value.replace("−", "-"))
        return (float(found["number"]), found["unit"]) if found else None
    if hasattr(value, "attrs"):
        # xarray may wrap a Quantity.
        value = getattr(value, "data", None)
    unit = getattr(value, "unit", getattr(value, "units", None))
    return None if unit is None else (np.asarray(value), unit)


def has_unit(value: object) -> bool:
    return _with_its_unit(value) is not None


def is_in_unit_of(value: object, unit: str) -> bool:
    """Whether a value comes with a unit of the same kind as this one."""
    found = _with_its_unit(value)
    if found:
        with contextlib.suppress(ValueError):
            _converted(*found, unit, is_angular=False)
            return True
    return False


def _converted(numbers: object, given: object, unit: str, is_angular: bool) -> object:
    """Raises ValueError, whose message completes a sentence about the value."""
    from astropy import units as u

    def parsed(written: object) -> "u.UnitBase":
        if isinstance(written, u.UnitBase | u.FunctionUnitBase):
            return written
        text = str(written)[:_LONGEST_UNIT]
        with warnings.catch_warnings(action="ignore"):
            return u.Unit(_SPELLINGS.get(text, text))

    wanted = "should have no unit" if unit in ("", "1") else f"should be in {unit}, or in a unit of that kind"
    try:
        source = parsed(given)
    except ValueError:
        raise ValueError(f"{wanted}, and {given} is no unit that astropy knows") from None
    quantity = np.asarray(numbers, float) * source
    if is_angular:
        bases = getattr(source, "physical_unit", source).bases
        if any(base.name.endswith("Hz") for base in bases):
            raise ValueError(f"is an angular frequency, 2π times that in Hz, so give it in {unit} or with rad/s")
        if quantity.unit.is_equivalent(parsed(unit) * u.rad):
            quantity = quantity / u.rad
    try:
        values = quantity.to_value(parsed(unit))
    except ValueError:
        raise ValueError(wanted) from None
    # To twelve digits, so that 2 mG is the very number that 0.002 is.
    return np.vectorize(lambda value: float(f"{value:.12g}"), otypes=[float])(values).tolist()


def _refuse_a_unit_for_all(name: str, items: list[object]) -> None:
    """In "1,2,5 mG" the unit may be meant for all the numbers, or for the last."""
    if len(items) < 2 or not all(isinstance(item, str) for item in items) or not _with_its_unit(items[-1]):
        return
    if any(str(item).strip().strip("0.") and not _with_its_unit(item) for item in items):
        raise BadInput(f"{name} has a unit on its last value, {items[-1]}, and not on every other; give each its unit.")


def _refuse_another_label(value: object, unit: str, name: str) -> None:
    """Arithmetic leaves xarray's `units` attribute stale, so numbers can be neither converted by it nor trusted."""
    label = getattr(value, "attrs", {}).get("units")
    if not isinstance(label, str) or label == unit:
        return
    try:
        factor = _converted(1.0, label, unit, is_angular=False)
    except ValueError:
        return
    if factor != 1:
        raise BadInput(
            f"{name} is labelled {label}, and should be in {unit or 'no unit'}. If the label is right, multiply its "
            ".values by that astropy unit; if not, give its .values alone."
        )


def in_unit(value: object, unit: str, name: str, is_angular: bool = False) -> object:
    """The value as plain numbers in `unit`. A list, a slice or a table is converted item by item.

    Whatever has no unit of its own is returned as it is. `name` stands for the value in an error. astropy takes
    1 Hz for 1 s⁻¹, so Hz is refused where the number `is_angular`, and rad/s is taken there.
    """
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, Mapping):
        ends = [value[key] for key in ("start", "stop", "step") if key in value]
        if any(map(has_unit, ends)) and any(not has_unit(end) and str(end).strip(" 0.") for end in ends):
            raise BadInput(
                f"A range of {name} has a unit on some of its numbers and not on others; give each its unit."
            )
        return {key: in_unit(item, unit, name, is_angular) for key, item in value.items()}
    if isinstance(value, slice):
        start, stop = _items_in_unit([value.start, value.stop], unit, name, is_angular)
        return slice(start, stop, value.step)
    found = _with_its_unit(value)
    if found:
        try:
            return _converted(*found, unit, is_angular)
        except ValueError as error:
            raise BadInput(f"{name} = {value!s:.80}: it {error}.") from None
    _refuse_another_label(value, unit, name)
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "OU":
        return in_unit(np.asarray(value).tolist(), unit, name, is_angular)
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        return _items_in_unit(list(value), unit, name, is_angular)
    return value


def _items_in_unit(items: list[object], unit: str, name: str, is_angular: bool) -> list[object]:
    _refuse_a_unit_for_all(name, items)
    return [in_unit(item, unit, name, is_angular) for item in items]
