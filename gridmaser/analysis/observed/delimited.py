"""Text with commas, semicolons, tabs or bars. Unlike astropy's reader, this keeps line numbers."""

import csv
from collections import Counter

from gridmaser.analysis.observed.cells import is_number
from gridmaser.analysis.observed.header import COMMENT, TextLine
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.layout import MOST_TITLE_LINES
from gridmaser.errors import BadInput

# The comma comes last, since it is also a decimal mark.
_DELIMITERS = "\t;|,"
_LONGEST_LINE = 100_000
# How far below a likely header a likelier one is looked for.
_MOST_LINES_TO_HEADER = 50


def _cells(text: str, delimiter: str) -> list[str]:
    return next(csv.reader([text[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=True), [])


def header_delimiter(texts: list[str], headings: Headings) -> tuple[str, int] | None:
    """The delimiter of the likeliest header, and that line's index. None if no line is such a header."""
    best = (0, False)
    found = None
    for index, text in enumerate(texts[:MOST_TITLE_LINES]):
        if found and index > found[1] + _MOST_LINES_TO_HEADER:
            break
        for delimiter in _DELIMITERS:
            cells = _cells(text, delimiter)
            if len(cells) < 2 or all(is_number(cell.strip()) for cell in cells):
                continue
            # A comment that lists the columns is no header if a real one follows.
            rank = (headings.score(cells), not COMMENT.match(text))
            if rank[0] and rank > best:
                best = rank
                found = (delimiter, index)
    return found


def data_delimiter(texts: list[str]) -> str | None:
    """The delimiter that sets numbers apart in most lines, for a table without a header."""
    sample = [text for text in texts[:MOST_TITLE_LINES] if text.strip() and not COMMENT.match(text)]
    votes: Counter[str] = Counter()
    for text in sample:
        for delimiter in _DELIMITERS:
            cells = [cell.strip() for cell in _cells(text, delimiter)]
            # In "5,8 0,33" the spaces set the cells apart.
            is_spaced = any(" " in cell and all(map(is_number, cell.split())) for cell in cells)
            if len(cells) > 1 and any(map(is_number, cells)) and not is_spaced:
                votes[delimiter] += 1
                break
    for delimiter, count in votes.most_common(1):
        if 2 * count > len(sample):
            return delimiter
    return None


def delimited_lines(texts: list[str], source: str, delimiter: str, header_index: int = 0) -> list[TextLine]:
    """Every line's cells. A quoted cell may go on over several lines."""
    prepared = []
    for index, text in enumerate(texts):
        # A lone quote in a title or a comment must not swallow the rows.
        if (index < header_index or COMMENT.match(text)) and text.count('"') % 2:
            text = text.replace('"', "")
        prepared.append(text + "\n")

    reader = csv.reader(prepared, delimiter=delimiter, skipinitialspace=True)
    lines = []
    number = 1
    try:
        for written in reader:
            if _holds_a_row(written, delimiter):
                raise csv.Error("a cell goes on over the rows below")
            cells = [cell.strip() for cell in written] or [""]
            is_comment = bool(COMMENT.match(cells[0]))
            if is_comment:
                cells[0] = cells[0].lstrip("# ")
            lines.append(TextLine(number, cells, is_comment))
            number = reader.line_num + 1
    except csv.Error as error:
        raise BadInput(f"{source}, line {number}: {error}; is a quote left open?") from None
    return lines


def _holds_a_row(cells: list[str], delimiter: str) -> bool:
    for cell in cells:
        for text in cell.split("\n")[1:]:
            parts = text.split(delimiter)
            if len(parts) >= max(len(cells) - 1, 2) and any(is_number(part.strip()) for part in parts):
                return True
    return False
