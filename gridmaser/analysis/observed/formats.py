"""From a file, a DataFrame or an astropy Table to a `Sheet`. astropy reads every format but plain delimited text."""

import re
import warnings
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from astropy.io import ascii
from astropy.table import Table

from gridmaser.analysis.observed.delimited import MOST_TITLE_LINES, HeaderTest, delimited_sheet
from gridmaser.analysis.observed.sheet import Column, Sheet, is_empty, parse_unit
from gridmaser.errors import BadInput
from gridmaser.files import PathLike, local_path, read_text

Observed: TypeAlias = PathLike | pd.DataFrame | Table
_MOST_BYTES = 50_000_000
_AS_TEXT = {"converters": {"*": str}, "guess": False, "fast_reader": False}
_LATEX = {
    r"(?<!\\)%.*": "",
    r"\\(tablenotemark|tnote|footnote|label|vspace)\{[^{}]*\}": "",
    r"\\(hline|toprule|midrule|bottomrule|tableline|endhead|phn|phs|phd)\b|\\[,;!]": "",
    r"\\%": "percent",
    r"\\pm\b|\\pm(?=\d)": "±",
    r"\\(leq?|lesssim)(?![a-z])": "<",
    r"\\(geq?|gtrsim)(?![a-z])": ">",
    r"\^\{?\\circ\}?|\\(arcdeg|degr|degree)\b": "°",
    r"\\(nodata|ldots|dots|cdots)\b": "...",
    r"\s*\\times\s*10\^\{?(-?\d+)\}?": r"e\1",
    r"\\(colhead|mathrm|textrm|text|textbf|rm|mbox)\b|[$~]": "",
    r"\\_": "_",
}


def _cell_text(value: Any) -> str:
    if value is np.ma.masked or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _table_sheet(table: Table, source: str) -> Sheet:
    table = Table(table)
    columns = [Column.of(name, str(getattr(table[name], "unit", None) or "")) for name in table.colnames]
    cells = zip(*([_cell_text(value) for value in column] for column in table.itercols()), strict=True)
    return Sheet(source, columns, [(number, list(row)) for number, row in enumerate(cells, 1)], "row")


def _frame_sheet(frame: pd.DataFrame) -> Sheet:
    frame = frame.reset_index() if frame.index.name else frame
    rows = [(line, list(map(_cell_text, row))) for line, row in enumerate(frame.itertuples(index=False), 2)]
    return Sheet("the table", [Column.of(str(heading)) for heading in frame.columns], rows)


def _latex(text: str) -> Table:
    """astropy takes one row a line, and no mathematics."""
    for pattern, plain in _LATEX.items():
        text = re.sub(pattern, plain, text)
    if deluxe := re.search(r"(?s)\\tablehead\s*(\{.*?)(?:\\colnumbers\s*)?\\startdata(.*?)\\enddata", text):
        body = rf"{deluxe[1]}\\{deluxe[2]}"
    elif tabular := re.search(
        r"(?s)\\begin\{(?:tabular|longtable)\*?\}[^\n]*\n(.*?)\\end\{(?:tabular|longtable)", text
    ):
        body = tabular[1]
    else:
        raise ValueError("it has no tabular or deluxetable")
    rows = (" ".join(re.sub(r"[{}]|^\[.*?\]", "", row).split()) for row in body.split("\\\\"))
    lines = [r"\begin{tabular}{}", *(rf"{row} \\" for row in rows if row), r"\end{tabular}"]
    table = ascii.read(lines, format="latex", **_AS_TEXT)
    for column in table.itercols():
        table[column.name] = [_cell_text(cell).replace("percent", "%") for cell in column]
    return table


def _columns(text: str, test: HeaderTest) -> Table | None:
    """Text whose cells are set apart by spaces."""
    tight = re.sub(r"[ \t]*(±|\+/-)[ \t]*", "±", re.sub(r"([<>≤≥])[ \t]+(?=[\d.])", r"\1", text))
    lines, aligned = tight.expandtabs().split("\n"), text.expandtabs().split("\n")
    headers = {}
    for start, line in enumerate(lines[:MOST_TITLE_LINES]):
        headings = re.findall(r"[^\s(\[#]+(?: ?[(\[][^)\]]*[)\]])?", line)
        if score := test([Column.of(heading) for heading in headings]):
            headers[score, not line.lstrip().startswith("#"), -start] = start, headings
    if not headers:
        return None
    start, headings = headers[max(headers)]
    if start + 1 < len(lines) and re.fullmatch(r"[-= ]*[-=] +[-=][-= ]*", lines[start + 1]):
        return ascii.read(
            aligned[start:], format="fixed_width_two_line", position_char=lines[start + 1].strip()[0], **_AS_TEXT
        )
    below = [line for line in lines[start + 1 :] if line.strip(" -=")]
    if below and below[0].lstrip().startswith("#") and any(mark in below[0] for mark in ("%", "rad", "Hz", "m/s")):
        words = below[0].lstrip("# ").split()
        if all(is_empty(word) or parse_unit(word) is not None for word in words):
            if len(words) not in (len(headings), len(headings) - 1):
                raise ValueError("its row of units has fewer cells than the header; put - where there is no unit")
            below[0] = " ".join(["-"] * (len(headings) - len(words)) + words)
    return ascii.read(below, format="no_header", names=headings, **_AS_TEXT) if below else Table(names=headings)


def _declared(path: PathLike, encoding: str | None) -> Table | str:
    """The table, if the file shows its own format, and else its text."""
    place = local_path(path)
    if place.is_file() and place.stat().st_size <= _MOST_BYTES:
        with open(place, "rb") as file:
            opening = file.read(2000)
        if opening.startswith(b"SIMPLE  =") or place.name.lower().endswith(".fits.gz"):
            return Table.read(place, format="fits")
        if b"<VOTABLE" in opening.upper():
            return Table.read(place, format="votable", use_names_over_ids=True)
    text = read_text(path, _MOST_BYTES, encoding)
    lines = text.split("\n")
    if text.lstrip().startswith("# %ECSV"):
        return ascii.read(text.strip().split("\n"), format="ecsv")
    if "byte-by-byte description" in text.lower():
        return ascii.read(lines, format="cds")
    if (place.parent / "ReadMe").is_file() and f"{place.name} " in read_text(place.parent / "ReadMe"):
        return ascii.read(str(place), format="cds", readme=str(place.parent / "ReadMe"))
    if re.search(r"\\begin\{(tabular|deluxetable|longtable)", text):
        return _latex(text)
    if re.match(r"(\\.*\n|\s*\n)*(\|.*\|\s*\n){1,4}(?!\|) ", text):
        return ascii.read(lines, format="ipac")
    return text


def _with_units_row(sheet: Sheet) -> Sheet:
    """Take a first row that holds only units into the header."""
    if not sheet.rows:
        return sheet
    cells = [cell.lstrip("# ") for cell in sheet.rows[0][1]]
    stated = {n: cell for n, cell in enumerate(cells) if cell in ("%", "°") or not is_empty(cell)}
    units = {n: cell for n, cell in stated.items() if not re.match(r"[-+.<>\d]", cell) and parse_unit(cell) is not None}
    # The first cell may be a word such as "units"; a feature called "A" or "m" is no unit.
    if not units.keys() - {0} or any(re.match(r"[-+.<>]?\d", cell) for cell in stated.values()):
        return sheet
    columns = [replace(column, unit=stated.get(n, column.unit)) for n, column in enumerate(sheet.columns)]
    return replace(sheet, columns=columns, rows=sheet.rows[1:])


def read_sheet(table: Observed, encoding: str | None, test: HeaderTest, wanted: str) -> Sheet:
    """`test` finds the header of plain text, and `wanted` describes it."""
    if isinstance(table, pd.DataFrame):
        return _frame_sheet(table)
    if isinstance(table, Table):
        return _table_sheet(table, "the table")
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _declared(table, encoding)
            sheet = delimited_sheet(found, str(table), test) if isinstance(found, str) else None
            found = _columns(found, test) if isinstance(found, str) and sheet is None else found
    except BadInput:
        raise
    except Exception as error:
        # Each of astropy's readers has its own exceptions.
        raise BadInput(f"{table} cannot be read as a table: {' '.join(str(error).split())[:300]}") from error
    if found is None:
        raise BadInput(f"{table} has no header row with {wanted}.")
    sheet = _with_units_row(sheet or _table_sheet(found, str(table)))
    rows = [(number, cells) for number, cells in sheet.rows if any(cells) and not re.match(r"#(?!\d)", cells[0])]
    return replace(sheet, rows=rows)
