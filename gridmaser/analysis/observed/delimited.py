"""Text with commas, semicolons, tabs or bars, under any title. Unlike astropy's reader, this keeps line numbers."""

import csv
import re
from collections.abc import Callable

from gridmaser.analysis.observed.sheet import Column, Sheet
from gridmaser.errors import BadInput

MOST_TITLE_LINES = 1000
# How well some columns pass for the header: 0 not at all, 1 perhaps, 2 surely.
HeaderTest = Callable[[list[Column]], int]


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _header(lines: list[str], test: HeaderTest) -> tuple[int, str] | None:
    """The first of the likeliest lines. A comment that lists the columns is no header if a real one follows."""
    best, found = (0, False), None
    for start, line in enumerate(lines[:MOST_TITLE_LINES]):
        if found and start > found[0] + 50:
            break
        for delimiter in (delimiter for delimiter in "\t;,|" if delimiter in line):
            score = test([Column.of(cell) for cell in _cells(line, delimiter)])
            if score and (rank := (score, not line.lstrip().startswith("#"))) > best:
                best, found = rank, (start, delimiter)
    return found


def delimited_sheet(text: str, source: str, test: HeaderTest) -> Sheet | None:
    """None if no line is such a header."""
    lines = text.split("\n")
    if (header := _header(lines, test)) is None:
        return None
    start, delimiter = header
    reader = csv.reader((f"{row}\n" for row in lines[start:]), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows, first = [], start + 1
    try:
        for cells in reader:
            rows.append((first, [cell.strip() for cell in cells]))
            first = start + reader.line_num + 1
    except csv.Error as error:
        raise BadInput(f"{source}, line {first}: {error}; is a quote left open?") from None
    headings = rows[0][1]
    # Also without the rules and fences of Markdown.
    below = [row for row in rows[1:] if row[1] != headings and not re.fullmatch(r"[-:=`]*", "".join(row[1]))]
    return Sheet(source, [Column.of(heading) for heading in headings], below)
