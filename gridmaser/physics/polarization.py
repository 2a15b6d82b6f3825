"""Frames of linear polarization."""

from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

Stokes = tuple[float, float, float, float]
# The paper's φ is the position angle of an axis at right angles to the projected field.
FIELD_FROM_PHI = 90.0


def angle_factors(theta: Any) -> tuple[Any, Any]:
    """(cos θ, sin² θ) for θ in degrees; exactly zero where they should be."""
    return cosdg(theta), sindg(theta) ** 2


def to_field_frame(q: Any, u: Any, phi: Any) -> tuple[Any, Any]:
    """(p, w): Stokes q and u on axes turned by φ degrees, so p < 0 lies along the field. −φ turns them back."""
    cosine = cosdg(2 * phi)
    sine = sindg(2 * phi)
    return q * cosine + u * sine, u * cosine - q * sine


def gkk_polarization(theta: Any) -> Any:
    """p/i in the saturated limit of Goldreich, Keeley & Kwan (1973), for θ in degrees.

    (3 sin² θ − 2) / (3 sin² θ), and −1 where sin² θ ≤ 1/3.
    """
    return 1 - 2 / (3 * np.maximum(sindg(theta) ** 2, 1 / 3))
