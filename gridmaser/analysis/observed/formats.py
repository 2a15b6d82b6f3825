"""From a file, a DataFrame or an astropy Table to a `Sheet` for each table in it."""

import contextlib
import gzip
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd
from astropy.io import ascii, fits, votable
from astropy.table import Table

from gridmaser.analysis.observed.delimited import data_delimiter, delimited_lines, header_delimiter
from gridmaser.analysis.observed.header import COMMENT
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.latex import TABLE_START, latex_tables
from gridmaser.analysis.observed.layout import SheetBuilder
from gridmaser.analysis.observed.sheet import MOST_SHOWN, Column, Sheet
from gridmaser.analysis.observed.spaced import spaced_lines
from gridmaser.analysis.observed.statements import warn_of_other_conventions
from gridmaser.analysis.observed.typed import frame_sheet, table_sheet
from gridmaser.errors import BadInput, warn
from gridmaser.files import PathLike, local_path, read_text

Observed: TypeAlias = PathLike | pd.DataFrame | Table

GZIP_START = b"\x1f\x8b"
_MOST_BYTES = 50_000_000
_NUMBERED_NAME = re.compile(r"^#[^\s,]*")
_IPAC = re.compile(r"(\\.*\n|\s*\n)*(\|.*\|\s*\n){1,4}(?!\|) ")


@contextlib.contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Around astropy's readers, each of which has its own exceptions and warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except BadInput:
        raise
    except Exception as error:
        raise BadInput(f"{path} cannot be read as {kind}: {' '.join(str(error).split())[:300]}") from error


def opening_bytes(path: Path) -> bytes:
    """The start of a file, unpacked if it is gzipped. Empty if there is no such file."""
    if not path.is_file():
        return b""
    with open(path, "rb") as file:
        opening = file.read(2000)
    if opening.startswith(GZIP_START):
        with gzip.open(path) as unpacked:
            return unpacked.read(2000)
    return opening


def is_fits(path: Path) -> bool:
    return opening_bytes(path).startswith(b"SIMPLE  =")


def _fits_tables(path: Path) -> list[tuple[str, Table]]:
    tables = []
    with fits.open(path, memmap=False) as extensions:
        for extension in extensions:
            if isinstance(extension, fits.BinTableHDU | fits.TableHDU):
                table = Table.read(extension, unit_parse_strict="silent")
                for key in ("RESTFRQ", "RESTFREQ", "POLCCONV", "SPECSYS"):
                    if key in extensions[0].header:
                        table.meta.setdefault(key, extensions[0].header[key])
                tables.append((extension.name, table))
    if not tables:
        raise ValueError("it has no table extension")
    return tables


def _binary_tables(path: PathLike) -> list[tuple[str, Table]] | None:
    """The named tables of a FITS file or a VOTable, and None for any other file."""
    place = local_path(path)
    # UTF-16 has a zero byte beside each letter.
    is_votable = b"<VOTABLE" in opening_bytes(place).replace(b"\0", b"").upper()
    if not is_votable and not is_fits(place):
        return None
    if place.stat().st_size > _MOST_BYTES:
        raise BadInput(f"{path} is larger than the limit of {_MOST_BYTES // 10**6} MB for a table.")
    if not is_votable:
        return _fits_tables(place)
    elements = votable.parse(place).iter_tables()
    return [(element.name or "", element.to_table(use_names_over_ids=True)) for element in elements]


def _ecsv_lines(text: str, source: str, notes: list[str]) -> list[str]:
    """astropy writes the name #12 bare, and then reads its row as a comment."""
    lines = []
    is_data = False
    for number, line in enumerate(text.split("\n"), 1):
        if is_data and COMMENT.match(line):
            notes.append(f"{source}, line {number} starts with #, and is not read.")
        elif is_data:
            line = _NUMBERED_NAME.sub(r'"\g<0>"', line)
        is_data |= bool(line.strip()) and not line.lstrip().startswith("#")
        if line.strip():
            lines.append(line)
    return lines


def _described_table(path: PathLike, text: str, notes: list[str]) -> Table | None:
    """The table, if the text declares the types of its columns."""
    place = local_path(path)
    readme = place.parent / "ReadMe"
    if text.lstrip().startswith("# %ECSV"):
        return ascii.read(_ecsv_lines(text, str(path), notes), format="ecsv")
    if "byte-by-byte description" in text.lower():
        return ascii.read(text.split("\n"), format="cds")
    # A ReadMe may list a file that it does not describe, such as a CSV.
    description = rf"byte-by-byte description of files?:.*(?<!\S){re.escape(place.name)}(?![\w.])"
    if readme.is_file() and re.search(description, read_text(readme), re.IGNORECASE):
        return ascii.read(str(place), format="cds", readme=str(readme))
    if _IPAC.match(text):
        return ascii.read(text.split("\n"), format="ipac")
    return None


def _latex_sheets(text: str, source: str, headings: Headings) -> list[Sheet]:
    with reading(source, "a table"):
        tables = [lines for lines in latex_tables(text) if lines]
    layout = SheetBuilder(source, headings, needs_header=True, is_latex=True)
    sheets = []
    unread = []
    for lines in tables:
        found = layout.sheets(lines)
        if not found and headings.has_numbers:
            found = list(filter(None, [layout.sheet_without_header(lines)]))
        if not found:
            unread.append(lines[0].number)
        sheets += found
    if sheets:
        for number in unread:
            warn(f"{source}: the table at line {number} has no header with a known column, and is not read.")
    return sheets


def _text_sheets(text: str, source: str, headings: Headings, needs_header: bool) -> list[Sheet]:
    if TABLE_START.search(text):
        return _latex_sheets(text, source, headings)
    texts = text.split("\n")
    delimited = SheetBuilder(source, headings, needs_header and not headings.has_numbers)
    header = header_delimiter(texts, headings)
    if header:
        sheets = delimited.sheets(delimited_lines(texts, source, *header))
        if sheets:
            return sheets

    layout = replace(delimited, is_spaced=True)
    lines = spaced_lines(texts)
    delimiter = data_delimiter(texts)
    # Where commas set the numbers apart, spaces only part the words of a title.
    if layout.needs_header or delimiter in (None, "\t"):
        sheets = layout.sheets(lines)
        if sheets or layout.needs_header:
            return sheets
    if delimiter:
        layout = delimited
        lines = delimited_lines(texts, source, delimiter)
    return list(filter(None, [layout.sheet_without_header(lines)]))


def _with_continued_joined(sheets: list[Sheet]) -> list[Sheet]:
    """A table goes on under the same headings, often without its row of units."""
    joined = sheets[:1]
    for sheet in sheets[1:]:
        before = joined[-1]
        is_same = sheet.columns == before.columns
        lacks_units = not is_same and sheet.columns == [Column.of(column.heading) for column in before.columns]
        if lacks_units:
            warn(f"{sheet.name} has no row of units, and is read in those of {before.title}.")
        # Comments between two tables may say how they differ.
        if lacks_units or (is_same and not sheet.comments):
            joined[-1] = replace(before, rows=before.rows + sheet.rows)
        else:
            joined.append(sheet)
    return joined


def _typed_sheet(table: Table, source: str, title: str = "") -> Sheet:
    sheet = table_sheet(table, source, title)
    descriptions = [str(column.info.description) for column in table.itercols() if column.info.description]
    warn_of_other_conventions(sheet.name, sheet.comments + descriptions)
    return sheet


def _file_sheets(path: PathLike, encoding: str | None, headings: Headings, needs_header: bool) -> list[Sheet]:
    source = str(path)
    with reading(path, "a table"):
        tables = _binary_tables(path)
    if tables is not None:
        sheets = []
        for number, (name, table) in enumerate(tables, 1):
            title = f"table {number}"
            if name:
                title += f" ({name})"
            sheets.append(_typed_sheet(table, source, title))
        return sheets

    text = read_text(path, _MOST_BYTES, encoding)
    notes: list[str] = []
    with reading(path, "a table"):
        described = _described_table(path, text, notes)
    for note in notes[:MOST_SHOWN]:
        warn(note)
    if described is not None:
        return [_typed_sheet(described, source)]
    warn_of_other_conventions(source, text.split("\n"))
    return _with_continued_joined(_text_sheets(text, source, headings, needs_header))


def read_sheets(table: Observed, encoding: str | None, headings: Headings, needs_header: bool = True) -> list[Sheet]:
    """Every table of a source; none if plain text has no header that `headings` knows.

    Text is read without a header if the user gives columns by number, or if `needs_header` is false.
    """
    if isinstance(table, pd.DataFrame):
        return [frame_sheet(table)]
    if isinstance(table, Table):
        return [_typed_sheet(table, "the table")]
    sheets = _file_sheets(table, encoding, headings, needs_header)
    if len(sheets) == 1:
        return [replace(sheets[0], title="")]
    return sheets
