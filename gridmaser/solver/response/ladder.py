"""Equation 5 for populations, solved in each lane by L D Lᵀ.

Sublevels are ordered by m, upper before lower, so the matrix is symmetric with three bands beside its diagonal.
"""

import numpy as np

from gridmaser.solver.compiled import kernel
from gridmaser.solver.lanes import LANES, load, spread, store
from gridmaser.solver.response.tables import SparseTable, System, Terms, four_rows_times


def ladder(terms: Terms, size: int) -> System:
    """Row i has the entries 4 i to 4 i + 3, which end at its diagonal."""
    row, column, field, values = terms
    left = column <= row
    entries = SparseTable.of((3 * row + column + 3)[left], field[left], values[left], 4 * size)
    return System(np.empty(0, int), np.empty(0, int), entries)


@kernel
def solve_ladder(entries: SparseTable, fields: np.ndarray, x: np.ndarray, factors: np.ndarray) -> None:
    """Replace the right-hand side `x`, (unknowns, LANES), by the solution. A name's digit counts rows back."""
    zero = spread(0.0)
    over1 = over2 = over3 = y1 = y2 = y3 = above1 = above2 = twice_above1 = zero
    for i in range(x.shape[0]):
        a3, a2, a1, diagonal = four_rows_times(entries, i, fields)
        a2 -= a3 * twice_above1
        a1 -= a3 * above2 + a2 * above1
        l1 = a1 * over1
        l2 = a2 * over2
        l3 = a3 * over3
        over = 1 / (diagonal - a3 * l3 - a2 * l2 - a1 * l1)
        y = load(x, i * LANES) - l3 * y3 - l2 * y2 - l1 * y1
        store(x, i * LANES, y * over)
        store(factors, 3 * i * LANES, l1)
        store(factors, (3 * i + 1) * LANES, l2)
        store(factors, (3 * i + 2) * LANES, l3)
        over1, over2, over3, y1, y2, y3 = over, over1, over2, y, y1, y2
        above1, above2, twice_above1 = l1, l2, above1
    owed1 = owed2 = owed3 = zero
    for i in range(x.shape[0] - 1, -1, -1):
        found = load(x, i * LANES) - owed1
        store(x, i * LANES, found)
        owed1 = owed2 + load(factors, 3 * i * LANES) * found
        owed2 = owed3 + load(factors, (3 * i + 1) * LANES) * found
        owed3 = load(factors, (3 * i + 2) * LANES) * found
