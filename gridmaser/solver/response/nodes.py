"""Reading the light at a few nodes across a Zeeman pattern, instead of at each of its resonances."""

import math
from typing import NamedTuple

import numpy as np


class Nodes(NamedTuple):
    """The light at resonance n is Σ_p `weights`[n, p] times that at `places`[p], in s⁻¹."""

    places: np.ndarray
    weights: np.ndarray


def nodes_needed(resonances: np.ndarray, steepness: float, error: float) -> int:
    """How many Chebyshev nodes follow exp(steepness · ω) across the resonances, to this relative error."""
    spread = steepness * np.ptp(resonances) / 4
    count = 1
    while count < resonances.size and 2 * spread**count / math.factorial(count) > error:
        count += 1
        if count > 100:
            return resonances.size
    return count


def nodes_for(resonances: np.ndarray, count: int) -> Nodes:
    """`count` Chebyshev nodes, unless the distinct resonances are so few that they are less work."""
    distinct, which = np.unique(resonances, return_inverse=True)
    # Each node couples all the unknowns, and a resonance only a few.
    if distinct.size <= 2 * count:
        return Nodes(distinct, np.eye(distinct.size)[which])
    middle = (distinct[-1] + distinct[0]) / 2
    half_width = (distinct[-1] - distinct[0]) / 2
    roots = np.polynomial.chebyshev.chebpts1(count)
    at_roots = np.polynomial.chebyshev.chebvander(roots, count - 1)
    at_resonances = np.polynomial.chebyshev.chebvander((resonances - middle) / half_width, count - 1)
    return Nodes(middle + half_width * roots, at_resonances @ np.linalg.inv(at_roots))
