"""A table of cases, from a file or from Python, as one mapping for each row. `cases.py` checks the values."""

import csv
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from gridmaser.errors import BadInput, counted, warn
from gridmaser.files import read_text
from gridmaser.job.sections import CASE, CHAIN_KEYS
from gridmaser.units import has_unit

Row = dict[str, Any]
_MOST_BYTES = 50_000_000
_HEADING = re.compile(r"(?P<key>\w*)\s*(?:\[(?P<square>.*)\]|\((?P<round>.*)\)|/(?P<slash>.+))?")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
# Such as 1,500, which is 1.5 in one country and 1500 in another.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}\b.*")
_BLANKS = ("", "nan", "-", "--")


def case_rows(table: object) -> list[Row]:
    """From a file's name, a list of mappings, a mapping of columns, a DataFrame or an astropy Table.

    A cell that is empty, masked or NaN is left out of its row.
    """
    if isinstance(table, str | os.PathLike):
        rows = _read(Path(table))
    elif isinstance(table, list | tuple):
        rows = list(table)
    elif hasattr(table, "colnames"):
        rows = _rows_of(_astropy_columns(table))
    elif hasattr(table, "items"):
        frame = cast(Any, table)
        if getattr(getattr(frame, "index", None), "name", None) == CASE:
            frame = frame.reset_index()
        rows = _rows_of(dict(frame.items()))
    else:
        raise BadInput(f"cases should be a CSV file's name or a table, not {table!r:.60}.")
    if not all(isinstance(row, Mapping) for row in rows):
        raise BadInput("Each case should be a table of keys, such as {B = 1, n_e = 100}.")
    blank = Counter(key for row in rows for key, value in row.items() if value is not None and _is_blank(value))
    for key, count in blank.items():
        if key != CASE:
            warn(
                f"{key} is empty or NaN in {counted(count, 'case')}, where it takes the job's own value or its default."
            )
    return [{key: value for key, value in row.items() if not _is_blank(value)} for row in rows]


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str | float) and str(value).strip().lower() in _BLANKS)


def _rows_of(columns: Mapping[str, object]) -> list[Row]:
    if not any(isinstance(column, Iterable) and not isinstance(column, str) for column in columns.values()):
        # TOML's [case], in single brackets.
        return [dict(columns)]
    cells = {}
    for key, column in columns.items():
        if isinstance(column, str) or not isinstance(column, Iterable):
            raise BadInput(f"The cases' column {key} should list one value for each case.")
        is_plain_array = hasattr(column, "tolist") and not hasattr(column, "unit")
        cells[key] = cast(Any, column).tolist() if is_plain_array else list(column)
    if len(set(map(len, cells.values()))) > 1:
        raise BadInput(f"The cases' columns {', '.join(cells)} should all have the same length.")
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]


def _astropy_columns(table: Any) -> dict[str, object]:
    from astropy.table import Table

    plain = Table(table)
    cells = {name: ["" if cell is None else cell for cell in plain[name].tolist()] for name in plain.colnames}
    return {name: [_with_unit(cell, plain[name].unit) for cell in own] for name, own in cells.items()}


def _with_unit(cell: object, unit: object) -> object:
    if _is_blank(cell) or has_unit(cell) or not str(unit or "").strip():
        return cell
    return f"{cell} {unit}"


def _read(path: Path) -> list[Row]:
    text = read_text(path, _MOST_BYTES)
    try:
        rows = _read_ecsv(text) if text.startswith("# %ECSV") else _read_delimited(text)
    except (ValueError, csv.Error) as error:
        raise BadInput(f"Cannot read the cases in {path}: {error}") from None
    if not rows:
        raise BadInput(f"{path} has no cases. It needs a line of keys, such as B,n_e, and then a line for each case.")
    return rows


def _read_ecsv(text: str) -> list[Row]:
    from astropy.table import Table

    return _rows_of(_astropy_columns(Table.read(text, format="ascii.ecsv")))


def _is_comment(line: str) -> bool:
    # A spreadsheet may name its delimiter first.
    return line.lstrip(' \t"').startswith(("#", "sep="))


def _first_word(line: str) -> str:
    return next(iter(re.findall(r"[\w.+-]+", line)), "").lower()


def _table_lines(text: str) -> list[str]:
    """The headings and the rows. NumPy writes the headings as the last comment above the rows."""
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    start = next((number for number, line in enumerate(lines) if not _is_comment(line)), len(lines))
    keys = [key.lower() for key in (CASE, *CHAIN_KEYS)]
    if 0 < start < len(lines) and _first_word(lines[start]) not in keys and _first_word(lines[start - 1]) in keys:
        start -= 1
        lines[start] = lines[start].strip(" #")
    table = lines[start:]
    if table and _first_word(table[0]) == CASE and any(re.match(r'"?#\w+"?[,;\t]', line) for line in table):
        warn("Some rows of the cases start with #, and are passed over as comments. A label cannot start so.")
    return [line for line in table if not _is_comment(line)]


def _read_delimited(text: str) -> list[Row]:
    lines = _table_lines(text)
    if not lines:
        return []
    delimiter = next((mark for mark in ",;\t|" if mark in lines[0]), " ")
    if delimiter == " " and _HEADING.fullmatch(lines[0].strip()):
        # One column, whose cells may have a space before their unit.
        delimiter = "\t"
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    headings, *records = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    columns = [_key_and_unit(heading) for heading in headings]
    if not columns[0][0] and CASE not in (key.lower() for key, _ in columns):
        # pandas and R write their row labels so.
        columns[0] = CASE, ""
    keys = [key for key, _ in columns if key]
    if len(set(keys)) < len(keys):
        raise ValueError(f"its first line has a key twice: {', '.join(keys)}.")
    rows = []
    for number, record in enumerate(records, 1):
        if len(record) < len(columns) or any(cell.strip() for cell in record[len(columns) :]):
            hint = " Between spaces, a cell with a unit needs quotes." * (delimiter == " ")
            raise ValueError(f"row {number} has {len(record)} cells, and the first line has {len(columns)}.{hint}")
        cells = zip(columns, map(str.strip, record), strict=False)
        rows.append({key: _with_unit(_with_point(key, cell), unit) for (key, unit), cell in cells if key})
        if any(cell.strip() for (key, _), cell in zip(columns[1:], record[1:], strict=False) if not key):
            raise ValueError(f"row {number} has a value in a column that has no key above it.")
    return rows


def _key_and_unit(heading: str) -> tuple[str, str]:
    found = _HEADING.fullmatch(heading.strip())
    if not found:
        raise ValueError(f"the heading {heading!r:.60} should be a key, or a key and its unit, such as B [mG].")
    return found["key"], found["square"] or found["round"] or found["slash"] or ""


def _with_point(key: str, cell: str) -> str:
    if key.lower() == CASE:
        return cell
    if _MAYBE_THOUSANDS.fullmatch(cell):
        raise ValueError(f"the comma of {key} = {cell} may mark decimals or thousands; write a point, or leave it out.")
    return _DECIMAL_COMMA.sub(".", cell)
