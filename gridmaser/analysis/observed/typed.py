"""Tables that hold numbers and units as such: astropy's and pandas's. Neither passes through text."""

import numpy as np
import pandas as pd
from astropy import units as u
from astropy.table import Table

from gridmaser.analysis.observed.cells import Content
from gridmaser.analysis.observed.sheet import Column, Row, Sheet
from gridmaser.analysis.observed.units import WrittenUnit, as_cds

# More than this are the channels of a spectrum.
_MOST_NUMBERS_IN_A_CELL = 5


def _content(value: object) -> Content:
    if value is np.ma.masked or (np.ndim(value) == 0 and pd.isna(value)):  # type: ignore[arg-type]
        return ""
    if isinstance(value, u.Quantity):
        return str(value).replace(" / ", "/").strip()
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return value
    return str(value).strip()


def _units(unit: u.UnitBase | u.FunctionUnitBase | None) -> list[WrittenUnit]:
    if unit is None or not str(unit):
        return []
    if isinstance(unit, u.UnrecognizedUnit):
        return [as_cds(unit.name)]
    return [unit]


def _one_channel_a_row(table: Table) -> Table:
    """Archives often store a spectrum as one row of arrays. Its other cells describe the whole."""
    arrays = Table(meta=table.meta)
    for column in table.itercols():
        if np.ndim(column) == 2:
            arrays[column.info.name] = column[0]
            arrays[column.info.name].unit = column.unit
    return arrays


def table_sheet(table: Table, source: str, title: str = "") -> Sheet:
    # A plain Table has bare numbers in its cells, where a QTable has quantities.
    table = Table(table, copy=False)
    lengths = [np.shape(column)[1:] for column in table.itercols() if np.ndim(column) > 1]
    if len(table) == 1 and len(lengths) > 1 and len(set(lengths)) == 1 and lengths[0][0] > _MOST_NUMBERS_IN_A_CELL:
        table = _one_channel_a_row(table)
    columns = [Column.of(name, *_units(getattr(table[name], "unit", None))) for name in table.colnames]
    contents = [[_content(value) for value in column] for column in table.itercols()]
    rows = [Row(number, list(cells)) for number, cells in enumerate(zip(*contents, strict=True), 1)]
    comments = [str(comment) for comment in table.meta.get("comments", [])]
    comments += [f"{key} = {value}" for key, value in table.meta.items() if key != "comments"]
    return Sheet(source, columns, rows, counts="row", title=title, comments=comments)


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    """Its rows are numbered as the lines of a CSV file of it."""
    if any(frame.index.names):
        frame = frame.reset_index()
    columns = []
    for heading in frame.columns:
        if isinstance(heading, tuple):
            # A second level of headings holds the units. pandas calls an empty one "Unnamed".
            units = [str(level) for level in heading[1:] if level and not str(level).startswith("Unnamed")]
            columns.append(Column.of(str(heading[0]), *units))
        else:
            columns.append(Column.of(str(heading)))
    values = frame.itertuples(index=False, name=None)
    rows = [Row(line, [_content(value) for value in cells]) for line, cells in enumerate(values, 2)]
    return Sheet("the table", columns, rows)
