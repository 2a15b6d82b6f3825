"""Sines and cosines of angles in degrees, which are exactly 0 and ±1 at the multiples of 90°.

SciPy has the same, but importing it would double the time that a command takes to start.
"""

import numpy as np

from gridmaser.physics.values import Values


def sine(angle: Values) -> Values:
    half_turns = np.rint(angle / 180)
    return (1 - 2 * (half_turns % 2)) * np.sin(np.radians(angle - 180 * half_turns)) + 0.0


def cosine(angle: Values) -> Values:
    return sine(90 - abs(angle))
