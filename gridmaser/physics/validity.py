"""Where the model holds."""

from typing import Any, NamedTuple

import numpy as np

# Power broadening outgrows the paper's bins above this i (its section 7.2).
INTENSITY_LIMIT = 135.0
_LINEAR_SHARE, _CIRCULAR_SHARE = 0.1, 0.01


class Limits(NamedTuple):
    """The R₀ (s⁻¹) below which linear and circular polarization hold, and the i below which both do."""

    linear: float
    circular: float
    intensity: float


def triplet_limits(zeeman_shift: float) -> Limits:
    """Populations alone need R₀ well below gΩ = 2 Δω, and circular polarization ten times further."""
    return Limits(_LINEAR_SHARE * 2 * zeeman_shift, _CIRCULAR_SHARE * 2 * zeeman_shift, INTENSITY_LIMIT)


def excess(peak_i: Any, centre_rate: Any, most_rate: Any, most_intensity: Any) -> Any:
    """The larger of R₀ and i over its limit: the model holds below 1. NaN if unsolved."""
    return np.maximum(centre_rate / np.maximum(most_rate, 1e-200), peak_i / most_intensity)
