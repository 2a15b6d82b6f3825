"""What a file says about its numbers beside their units: their line, their signs, and the meaning of their errors."""

import re
from collections.abc import Iterable, Sequence

from gridmaser.analysis.observed.cells import Content, Numbers, is_empty
from gridmaser.analysis.observed.sheet import Column, Row, Sheet, listed
from gridmaser.analysis.observed.typography import folded, plain
from gridmaser.analysis.observed.units import scale_of, unread_words
from gridmaser.errors import BadInput, warn
from gridmaser.job.presets import PRESETS, SAME_SOURCE, preset_near

_LINE_HEADINGS = ("linename", "line", "transition", "trans", "maserline", "molecule", "species")
_FREQUENCY_HEADINGS = ("frequency", "freq", "nu", "nu0", "restfrequency", "restfreq", "restfrq", "nurest")
_PRESET_BY_WORDS = {folded(words): name for name, preset in PRESETS.items() for words in (name, preset.title)}
_MENTIONS = {
    name: re.compile(rf"(?<![\w-]){re.escape(preset.title)}(?![\w-])", re.IGNORECASE)
    for name, preset in PRESETS.items()
}
_LINE_COMMENT = re.compile(r"\b(?:line(?:[ _]name)?|transition)\s*[:=]\s*(?P<words>.+)", re.IGNORECASE)
_REST_FREQUENCY = re.compile(
    r"rest[ _]?fr(?:equency|eq|q)\s*(?:\((?P<before>[kMG]?Hz)\))?\s*[:=]?\s*(?P<number>\d+\.?\d*(?:e[+-]?\d+)?)"
    r"\s*(?P<after>[kMG]?Hz)?",
    re.IGNORECASE,
)
# No line's rest frequency lies below this, and no velocity above it.
LEAST_FREQUENCY_HZ = 3e8
_CONVENTION_OF_U = re.compile(r"POLCCONV\W+(\w+)", re.IGNORECASE)

_CLAUSE_END = re.compile(r";|[.,](?!\d)| and ")
_ERRORS = r"(?:errors?|uncertaint\w+)"
_NOT_ONE_SIGMA = r"(?:(?<![\d.])(?:[2-9](?:\.\d+)?|1\.[1-9]\d*|two|three|five)[ -]?(?:σ|sigma)|9\d(?:\.\d+)? ?% conf)"
# Each would change a result, and is too loosely worded to be acted upon.
_OTHER_CONVENTIONS = {
    rf"^(?!.*limit)(?=.*{_ERRORS}).*{_NOT_ONE_SIGMA}": "errors are read as 1σ",
    r"\bV ?= ?\(? ?L(?:H?CP?|L)? ?- ?R|left minus right": "V is read as right minus left, in the IEEE sense",
    r"HWHM|half[ -]width": "a width is read as the full width at half maximum",
    r"west of north|north (?:through|to) west|(?<![a-z-])(?<!counter )(?<!anti )clockwise": (
        "angles are read from north through east"
    ),
    r"(?:EVPA|angle|\bPA|vector)s?\b.* rotated (?:by|through) 90": "angles are read as those of the electric vector",
    r"SPECSYS\W+TOPOCENT|topocentric velocit": "velocities stay in that frame, and are not the LSR's",
}
_LINES_OF_NOTES = 200
_LONGEST_NOTE = 1000


def warn_of_other_conventions(source: str, lines: Sequence[str]) -> None:
    """Tell of any note above or below a table that says that its numbers mean something else than is assumed."""
    if len(lines) > 2 * _LINES_OF_NOTES:
        lines = [*lines[:_LINES_OF_NOTES], *lines[-_LINES_OF_NOTES:]]
    clauses = [clause.strip("#% ") for line in lines for clause in _CLAUSE_END.split(plain(line[:_LONGEST_NOTE]))]
    for pattern, reading in _OTHER_CONVENTIONS.items():
        clause = next(filter(re.compile(pattern, re.IGNORECASE).search, clauses), None)
        if clause:
            warn(f'{source} says "{clause[:100]}", but {reading}. Convert the numbers if they are meant otherwise.')


def warn_of_unread_words(source: str, columns: Iterable[Column]) -> None:
    """Tell of words beside the units of columns that are fitted."""
    unread = [f"{words} of {column.name}" for column in columns for words in unread_words(column.units)]
    if unread:
        warn(f"{source}: these words are not understood, and are passed over: {listed(unread)}.")


def sign_of_u(source: str, keywords: Iterable[str]) -> int:
    """−1 if the keyword POLCCONV gives the cosmologists' convention, in which U is the reverse of the IAU's."""
    stated = {name.upper() for text in keywords for name in _CONVENTION_OF_U.findall(text)}
    if stated - {"IAU"} and stated != {"COSMO"}:
        raise BadInput(f"{source} has POLCCONV = {', '.join(sorted(stated))}, which should be IAU or COSMO.")
    return -1 if "COSMO" in stated else 1


def _frequency_of_line(words: Content) -> float | None:
    """The rest frequency in Hz of the preset with this name or title."""
    name = _PRESET_BY_WORDS.get(folded(str(words)).strip("'\""))
    return PRESETS[name].rest_frequency if name else None


def frequency_in_comments(comments: Sequence[str]) -> float | None:
    """The line's frequency in Hz, if a comment gives it or names a preset."""
    for found in filter(None, map(_REST_FREQUENCY.search, comments)):
        prefix = (found["before"] or found["after"] or "Hz")[0].upper()
        frequency = float(found["number"]) * {"H": 1, "K": 1e3, "M": 1e6, "G": 1e9}[prefix]
        if frequency > LEAST_FREQUENCY_HZ:
            return frequency
    named = (_frequency_of_line(found["words"]) for found in map(_LINE_COMMENT.search, comments) if found)
    mentioned = {name for name, pattern in _MENTIONS.items() if any(map(pattern.search, comments))}
    in_passing = PRESETS[mentioned.pop()].rest_frequency if len(mentioned) == 1 else None
    return next(filter(None, named), in_passing)


def _frequency_in_cell(content: Content, column: Column) -> float | None:
    """In Hz. A number without a unit counts only if some unit makes it a preset's frequency."""
    try:
        cell = Numbers([content]).read(content, column.name)
        scale = scale_of(column.units)
    except ValueError:
        return None
    if cell is None:
        return None
    if scale.unit is None:
        candidates = (cell.value * hertz for hertz in (1, 1e6, 1e9))
        return next((frequency for frequency in candidates if preset_near(frequency, SAME_SOURCE)), None)
    frequency = cell.value * scale.factor * float(scale.unit.to("Hz")) if scale.unit.is_equivalent("Hz") else 0.0
    return frequency if frequency > LEAST_FREQUENCY_HZ else None


class StatedLines:
    """Finds the line that each row of a table says it is of. `places` are the columns that may say so."""

    def __init__(self, sheet: Sheet, places: Iterable[int]) -> None:
        self._sheet = sheet
        headings = {place: folded(sheet.columns[place].name) for place in places}
        self._names = [place for place, heading in headings.items() if heading in _LINE_HEADINGS]
        self._frequencies = [place for place, heading in headings.items() if heading in _FREQUENCY_HEADINGS]
        self._of_table = frequency_in_comments(sheet.comments)
        self._unknown: dict[str, None] = {}

    def frequencies(self, row: Row, name: str = "") -> tuple[float, ...]:
        """In Hz: each that the row's cells, its section or its `name` state, or else the table's own."""
        cells = [row.cell(place) for place in self._names]
        found = [_frequency_of_line(words) for words in (*cells, row.section, name)]
        found += [_frequency_in_cell(row.cell(place), self._sheet.columns[place]) for place in self._frequencies]
        if not any(found):
            # A result's own column `line` counts the lines of a file.
            unknown = [str(words) for words in cells if not is_empty(words) and not str(words).isdecimal()]
            self._unknown |= dict.fromkeys(unknown)
            found = [self._of_table]
        return tuple(filter(None, found))

    def warn(self) -> None:
        """Once all the rows are read."""
        if self._unknown:
            warn(
                f"{self._sheet.name}: these are no names of lines, so nothing checks that their rows are of the "
                f"sweep's line: {listed(list(self._unknown))}. gridmaser lines lists the names."
            )
