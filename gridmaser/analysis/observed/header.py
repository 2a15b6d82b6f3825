"""The lines of a text table, and the columns that its header describes, over however many lines."""

import re
from dataclasses import dataclass
from functools import cached_property

from gridmaser.analysis.observed.cells import is_empty, is_number
from gridmaser.analysis.observed.headings import Headings, is_bare_error
from gridmaser.analysis.observed.sheet import GROUP, Column
from gridmaser.analysis.observed.typography import plain
from gridmaser.analysis.observed.units import POWER_OF_TEN, as_cds, is_unit

# #12 is a feature's name, and #N/A and #DIV/0! are a spreadsheet's cells.
COMMENT = re.compile(r"\s*#(?!\d|N/A|DIV/0|[A-Z]+[!?])")

_GROUP = re.compile(GROUP)
_RULE = re.compile(r"[-:=`+]*(?:--|==|``)[-:=`+]*")
_COLUMN_NUMBER = re.compile(r"[(\[]\d+[)\]]")
_POWER_ALONE = re.compile(rf"{POWER_OF_TEN}(?: ?K[ .]?sr)?")
_WORD_FOR_UNITS = re.compile(r"units?:?", re.IGNORECASE)
_PART_OF_A_NAME = re.compile(r"value|name|number|no\.?|id|units?:?", re.IGNORECASE)


@dataclass(frozen=True)
class TextLine:
    """A line of text, cut into cells. A cell that `spans` several columns stands in the first of them."""

    number: int
    cells: list[str]
    is_comment: bool = False
    spans: tuple[range, ...] = ()

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @cached_property
    def numbers(self) -> int:
        """How many of its cells hold a number."""
        return sum(is_number(cell) for cell in self.filled)

    @property
    def is_rule(self) -> bool:
        """A line of dashes, or a fence of Markdown."""
        return bool(_RULE.fullmatch("".join(self.cells)))

    @property
    def numbers_the_columns(self) -> bool:
        """(1) (2) (3)"""
        found = [cell[1:-1] for cell in self.filled if _COLUMN_NUMBER.fullmatch(cell)]
        return len(found) > 1 and found == [str(number) for number in range(1, len(self.filled) + 1)]

    def over_columns(self, count: int) -> list[str]:
        """The text that stands over each column."""
        texts = self.cells[:count] + [""] * (count - len(self.cells))
        for span in self.spans:
            for place in span[: max(count - span.start, 0)]:
                texts[place] = self.cells[span.start]
        return texts


def _is_stated(cell: str) -> bool:
    return cell in ("%", "°") or not is_empty(cell)


def holds_units(line: TextLine, roles: list[str | None]) -> bool:
    """Whether a line below the header continues it, with units or with the word "error". It must be no row of data."""
    stated = {place: cell for place, cell in enumerate(line.cells) if _is_stated(cell)}
    values = [cell for cell in stated.values() if is_number(cell) and not _POWER_ALONE.fullmatch(plain(cell))]
    units = [place for place, cell in stated.items() if is_bare_error(cell) or is_unit(cell)]
    if values or not units:
        return False
    if line.is_comment:
        return 2 * len(units) >= len(stated)
    has_name = 0 in stated and not _GROUP.fullmatch(stated[0]) and not _WORD_FOR_UNITS.fullmatch(stated[0])
    if not has_name:
        return True
    # A feature called A or m is no unit, and 1e8 beside a name is a value.
    measured = [place for place in units if place < len(roles) and roles[place] not in (None, "name")]
    return any(not is_number(stated[place]) for place in measured)


def _column(texts: list[str], main: int, headings: Headings, is_cds: bool) -> Column:
    """One column, from the text over it in each line of the header. Line `main` names the quantities."""
    names = []
    units = []
    for number, text in enumerate(texts):
        if number != main and not _is_stated(text):
            continue
        # Below the names, text that is not understood may still be a unit, and must not be passed over.
        is_below = number > main and not _PART_OF_A_NAME.fullmatch(text) and not is_bare_error(text)
        is_below &= headings.roles([Column.of(text)], by_number=False) == [None]
        is_above = number < main and bool(_GROUP.fullmatch(text) or (len(text) > 1 and is_unit(text)))
        if is_below or is_above:
            units.append(text)
        elif text:
            names.append(text)
    if is_cds:
        units = [as_cds(text) for text in units]

    whole = Column.of(" ".join(names), *units)
    if len(names) < 2 or headings.roles([whole], by_number=False) != [None]:
        return whole
    # "Linear polarization (%)" over "m_l" is m_l, in per cent.
    for name in reversed(names):
        part = Column.of(name)
        if is_bare_error(part.name) or headings.roles([part], by_number=False) != [None]:
            inherited = [written for other in names if other != name for written in Column.of(other).units]
            return Column.of(name, *inherited, *units)
    return whole


def columns_of(header: list[TextLine], main: TextLine, headings: Headings, is_cds: bool = False) -> list[Column]:
    """`header` holds the `main` line, and those above and below it that belong to it."""
    count = len(main.cells)
    texts = [line.over_columns(count) for line in header]
    return [_column(list(above), header.index(main), headings, is_cds) for above in zip(*texts, strict=True)]
