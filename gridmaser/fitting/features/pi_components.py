"""Telling the π components of a resolved Zeeman pattern from the σ ones."""

import numpy as np

from gridmaser.fitting.model.light import Light
from gridmaser.physics.levels import GROUPS, transitions

# From this many Doppler widths on, the π components stand apart from the σ ones.
_APART = 0.7


def nearer_to_pi(light: Light) -> np.ndarray:
    """The bins that belong to π components; none, unless those stand apart."""
    chain = light.chain
    if abs(chain.zeeman_shift) < _APART * chain.doppler_width:
        return np.zeros(light.varpi.size, bool)
    distance = {}
    for group in GROUPS:
        resonances = [resonance for resonance, _ in transitions(chain.line, group)]
        distance[group] = abs(np.subtract.outer(light.varpi, resonances)).min(axis=1)
    return np.asarray(distance[0] < np.minimum(distance[1], distance[-1]))
