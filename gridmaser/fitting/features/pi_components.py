"""Telling the π components of a resolved Zeeman pattern from the σ ones."""

import numpy as np

from gridmaser.fitting.model.light import Light
from gridmaser.physics.levels import GROUPS, transitions

# From this many Doppler widths on, the π components stand apart from the σ ones.
_APART = 0.7
# As shares of the way from π to σ. Half-way, the light is dimmed by up to e⁻⁹.
_ON_PI = 0.2
_FADE_STARTS = 0.65
_STEEPNESS = 400.0


def _way_to_sigma(light: Light) -> np.ndarray:
    """For each bin: 0 on a π resonance, 1 on a σ one, and ½ as far from both."""
    distance = {}
    for group in GROUPS:
        resonances = [resonance for resonance, _ in transitions(light.chain.line, group)]
        distance[group] = abs(np.subtract.outer(light.varpi, resonances)).min(axis=1)
    to_pi = distance[0]
    to_sigma = np.minimum(distance[1], distance[-1])
    between = to_pi / (to_pi + to_sigma + 1e-300)
    return np.asarray(np.where(to_pi > abs(light.chain.zeeman_shift), np.maximum(between, _FADE_STARTS), between))


def fading_of_pi(profile: np.ndarray, light: Light) -> np.ndarray:
    """A factor (row, bin) that hides the profile's π components, if they stand apart and reach half of a σ one.

    It changes smoothly with the cloud, even where a σ peak sinks into the wing of π. A cut at the dip between them
    would jump there, and no spline could follow it.
    """
    chain = light.chain
    if abs(chain.zeeman_shift) < _APART * chain.doppler_width:
        return np.ones_like(profile)
    way = _way_to_sigma(light)
    of_sigma = profile.max(axis=-1, where=way >= _FADE_STARTS, initial=1e-300, keepdims=True)
    # Two σ components that overlap are bright at the centre too. π is the linearly polarized light there, or else
    # what is more than their Doppler wings could give.
    _, p, w, _ = light.stokes
    wings = 2 * of_sigma * np.exp(-((chain.zeeman_shift / chain.doppler_width) ** 2))
    surely_pi = np.maximum(np.hypot(p, w), profile - wings)
    of_pi = surely_pi.max(axis=-1, where=way < _ON_PI, initial=0, keepdims=True)
    strength = (2 * np.minimum(of_pi, of_sigma) / of_sigma - 1).clip(min=0) ** 2
    return np.asarray(np.exp(-_STEEPNESS * strength * (_FADE_STARTS - way).clip(min=0) ** 2))
