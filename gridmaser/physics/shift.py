"""The Zeeman shift on a grid of frequency bins."""

import functools

import numpy as np

STENCIL_REACH = 4


def is_whole(bins: float) -> bool:
    """Whether a shift is a whole number of bins, up to the rounding of typed values."""
    return abs(bins - round(bins)) <= 1e-9 * abs(bins)


@functools.cache
def _other_indices(count: int) -> np.ndarray:
    """Row j has every index below `count` but j."""
    return np.array([np.delete(np.arange(count), j) for j in range(count)])


def interpolation_weights(x: float | np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Lagrange's weights of the `nodes` (…, node), with which a polynomial through them is read at `x` (…).

    That of node j is Π (x − x_k) / (x_j − x_k), over every other node k.
    """
    others = nodes[..., _other_indices(nodes.shape[-1])]
    factors = (np.asarray(x)[..., None, None] - others) / (nodes[..., None] - others)
    return np.asarray(factors.prod(axis=-1))


def lagrange_weights(fraction: float | np.ndarray, reach: int = STENCIL_REACH) -> np.ndarray:
    """Weights of the bins −reach … reach, along a last axis, that read equation 1 at a `fraction` of a bin."""
    return interpolation_weights(fraction, np.arange(-reach, reach + 1))
