"""Newton's step for mirrored rays, from a Jacobian that a few marches measure.

A bin feels only its near neighbours, and much as they do. So one march gives the response to a whole comb of
nudged bins, and the bins between its teeth are interpolated.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmaser.solver.problem import NotConverged

NUDGE = 1e-2
# From one (components, bins) array to another.
Map = Callable[[np.ndarray], np.ndarray]


def comb(bins: int, reach: int) -> np.ndarray:
    """Bins whose responses, each to ±`reach`, do not overlap."""
    return np.arange(reach + 1, bins - reach, 2 * reach + 1)


def _block(response: np.ndarray, reach: int, parity: int) -> sparse.coo_array:
    """One component's response to every bin, from that to the comb. A `parity` of ±1 folds the band at bin 0."""
    bins = np.arange(response.size)
    offsets = np.arange(-reach, reach + 1)
    teeth = comb(bins.size, reach)
    values = np.array([np.interp(bins, teeth, response[teeth + offset]) for offset in offsets])
    rows, columns = np.broadcast_arrays(offsets[:, None] + bins, bins)
    if parity:
        values *= np.select([rows < 0, rows == 0], [parity, 1 + parity], 1)
        values[:, 0] /= 2
        rows = abs(rows)
    inside = (rows >= 0) & (rows < bins.size)
    return sparse.coo_array((values[inside], (rows[inside], columns[inside])), (bins.size, bins.size))


def probed_step(miss_at: Map, state: np.ndarray, reach: int, folded: bool) -> Map:
    """From a miss near `state` to the change that would cancel it. The last component is odd in ϖ."""
    components, bins = state.shape
    parities = [0] * components
    if folded:
        parities = [1] * (components - 1) + [-1]
    unmoved = miss_at(state)
    columns = []
    for component in range(components):
        nudged = state.copy()
        nudged[component, comb(bins, reach)] += NUDGE
        responses = (unmoved - miss_at(nudged)) / NUDGE
        columns.append([_block(row, reach, parity) for row, parity in zip(responses, parities, strict=True)])
    matrix = sparse.block_array(list(zip(*columns, strict=True)), format="csc")
    # What is odd stays zero at line centre.
    centre = (components - 1) * bins
    matrix += sparse.csc_array(([float(folded)], ([centre], [centre])), matrix.shape)
    try:
        factors = splu(matrix)
    except RuntimeError as error:
        raise NotConverged("the two rays' Jacobian is singular") from error
    return lambda miss: factors.solve(miss.ravel()).reshape(miss.shape)
