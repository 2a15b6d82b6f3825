"""The Zeeman shift on a grid of frequency bins."""

import numpy as np

STENCIL_REACH = 4


def is_whole(bins: float) -> bool:
    """Whether a shift is a whole number of bins, up to the rounding of typed values."""
    return abs(bins - round(bins)) <= 1e-9 * abs(bins)


def lagrange_weights(fraction: float | np.ndarray, reach: int = STENCIL_REACH) -> np.ndarray:
    """Weights of the bins −reach … reach, along a last axis, that interpolate to `fraction` of a bin."""
    nodes = np.arange(-reach, reach + 1)
    offsets = np.subtract.outer(fraction, nodes)
    return np.stack([np.prod(offsets[..., nodes != j] / (j - nodes[nodes != j]), axis=-1) for j in nodes], axis=-1)
