"""The populations' system for each lane, solved by L D Lᵀ.

Sublevels are ordered by m, upper before lower, so the matrix is symmetric with three bands beside its diagonal.
"""

import numpy as np
from scipy import sparse

from gridmaser.solver.compiled import inlined, kernel
from gridmaser.solver.lanes import LANES, Lanes, load, spread, store
from gridmaser.solver.response.skyline import System, Table, aligned_zeros, matrix_terms, row_times


def ladder(constant: sparse.coo_array, coupling: sparse.coo_array) -> System:
    """As `skyline`. Row i has the entries 4 i to 4 i + 3, which end at its diagonal."""
    size, fields = constant.shape[0], coupling.shape[1]
    row, column, field, values = matrix_terms(constant, coupling)
    left = column <= row
    entries = sparse.coo_array((values[left], ((3 * row + column + 3)[left], field[left])), (4 * size, fields + 1))
    return System(np.empty(0, int), np.empty(0, int), Table.of(entries), aligned_zeros(3 * size * LANES))


@inlined
def _link(entries: Table, entry: int, fields: np.ndarray) -> Lanes:
    """An entry beside the diagonal, which is one transition or none."""
    term = entries.starts[entry]
    if term == entries.starts[entry + 1]:
        return spread(0.0)
    return entries.values[term] * load(fields, entries.columns[term])


@kernel
def solve_ladder(system: System, fields: np.ndarray, x: np.ndarray) -> None:
    """Replace the right-hand side `x`, (unknowns, LANES), by the solution. A name's digit counts rows back."""
    entries, factors, zero = system.entries, system.blocks, spread(0.0)
    over1 = over2 = over3 = y1 = y2 = y3 = above1 = above2 = twice_above1 = zero
    for i in range(x.shape[0]):
        a3 = _link(entries, 4 * i, fields)
        a2 = _link(entries, 4 * i + 1, fields) - a3 * twice_above1
        a1 = _link(entries, 4 * i + 2, fields) - a3 * above2 - a2 * above1
        l1, l2, l3 = a1 * over1, a2 * over2, a3 * over3
        over = 1 / (row_times(entries, 4 * i + 3, fields) - a3 * l3 - a2 * l2 - a1 * l1)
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
