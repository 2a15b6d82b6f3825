"""The number in a cell, with its error, its limit sign and its unit."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from gridmaser.analysis.observed.typography import plain
from gridmaser.files import UNREADABLE

# Text, or the number itself where a typed table holds one.
Content: TypeAlias = str | float | np.number

NOT_UNICODE = "is not UTF-8; give the table's code page, such as --encoding cp1252"

_LONGEST_CELL = 200
_EMPTY = re.compile(
    r"|nan|na|n/a|#n/a|<na>|null|none|no ?data|nd|n\.d\.|masked|indef|not (?:detected|measured)|undetected"
    r"|-+|\.(?: ?\.)+|·(?: ?·)*|\*+|\?",
    re.IGNORECASE,
)
_NINES = re.compile(r"[+-]?(?:99+0*|99+[.,]9*0*|9[.,]9+0*)")

_DIGITS = r"(?:\d+[.,]\d+|\d+\.?|[.,]\d+)"
_RAISED = r"10(?:\^|\*\*)"
# e8, D+08, × 10^8
_POWER = rf"(?:[eE][+-]?\d+|[dD][+-]\d+|(?: ?[×xX*·] ?| ){_RAISED}(?:[+-]?\d+|\([+-]?\d+\)))"
_TERM = rf"(?:{_RAISED}[+-]?\d+(?:\.\d+)?|{_DIGITS}{_POWER}?)"
_MARK = r"(?:%|°|deg|rad|dex|k?m/s|k?m s\^?-1|K[ .]?sr|m?Jy(?:/beam)?)"
_VALUE = rf"(?P<value>[+-]?{_TERM}) ?(?P<mark>{_MARK})?"
_ERROR_MARK = rf" ?(?P<error_mark>{_MARK})?"
# +0.2 -0.3, ^+0.2_-0.3
_BOTH_SIDES = rf"[(\[]?[\^_]?(?P<first>[+-]{_TERM})[ ,/;]*[\^_]?(?P<second>[+-]{_TERM})[)\]]?"

_SIMPLE_NUMBER = re.compile(rf"[+-]?{_DIGITS}(?:[eE][+-]?\d+)?")
_TERM_PARTS = re.compile(rf"(?P<digits>[+-]?{_DIGITS})(?P<power>{_POWER})?")
_BARE_POWER = re.compile(rf"(?P<sign>[+-]?){_RAISED}(?P<exponent>.+)")
_PRINTED_POWER = re.compile(r"[eEdD][+-]\d\d")
_LAST_INTEGER = re.compile(r"([+-]?\d+)\)?$")
_LIMIT = re.compile(r"(?:[<>][=~]?|[≤≥≲≳~]) ?")
# 16.4; 16.4 ± 1.0; 16.4 (± 1); 16.4 (1.0); 16.4 +0.2 -0.3
_FORMS = (
    re.compile(_VALUE),
    re.compile(rf"{_VALUE} ?± ?(?P<first>{_TERM}){_ERROR_MARK}"),
    re.compile(rf"{_VALUE} ?\(± ?(?P<first>{_TERM})\){_ERROR_MARK}"),
    re.compile(rf"{_VALUE} ?\((?P<first>\d*[.,]\d+)\){_ERROR_MARK}"),
    re.compile(rf"{_VALUE} ?[\^_]?{_BOTH_SIDES}{_ERROR_MARK}"),
)
# (1.2 ± 0.2)e8
_BRACKETED = re.compile(rf"[(\[](?P<inside>.+(?:±|\d[\^_ ]*[+-]).+)[)\]](?P<power>{_POWER})? ?(?P<mark>{_MARK})?")
# 10^(8.1 ± 0.2)
_UNCERTAIN_EXPONENT = re.compile(rf"{_RAISED}\((?P<inside>.+)\) ?(?P<mark>{_MARK})?")
# 1.2(8), 1.2 ± 0.2 (8)
_INTEGER_IN_BRACKETS = re.compile(rf"[+-]?{_DIGITS}(?: ?± ?{_DIGITS})? ?[(\[][+-]?\d+[)\]].*")
_ERROR_ALONE = re.compile(rf"\(?±? ?(?P<first>[+-]?{_TERM})\)?{_ERROR_MARK}")
_ERRORS_ALONE = re.compile(rf"{_BOTH_SIDES}{_ERROR_MARK}")

# A raised letter or a dagger may stand anywhere. The other marks count only where a number ends.
_FOOTNOTE = re.compile(r" ?\^\(?[a-z*†‡§¶]+(?:, ?[a-z*†‡§¶])*\)?| ?[†‡§¶]+| ?\(ref\. [^()]*\)")
_CLOSING_FOOTNOTE = re.compile(
    r"""(?<=[\d)%°.-])
    (?: \ ?\*+ | : | [a-df-h] | \ ?[(\[][a-h][)\]]
      | (?<!^10)(?<![^\d.]10)\^\(?\d(?:,\d)*\)?     # a raised figure, unless it is a power of ten
      | \ \[\d+(?:,\ ?\d+)*\]                       # a numbered reference
      | \ ?\([A-Z][^()]*(?:19|20)\d\d[a-z]?\)       # an author and a year
    )(?=$|\ ?±)""",
    re.VERBOSE,
)
# <1.5 (3σ)
_LEVEL_OF_A_LIMIT = re.compile(r"^(?P<limit>[<>≤≥≲≳].*?) ?\(\d(?:\.\d)?[ -]?(?:σ|sigma)\)$")
_PLUS_MINUS = re.compile(r"\+ ?/? ?-")
_LOOSE_SIGN = re.compile(r"(?<=[-+^_]) (?=[-+\d.])| (?=[\^_])")
_DASH_FOR_MINUS = re.compile(r"^--(?=[\d.]*\d)")
# 1,234 or 1.234
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SIDES = {"<": 1, "≤": 1, "≲": 1, ">": -1, "≥": -1, "≳": -1}
_FLAG_WORDS = {"upper": 1, "ul": 1, "lower": -1, "ll": -1} | dict.fromkeys(
    ("=", "~", ":", "0", "0.0", "false", "no"), 0
)


class Spread(NamedTuple):
    """An error as it was written. `mark` is its unit in the cell."""

    above: float
    below: float
    mark: str = ""


@dataclass(frozen=True)
class Cell:
    """`16.4`, `16.4 ± 1.0%` or `<0.5`. `mark` is the value's unit in the cell, and `digits` the value as written."""

    value: float
    digits: str
    spread: Spread | None = None
    side: int = 0
    mark: str = ""
    is_exponent: bool = False


class _Term(NamedTuple):
    """A written number. `power` is its power of ten as written, such as ×10^7 or e+07."""

    digits: str
    mantissa: float
    exponent: float | None
    power: str = ""

    @property
    def is_typeset(self) -> bool:
        return not self.power.startswith(("e", "E", "d", "D"))

    @property
    def is_printed(self) -> bool:
        """As programs print: one digit before the point, and an exponent with a sign and two digits."""
        return 1 <= abs(self.mantissa) < 10 and bool(_PRINTED_POWER.fullmatch(self.power))

    @property
    def decimals(self) -> int:
        return len(self.digits.replace(",", ".").partition(".")[2])

    def number(self, shared_exponent: float = 0) -> float:
        exponent = self.exponent
        if exponent is None:
            exponent = shared_exponent
        return _times_ten_to(self.mantissa, exponent)


def _times_ten_to(mantissa: float, exponent: float) -> float:
    if abs(exponent) > 308 or not math.isfinite(mantissa * 10.0**exponent):
        raise ValueError("is not a number")
    # Dividing keeps 5e-3 exactly 0.005.
    if exponent < 0:
        return mantissa / 10.0**-exponent
    return mantissa * 10.0**exponent


def _exponent(power: str) -> int:
    return int(_LAST_INTEGER.findall(power)[0])


def _tidied(text: str) -> str:
    """In plain type, and without footnote marks. A spreadsheet's leading quote goes too."""
    text = plain(text[:_LONGEST_CELL]).removeprefix("'")
    text = _PLUS_MINUS.sub("±", text)
    text = _LOOSE_SIGN.sub("", text)
    text = _DASH_FOR_MINUS.sub("-", text)
    text = _FOOTNOTE.sub("", text)
    text = _LEVEL_OF_A_LIMIT.sub(r"\g<limit>", text)
    return _CLOSING_FOOTNOTE.sub("", text).strip()


def is_empty(content: Content) -> bool:
    """Whether a cell is blank, or holds a mark for no data."""
    if not isinstance(content, str) or _SIMPLE_NUMBER.fullmatch(content):
        return False
    halves = _tidied(content).split("±")
    return all(_EMPTY.fullmatch(half.strip("%° ")) for half in halves)


def is_nines(digits: str) -> bool:
    """Such as −99 or 999.9, which catalogues write for no data."""
    return bool(_NINES.fullmatch(digits))


def is_error(text: str) -> bool:
    """Whether a text is written as an error alone, such as 0.5% or +0.2/-0.3."""
    return any(form.fullmatch(_tidied(text)) for form in (_ERROR_ALONE, _ERRORS_ALONE))


def is_number(content: Content) -> bool:
    """Whether a cell is written as a measurement, even an ambiguous one."""
    if not isinstance(content, str) or _SIMPLE_NUMBER.fullmatch(content):
        return True
    text = _LIMIT.sub("", _tidied(content), count=1)
    return any(form.fullmatch(text) for form in (*_FORMS, _BRACKETED, _UNCERTAIN_EXPONENT))


def flag_side(content: Content) -> int:
    """+1 for an upper limit, −1 for a lower one, and 0 for a detection. Raises ValueError."""
    flag = plain(str(content)).lower()
    if is_empty(flag):
        return 0
    if flag.rstrip("=~") in _SIDES:
        return _SIDES[flag[0]]
    if flag in _FLAG_WORDS:
        return _FLAG_WORDS[flag]
    raise ValueError(f"the limit flag {content} does not say which side; write < or >")


def _shared_exponent(value: _Term, error: _Term) -> float:
    """The power of ten that a value takes from its error: 8 in 1.2 ± 0.2e8, but 0 in 0.163 ± 5e-3.

    Each reading is tried against how measurements are written. If both pass, or neither, the cell is refused.
    """
    size = abs(value.mantissa)
    spread = abs(error.mantissa)
    ambiguity = ValueError("may or may not share its power of ten; write (1.2 ± 0.2)e8 or 1.2e8 ± 2e7")
    if size == 0 or spread == 0:
        return 0
    if value.exponent and error.exponent is None and size / 100 <= spread <= size:
        # As in 1.2e8 ± 0.2, where the error suits the mantissa and not the number.
        if not 1e-3 < spread / abs(value.number()) < 10:
            raise ambiguity
        return 0
    if value.exponent is not None or not error.exponent:
        return 0
    may_share = spread >= size / 1000 and (spread <= size or value.decimals == error.decimals)
    if error.is_printed:
        may_share = may_share and size < 10 and value.decimals == error.decimals
    own_error = abs(error.number())
    if error.exponent > 0:
        may_be_own = own_error <= 10 * size
    else:
        # A typeset value has as many decimals as its error needs. A program's may have any number.
        may_be_own = not error.is_typeset or own_error >= 10.0**-value.decimals
    if may_share == may_be_own:
        raise ambiguity
    if may_share:
        return error.exponent
    return 0


class Numbers:
    """Reads cells, taking the decimal mark from those of the table that leave no doubt about it."""

    def __init__(self, contents: Iterable[Content]) -> None:
        self.decimal_marks: set[str] = set()
        for text in contents:
            if not isinstance(text, str):
                continue
            if not _SIMPLE_NUMBER.fullmatch(text):
                text = _tidied(text)
            for digits in _SIMPLE_NUMBER.findall(text):
                if not _MAY_BE_THOUSANDS.fullmatch(digits):
                    self.decimal_marks.update(mark for mark in ",." if mark in digits)

    def read(self, content: Content, name: str) -> Cell | None:
        """None for an empty cell. Raises ValueError."""
        try:
            if not isinstance(content, str):
                return Cell(_times_ten_to(float(content), 0), f"{content:g}")
            if _SIMPLE_NUMBER.fullmatch(content):
                return Cell(self._simple(content), content)
            if is_empty(content):
                return None
            return self._cell(_tidied(content))
        except ValueError as fault:
            raise ValueError(f"{name} = {str(content)[:40]} {fault}") from None

    def read_error(self, content: Content, name: str) -> Spread | None:
        """A cell that holds only an error: `0.5`, `±0.5%` or `+0.2/-0.3`. None if it is empty."""
        try:
            if not isinstance(content, str):
                error = _times_ten_to(float(content), 0)
                return Spread(error, error)
            if is_empty(content):
                return None
            text = _tidied(content)
            found = _ERROR_ALONE.fullmatch(text) or _ERRORS_ALONE.fullmatch(text)
            if not found:
                raise ValueError("is not a number")
            return _spread(self._errors(found), 0, found["error_mark"] or "")
        except ValueError as fault:
            raise ValueError(f"{name} = {str(content)[:40]} {fault}") from None

    def _simple(self, text: str) -> float:
        if _MAY_BE_THOUSANDS.fullmatch(text):
            mark = text[-4]
            is_decimal = self.decimal_marks == {mark} or (mark == "." and not self.decimal_marks)
            if not is_decimal:
                raise ValueError("could have a decimal or a thousands mark; write it without the latter")
        return _times_ten_to(float(text.replace(",", ".")), 0)

    def _term(self, text: str) -> _Term:
        bare = _BARE_POWER.fullmatch(text)
        if bare:
            if bare["exponent"] in ("1", "2", "3"):
                raise ValueError("could hold a power of ten or a footnote mark; write the number out")
            return _Term(text, float(bare["sign"] + "1"), float(bare["exponent"]))
        parts = _TERM_PARTS.fullmatch(text)
        assert parts is not None
        digits = parts["digits"]
        if not parts["power"]:
            return _Term(digits, self._simple(digits), None)
        return _Term(digits, float(digits.replace(",", ".")), _exponent(parts["power"]), parts["power"])

    def _errors(self, found: re.Match[str]) -> list[_Term]:
        written = found.groupdict()
        return [self._term(written[place]) for place in ("first", "second") if written.get(place)]

    def _cell(self, text: str) -> Cell:
        if UNREADABLE in text:
            raise ValueError(NOT_UNICODE)
        limit = _LIMIT.match(text)
        if limit:
            return replace(self._cell(text[limit.end() :]), side=_SIDES.get(text[0], 0))

        raised = _UNCERTAIN_EXPONENT.fullmatch(text)
        if raised:
            return replace(self._measured(raised["inside"]), mark=raised["mark"] or "", is_exponent=True)

        bracketed = _BRACKETED.fullmatch(text)
        if bracketed:
            cell = self._measured(bracketed["inside"], _exponent(bracketed["power"] or "0"))
            return replace(cell, mark=bracketed["mark"] or cell.mark)
        return self._measured(text)

    def _measured(self, text: str, outer_exponent: int = 0) -> Cell:
        """A value and its errors, all of them times 10^`outer_exponent`."""
        matches = [form.fullmatch(text) for form in _FORMS]
        found = next(filter(None, matches), None)
        if found is None and _INTEGER_IN_BRACKETS.fullmatch(text):
            raise ValueError("has an error, a power of ten or a reference in its brackets; write it with ± or e")
        if found is None:
            raise ValueError("is not a number")
        value = self._term(found["value"])
        errors = self._errors(found)
        error_mark = found.groupdict().get("error_mark") or ""

        exponent: float = outer_exponent
        if outer_exponent and any(term.exponent is not None for term in (value, *errors)):
            raise ValueError("has two powers of ten")
        is_relative = error_mark in ("%", "dex") and value.exponent is not None
        if errors and not outer_exponent and not is_relative:
            exponent = _shared_exponent(value, errors[-1])

        spread = None
        if errors:
            spread = _spread(errors, exponent, error_mark)
        digits = found["value"]
        if exponent:
            digits += f"e{exponent:g}"
        return Cell(value.number(exponent), digits, spread, mark=found["mark"] or "")


def _spread(errors: list[_Term], shared_exponent: float, mark: str) -> Spread:
    """From one error, or from two with opposite signs."""
    numbers = [error.number(shared_exponent) for error in errors]
    if len(errors) == 1:
        return Spread(numbers[0], numbers[0], mark)
    if errors[0].digits[0] == errors[1].digits[0]:
        raise ValueError("should have one error with + and one with -")
    return Spread(max(numbers), abs(min(numbers)), mark)
