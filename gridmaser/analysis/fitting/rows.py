"""Finding the header and the rows of a table of features, whatever its delimiter and title."""

import csv
import re
from collections.abc import Iterator

import pandas as pd

from gridmaser.errors import BadInput

QUANTITIES = ("m_l", "p_c", "i", "evpa")
_MOST_TITLE_LINES = 1000
_COLUMNS = {"name": "name", "feature": "name"} | {
    spelling.format(quantity.replace("_", "")): quantity + suffix
    for quantity in QUANTITIES
    for spelling, suffix in (("{}", ""), ("{}err", "_err"), ("{}error", "_err"))
}
_UNIT_SPELLINGS = {
    "percent": "%",
    "pct": "%",
    "degree": "deg",
    "degrees": "deg",
    "°": "deg",
    "radians": "rad",
    "fraction": "",
}

Rows = list[tuple[int, list[str]]]


def column_of(heading: str) -> tuple[str | None, str]:
    """The column that a heading names, and its unit."""
    found = re.fullmatch(r"(.*?)(?:[(\[](.*)[)\]]|(%|°|percent|pct|deg|rad))?\s*", heading.lower(), re.DOTALL)
    assert found is not None
    name, unit = (re.sub(r"[\s_#-]|^in ", "", part or "") for part in (found[1], found[2] or found[3]))
    return _COLUMNS.get(name), _UNIT_SPELLINGS.get(unit, unit)


def text_rows(text: str, source: str) -> Rows:
    """The header and the rows below it, with their line numbers."""
    lines = text.split("\n")
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in "\t;,|":
            names = {
                column_of(cell[:100])[0]
                for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            }
            if "name" not in names or not names & set(QUANTITIES):
                continue
            # A comment that lists the columns is no header if a real one follows.
            if line.lstrip().startswith("#") and any(
                column_of(re.split("[\t;,|]", other)[0].strip('"')[:100])[0] for other in lines[start + 1 : start + 50]
            ):
                continue
            reader = csv.reader(
                (f"{row}\n" for row in lines[start:]), delimiter=delimiter, skipinitialspace=True, strict=False
            )
            rows, first = [], start + 1
            try:
                for cells in reader:
                    rows.append((first, [cell.strip() for cell in cells]))
                    first = start + reader.line_num + 1
            except csv.Error as error:
                raise BadInput(f"{source}, line {first}: {error}; is a quote left open?") from None
            return rows
    raise BadInput(
        f"{source} has no header row with name and any of {', '.join(QUANTITIES)}, each with its _err column."
    )


def frame_rows(frame: pd.DataFrame) -> Iterator[tuple[int, list[str]]]:
    frame = frame.reset_index() if frame.index.name else frame
    yield 1, [str(heading) for heading in frame.columns]
    for line, row in enumerate(frame.itertuples(index=False), 2):
        yield line, ["" if pd.isna(cell) else str(cell) for cell in row]
