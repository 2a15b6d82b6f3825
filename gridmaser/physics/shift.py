"""The Zeeman shift on a grid of frequency bins."""

import numpy as np

STENCIL_REACH = 4


def is_whole(bins: float) -> bool:
    """Whether a shift is a whole number of bins, up to the rounding of typed values."""
    return abs(bins - round(bins)) <= 1e-9 * abs(bins)


def lagrange_weights(fraction: float, reach: int = STENCIL_REACH) -> np.ndarray:
    """Weights of the bins −reach … reach that interpolate to `fraction` of a bin."""
    nodes = np.arange(-reach, reach + 1)
    return np.array([np.prod((fraction - nodes[nodes != j]) / (j - nodes[nodes != j])) for j in nodes])
