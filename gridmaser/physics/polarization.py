"""Frames of linear polarization."""

from typing import cast

import numpy as np

from gridmaser.physics import degrees
from gridmaser.physics.values import Values

Stokes = tuple[float, float, float, float]
# The paper's φ is the position angle of an axis at right angles to the projected field.
FIELD_FROM_PHI = 90.0


def angle_factors(theta: Values) -> tuple[Values, Values]:
    """c = cos θ and s² = sin² θ of equations 1 and 3, for θ in degrees; exactly zero where they should be."""
    return degrees.cosine(theta), degrees.sine(theta) ** 2


def to_field_frame(q: Values, u: Values, phi: Values | float) -> tuple[Values, Values]:
    """p = q cos 2φ + u sin 2φ of equation 1, and w = u cos 2φ − q sin 2φ, for φ in degrees.

    These are Stokes q and u on the field's axes, so p < 0 lies along the field. −φ turns them back.
    """
    doubled = cast(Values, 2 * phi)
    cosine, sine = degrees.cosine(doubled), degrees.sine(doubled)
    return q * cosine + u * sine, u * cosine - q * sine


def gkk_polarization(theta: Values) -> Values:
    """p/i in the saturated limit of Goldreich, Keeley & Kwan (1973), for θ in degrees.

    (3 sin² θ − 2) / (3 sin² θ), and −1 where sin² θ ≤ 1/3.
    """
    return 1 - 2 / (3 * np.maximum(degrees.sine(theta) ** 2, 1 / 3))
