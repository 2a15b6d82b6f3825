"""Equation 5 for the density matrix, solved in each lane by elimination in 2 × 2 blocks within its envelope.

The levels' matrix is the identity, plus absorption (positive), plus precession and dispersion
(antisymmetric), so it needs no pivoting.
"""

import numpy as np

from gridmaser.solver.compiled import inlined, kernel
from gridmaser.solver.lanes import LANES, Lanes, load, spread, store
from gridmaser.solver.response.tables import SparseTable, System, Terms, four_rows_times

_BLOCK = 4 * LANES


def skyline(terms: Terms, size: int, is_antisymmetric: np.ndarray) -> System:
    """For a matrix of an even `size`, to which each field adds a symmetric part or one that `is_antisymmetric`.

    So the blocks above the diagonal need no terms. Their places in the table hold the antisymmetric ones.
    """
    is_needed = terms[0] // 2 >= terms[1] // 2
    row, column, field, values = (part[is_needed] for part in terms)
    block_row = row // 2
    block_column = column // 2
    first = np.arange(size // 2)
    np.minimum.at(first, block_row, block_column)
    widths = np.arange(size // 2) - first
    lengths = 2 * widths + 1
    starts = np.cumsum(lengths) - lengths
    is_in_second_half = is_antisymmetric[field] | (block_row == block_column)
    block = starts[block_row] + block_column - first[block_row] + widths[block_row] * is_in_second_half
    entry = 4 * block + 2 * (row % 2) + column % 2
    return System(first, starts, SparseTable.of(entry, field, values, 4 * lengths.sum()))


@inlined
def _block(blocks: np.ndarray, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The 2 × 2 block at a flat index, row by row."""
    return load(blocks, at), load(blocks, at + LANES), load(blocks, at + 2 * LANES), load(blocks, at + 3 * LANES)


@inlined
def _put(blocks: np.ndarray, at: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(blocks, at, a)
    store(blocks, at + LANES, b)
    store(blocks, at + 2 * LANES, c)
    store(blocks, at + 3 * LANES, d)


@inlined
def _reduced(blocks: np.ndarray, at: int, left: int, above: int, count: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A block, less the product of `count` blocks of a row and of a column."""
    a, b, c, d = _block(blocks, at)
    for k in range(count):
        l0, l1, l2, l3 = _block(blocks, left + k * _BLOCK)
        u0, u1, u2, u3 = _block(blocks, above + k * _BLOCK)
        a = a - l0 * u0 - l1 * u2
        b = b - l0 * u1 - l1 * u3
        c = c - l2 * u0 - l3 * u2
        d = d - l2 * u1 - l3 * u3
    return a, b, c, d


@kernel
def solve(system: System, fields: np.ndarray, x: np.ndarray, blocks: np.ndarray) -> None:
    """Replace the right-hand side `x`, (unknowns, LANES), by the solution.

    `blocks` is room for the factors. Diagonal blocks end up inverted.
    """
    first, starts, entries = system
    for i in range(first.size):
        width = i - first[i]
        for block in range(starts[i], starts[i] + 2 * width + 1):
            a, b, c, d = four_rows_times(entries, block, fields)
            if starts[i] + width <= block < starts[i] + 2 * width:
                # From the symmetric and antisymmetric parts to the block left of the diagonal and that above it.
                s0, s1, s2, s3 = _block(blocks, (block - width) * _BLOCK)
                _put(blocks, (block - width) * _BLOCK, s0 + a, s1 + b, s2 + c, s3 + d)
                a, b, c, d = s0 - a, s2 - c, s1 - b, s3 - d
            _put(blocks, block * _BLOCK, a, b, c, d)
        # Where block 0 of row i and of column i would lie.
        left = (starts[i] - first[i]) * _BLOCK
        above = left + width * _BLOCK
        y0 = load(x, 2 * i * LANES)
        y1 = load(x, (2 * i + 1) * LANES)
        for j in range(first[i], i):
            k = max(first[i], first[j])
            left_j = (starts[j] - first[j] + k) * _BLOCK
            above_j = left_j + (j - first[j]) * _BLOCK
            a, b, c, d = _reduced(blocks, above + j * _BLOCK, left_j, above + k * _BLOCK, j - k)
            _put(blocks, above + j * _BLOCK, a, b, c, d)
            a, b, c, d = _reduced(blocks, left + j * _BLOCK, left + k * _BLOCK, above_j, j - k)
            p0, p1, p2, p3 = _block(blocks, (starts[j + 1] - 1) * _BLOCK)
            a, b, c, d = a * p0 + b * p2, a * p1 + b * p3, c * p0 + d * p2, c * p1 + d * p3
            _put(blocks, left + j * _BLOCK, a, b, c, d)
            z0 = load(x, 2 * j * LANES)
            z1 = load(x, (2 * j + 1) * LANES)
            y0 = y0 - a * z0 - b * z1
            y1 = y1 - c * z0 - d * z1
        store(x, 2 * i * LANES, y0)
        store(x, (2 * i + 1) * LANES, y1)
        k = first[i]
        a, b, c, d = _reduced(blocks, above + i * _BLOCK, left + k * _BLOCK, above + k * _BLOCK, i - k)
        scale = spread(1.0) / (a * d - b * c)
        minus = spread(0.0) - scale
        _put(blocks, above + i * _BLOCK, d * scale, b * minus, c * minus, a * scale)
    for i in range(first.size - 1, -1, -1):
        above = (starts[i] + i - 2 * first[i]) * _BLOCK
        a, b, c, d = _block(blocks, above + i * _BLOCK)
        y0 = load(x, 2 * i * LANES)
        y1 = load(x, (2 * i + 1) * LANES)
        y0, y1 = a * y0 + b * y1, c * y0 + d * y1
        store(x, 2 * i * LANES, y0)
        store(x, (2 * i + 1) * LANES, y1)
        for j in range(first[i], i):
            a, b, c, d = _block(blocks, above + j * _BLOCK)
            store(x, 2 * j * LANES, load(x, 2 * j * LANES) - a * y0 - b * y1)
            store(x, (2 * j + 1) * LANES, load(x, (2 * j + 1) * LANES) - c * y0 - d * y1)
