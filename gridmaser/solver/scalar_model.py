"""An unpolarized maser with γ = γ₀ / (1 + 16 i / 3), solved in closed form.

It is never a result. It gives first guesses, step sizes, and how far a band must be padded.
"""

import numpy as np

from gridmaser.physics.saturation import SATURATION


def fastest_gain(gain: np.ndarray) -> np.ndarray:
    """The gain of the polarization that grows fastest, from (γ_i, γ_p, γ_v)."""
    return gain[0] + np.hypot(gain[1], gain[2])


def exit_gain(unsaturated: np.ndarray, seed: float) -> np.ndarray:
    """G = ln(exit / seed) for the gain γ₀ τ_f: the root of G + (16/3) seed (eᴳ − 1) = γ₀ τ_f.

    With two rays, `seed` is the sum of both.
    """
    load = SATURATION * seed
    gain = np.minimum(unsaturated, np.log(unsaturated + load) - np.log(load))
    for _ in range(6):
        grown = np.exp(gain + np.log(load))
        gain -= (gain + grown - load - unsaturated) / (1 + grown)
    return gain


def inner_gain(unsaturated: np.ndarray, seed: float, counter_seed: float, fraction: np.ndarray) -> np.ndarray:
    """G of the ray with `seed` at each `fraction` of its way, as (fractions, bins), against a second ray."""
    whole = exit_gain(unsaturated, seed + counter_seed)
    target = np.outer(fraction, unsaturated)
    gain = np.zeros_like(target)
    width = whole / 2
    for _ in range(16):
        trial = gain + width
        emitted = seed * np.expm1(trial) - counter_seed * np.exp(whole) * np.expm1(-trial)
        gain = np.where(trial + SATURATION * emitted < target, trial, gain)
        width = width / 2
    return gain + width
