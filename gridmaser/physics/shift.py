"""The Zeeman shift on a grid of frequency bins."""

import numpy as np

STENCIL_REACH = 4


def is_whole(bins: float) -> bool:
    """Whether a shift is a whole number of bins, up to the rounding of typed values."""
    return abs(bins - round(bins)) <= 1e-9 * abs(bins)


def lagrange_weights(fraction: float | np.ndarray, reach: int = STENCIL_REACH) -> np.ndarray:
    """Weights of the bins −reach … reach, along a last axis, that interpolate to `fraction` of a bin.

    That of bin j is Π (fraction − k) / (j − k), over every other bin k.
    """
    nodes = np.arange(-reach, reach + 1)
    every_bin = np.tile(nodes, (nodes.size, 1))
    others = every_bin[every_bin != nodes[:, None]].reshape(nodes.size, nodes.size - 1)
    factors = np.subtract.outer(fraction, others) / (nodes[:, None] - others)
    return np.asarray(factors.prod(axis=-1))
