"""Stokes vectors as their logarithms, in which an iteration can mix them without leaving m ≤ 1.

The Stokes axis is the second last.
"""

import numpy as np

# Keeps fully polarized light at a finite distance.
_SOFTENING = 1 - 1e-3


def _length(vector: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...kn,...kn->...n", vector, vector))[..., None, :] + 1e-100


def to_logarithm(stokes: np.ndarray) -> np.ndarray:
    """(G, b) such that the vector is eᴳ (cosh |b|, sinh |b| b/|b|), up to the softening."""
    logarithm = stokes / stokes[..., :1, :]
    degree = _length(logarithm[..., 1:, :])
    soft = _SOFTENING * np.minimum(degree, 1)
    logarithm[..., 1:, :] *= np.arctanh(soft) / degree
    logarithm[..., :1, :] = np.log(stokes[..., :1, :] * np.sqrt(1 - soft * soft))
    return logarithm


def from_logarithm(logarithm: np.ndarray) -> np.ndarray:
    """The inverse of `to_logarithm`."""
    rapidity = _length(logarithm[..., 1:, :])
    soft = np.minimum(np.tanh(rapidity), _SOFTENING)
    intensity = np.exp(logarithm[..., :1, :]) / np.sqrt(1 - soft * soft)
    stokes = logarithm * (intensity * soft / (_SOFTENING * rapidity))
    stokes[..., :1, :] = intensity
    return stokes


def amplified(seed: np.ndarray, total_gain: np.ndarray) -> np.ndarray:
    """Roughly the logarithm of `seed` (4,) after the integrated gain (G_i, G_p, G_v), (…, 3, bins)."""
    gain_i, gain_p, gain_v = np.moveaxis(total_gain, -2, 0)
    boost = np.stack([gain_i, -gain_p, np.zeros_like(gain_i), -gain_v], axis=-2)
    boost += to_logarithm(seed[:, None])
    rapidity = _length(boost[..., 1:, :])
    # The intensity of light too polarized for the softening moves into G.
    capped = np.minimum(rapidity, np.arctanh(_SOFTENING))
    boost[..., :1, :] += rapidity - capped
    boost[..., 1:, :] *= capped / rapidity
    return boost
