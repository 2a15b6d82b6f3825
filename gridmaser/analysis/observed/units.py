"""What a column's numbers are counted in: a unit, a power of ten, a logarithm, or several of these."""

import functools
import math
import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

from astropy import units as u

from gridmaser.analysis.observed.typography import folded, plain

# Text, or astropy's own unit where a typed table has one.
WrittenUnit: TypeAlias = str | u.UnitBase | u.FunctionUnitBase

LOGARITHM = r"(?:log(?:[ ]?_?[ ]?10(?![\^\d]))?|lg|ln)"
POWER_OF_TEN = r"(?<![\d.])(?:10(?:\^|\*\*)\(?[+-]?\d+\)?|10[+-]\d+|1(?:\.0*)?[eE][+-]?\d+|100+|0\.0*1)(?![\d.])"

_LOGARITHM = re.compile(rf"(?<![a-z])(?P<word>{LOGARITHM}|dex)(?:arithm(?:ic)?| scale| of)?(?![a-z])", re.IGNORECASE)
_POWER = re.compile(rf"(?P<times>[×x*·/] ?)?(?P<power>{POWER_OF_TEN})(?: ?[×x*·](?![a-z]))?")
_EXPONENT = re.compile(r"10(?:\^|\*\*|(?=[+-]))\(?([+-]?\d+)\)?")
_IN_UNITS_OF = re.compile(r"^(?:in )?(?:units of )?")
_BRACKETS = re.compile(r"[()\[\]]")
_NO_UNIT = re.compile(r"-*|\.+")
# Beside a unit, these words say that the numbers mean something else.
_CHANGES_THE_NUMBERS = re.compile(
    r"\d|σ|sigma|confidence|half|hwhm|twice|double|dispersion|variance|squared|limit|revers|negat", re.IGNORECASE
)
_CHANGES_NOTHING = re.compile(
    r"de-?biased|(?:bias[ -])?corrected|calibrated|observed|measured|fitted|peak|fwhm|rms|lsrk?|radio|optical|"
    r"relativistic|heliocentric|barycentric|iau|ieee|(?:1|one)[ -]?(?:σ|sigma)|e(?:ast)? of n(?:orth)?|[a-z]",
    re.IGNORECASE,
)
_SPELLINGS = {
    **dict.fromkeys(("percent", "pct", "%"), "%"),
    **dict.fromkeys(("permil", "permille", "‰"), "0.1 %"),
    **dict.fromkeys(("degree", "degrees", "deg", "deg.", "°"), "deg"),
    **dict.fromkeys(("radian", "radians", "rad"), "rad"),
    **dict.fromkeys(("fraction", "isat", "1"), "1"),
    **dict.fromkeys(("km/s", "km/sec", "kms1", "kms^1", "kms"), "km/s"),
    **dict.fromkeys(("m/s", "m/sec"), "m/s"),
    **dict.fromkeys(("ksr", "k.sr", "k·sr", "k*sr"), "K sr"),
    "jy": "Jy",
    "jy/beam": "Jy/beam",
    "hz": "Hz",
    "khz": "kHz",
    "ghz": "GHz",
}


@dataclass(frozen=True)
class Scale:
    """A cell x stands for x · factor · unit, or for base^x · factor · unit if it is a logarithm.

    `multiplier` is a power such as the ×10³ of "p_c × 10³". Authors use that both for what the quantity was
    multiplied by and for what the cell is to be multiplied by, so it is kept apart from the `factor`.
    """

    unit: u.UnitBase | None = None
    factor: float = 1.0
    multiplier: float = 1.0
    base: float | None = None

    @property
    def is_stated(self) -> bool:
        return self.unit is not None or self.factor != 1 or self.multiplier != 1


def _unit(text: str) -> u.UnitBase | None:
    """None if there is no text. Fractions and I_sat are dimensionless."""
    if _NO_UNIT.fullmatch(text):
        return None
    # A bare number is a column's number or a reference, though astropy would take it for a factor.
    if text == "1" or not text.replace(".", "").isdigit():
        for form in ("generic", "cds"):
            with warnings.catch_warnings(action="ignore"):
                unit = u.Unit(_SPELLINGS.get(folded(text), text), format=form, parse_strict="silent")
            if isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit):
                return unit
    raise ValueError(f"{text} is no unit")


def _power(text: str) -> float:
    raised = _EXPONENT.fullmatch(text)
    if raised:
        text = f"1e{raised[1]}"
    return float(text)


@functools.lru_cache(maxsize=1000)
def _text_scale(text: str) -> Scale:
    scale = Scale()
    text = plain(text)
    logarithm = _LOGARITHM.search(text)
    if logarithm:
        scale = Scale(base=10.0)
        if logarithm["word"].lower() == "ln":
            scale = Scale(base=math.e)
        text = _LOGARITHM.sub(" ", text, count=1)

    power = _POWER.search(text)
    text = _POWER.sub(" ", text, count=1)
    text = " ".join(_BRACKETS.sub(" ", text).split()).strip(" ,_")
    scale = replace(scale, unit=_unit(_IN_UNITS_OF.sub("", text + " ").strip()))
    if power is None:
        return scale
    # With a unit after it, ×10⁻³ can only belong to that unit.
    is_doubtful = power["times"] and (scale.unit is None or power["times"].startswith("/"))
    if is_doubtful:
        return replace(scale, multiplier=_power(power["power"]))
    return replace(scale, factor=_power(power["power"]))


def _scale(written: WrittenUnit) -> Scale:
    if isinstance(written, str):
        return _text_scale(written)
    if isinstance(written, u.DexUnit):
        return Scale(unit=written.physical_unit, base=10.0)
    if written == u.dex:
        return Scale(base=10.0)
    if isinstance(written, u.UnitBase):
        return Scale(unit=written)
    raise ValueError(f"{written} is no unit that can be read")


def is_unit(text: str) -> bool:
    """Whether it states a unit, a power of ten or a logarithm."""
    try:
        return _text_scale(text) != Scale()
    except ValueError:
        return False


def _combined(one: Scale, other: Scale) -> Scale:
    """Two statements about a column may repeat or complete each other, but not disagree."""
    base = one.base or other.base
    if one.unit is not None and other.unit is not None:
        if one.factor * one.unit != other.factor * other.unit or one.multiplier != other.multiplier:
            raise ValueError("its units disagree")
        return replace(one, base=base)
    if one.unit is None:
        one, other = other, one
    if not other.is_stated:
        return replace(one, base=base)
    has_power = one.factor != 1 or one.multiplier != 1 or (one.unit is not None and one.unit.scale != 1)
    if has_power:
        raise ValueError("it has two powers of ten")
    return replace(other, unit=one.unit, base=base)


def _is_understood(written: WrittenUnit) -> bool:
    try:
        _scale(written)
    except ValueError:
        return False
    return True


def unread_words(statements: Iterable[WrittenUnit]) -> list[str]:
    """What a table says of a column that is neither a unit nor a harmless remark such as (debiased)."""
    remarks = [str(written) for written in statements if not _is_understood(written)]
    return [remark for remark in remarks if not _CHANGES_NOTHING.fullmatch(_BRACKETS.sub("", plain(remark)).strip())]


def scale_of(statements: Collection[WrittenUnit]) -> Scale:
    """From all that a table says of one column. Raises ValueError."""
    understood = list(filter(_is_understood, statements))
    scale = functools.reduce(_combined, map(_scale, understood), Scale())
    if len(understood) == len(statements):
        return scale
    if scale.unit is None:
        raise ValueError(f"{next(written for written in statements if not _is_understood(written))} is no unit")
    for remark in unread_words(statements):
        if _CHANGES_THE_NUMBERS.search(remark) or _LOGARITHM.search(remark):
            raise ValueError(f"{remark} is no unit; give plain values and 1σ errors, and take that from the heading")
    return scale


def plain_unit(statements: Collection[WrittenUnit]) -> str:
    """A column's unit with its power of ten, as astropy writes it. Empty if it has none that astropy knows."""
    try:
        scale = scale_of(statements)
    except ValueError:
        return ""
    return "" if scale.unit is None else str(u.Unit(scale.factor * scale.unit))


def as_cds(text: str) -> str:
    """A unit of a CDS table, in which square brackets mean a logarithm."""
    if text.startswith("[") and text.endswith("]"):
        return f"log {text[1:-1]}"
    return text


@functools.lru_cache(maxsize=1000)
def flux_factor(units: tuple[WrittenUnit, ...], units_of_i: tuple[WrittenUnit, ...]) -> float | None:
    """From a flux's unit to that of Stokes I, which it shares if it states none. None if there is no such factor."""
    try:
        own = scale_of(units)
        target = scale_of(units_of_i)
    except ValueError:
        # Such as T_A* or counts: unknown, but good enough if both have it.
        if not units or [_BRACKETS.sub("", str(one)) for one in units] == [
            _BRACKETS.sub("", str(one)) for one in units_of_i
        ]:
            return 1.0
        return None
    if own.base or target.base:
        return None
    if own == target or not units:
        return 1.0
    # A percentage is a share of I, which differs from channel to channel.
    if own.multiplier != 1 or target.multiplier != 1 or own.unit == u.percent:
        return None
    if own.unit is None:
        return own.factor / target.factor
    if target.unit is None or not own.unit.is_equivalent(target.unit):
        return None
    return float(own.unit.to(target.unit)) * own.factor / target.factor
