"""Sparse tables whose columns are vector lanes, and the linear system that they fill."""

import math
from typing import NamedTuple

import numpy as np

from gridmaser.solver.compiled import inlined
from gridmaser.solver.lanes import LANES, Lanes, load, spread

# The row, column, field and value of each term of a matrix.
Terms = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class SparseTable(NamedTuple):
    """A sparse matrix, four rows at a time, so that each vector is loaded once for all four.

    Group g has the terms from `starts[g]` to `starts[g + 1]`. Term t has a flat index of lanes, `columns[t]`, and its
    four rows' `values[4 t : 4 t + 4]`.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, row: np.ndarray, column: np.ndarray, value: np.ndarray, rows: int) -> "SparseTable":
        """From distinct elements. Rows of zeros fill up the last group."""
        width = int(column.max(initial=0)) + 1
        groups = math.ceil(rows / 4)
        terms, term = np.unique(row.astype(np.int64) // 4 * width + column, return_inverse=True)
        values = np.zeros(4 * terms.size)
        values[4 * term + row % 4] = value
        starts = terms.searchsorted(np.arange(groups + 1) * width)
        return cls(starts.astype(np.uint32), (terms % width * LANES).astype(np.uint32), values)

    @classmethod
    def joined(cls, tables: list["SparseTable"]) -> "SparseTable":
        """One after another. Each keeps the start that ends its last group, as an empty group."""
        before = np.cumsum([0, *(table.columns.size for table in tables)])
        starts = np.concatenate([table.starts + offset for table, offset in zip(tables, before, strict=False)])
        columns = np.concatenate([table.columns for table in tables])
        return cls(starts.astype(np.uint32), columns, np.concatenate([table.values for table in tables]))


class System(NamedTuple):
    """`entries` gives each stored number of a matrix from the fields, the last of which is 1.

    Only a skyline needs the rest. Its block row I begins at block `starts[I]`. That holds its blocks left of the
    diagonal from column `first[I]`, those above it, then the diagonal one.
    """

    first: np.ndarray
    starts: np.ndarray
    entries: SparseTable


def aligned_zeros(*shape: int) -> np.ndarray:
    """On a cache line's boundary, so that no vector straddles two."""
    room = np.zeros(int(np.prod(shape)) + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + room.size - 8].reshape(shape)


@inlined
def four_rows_times(table: SparseTable, group: int, vectors: np.ndarray) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The four rows of one `group` of the table, times `vectors` (column, LANES)."""
    a = b = c = d = spread(0.0)
    values = table.values
    for term in range(table.starts[group], table.starts[group + 1]):
        vector = load(vectors, table.columns[term])
        at = np.uint64(4 * term)
        a += spread(values[at]) * vector
        b += spread(values[at + np.uint64(1)]) * vector
        c += spread(values[at + np.uint64(2)]) * vector
        d += spread(values[at + np.uint64(3)]) * vector
    return a, b, c, d
