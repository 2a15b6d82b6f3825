"""From the solutions at other depths to a first guess."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from gridmaser.physics.shift import interpolation_weights
from gridmaser.solver.problem import Guess

_MOST_GUESSES = 3
# How far to extrapolate in ln τ_f, in units of the last step.
_LONGEST_STEP = 2.1


def resampled(guess: Guess, depths: int, varpi: np.ndarray) -> np.ndarray:
    """A guess's values at this many even depths, and at the offsets `varpi`."""
    values = guess.values.astype(float)
    if not np.array_equal(varpi, guess.varpi):
        degree = min(3, guess.varpi.size - 1)
        spline = make_interp_spline(guess.varpi, values, k=degree, axis=2)
        values = spline(varpi.clip(guess.varpi[0], guess.varpi[-1]))
    if len(values) != depths:
        values = make_interp_spline(np.linspace(0, 1, len(values)), values, k=1)(np.linspace(0, 1, depths))
    return values


def guess_for(tau_f: float, known: Mapping[float, Guess]) -> Guess | None:
    """The nearest shallower of the `known` guesses, carried on to `tau_f` by a polynomial in ln τ_f if it can be."""
    nearest_first = [known[depth] for depth in sorted(known, reverse=True) if depth <= tau_f]
    if not nearest_first:
        return None
    nearest = nearest_first[0]
    # A guess of the whole cloud is at fractions of its depth, which do not follow a polynomial.
    if nearest.kind != "middle" or nearest.tau_f in (0, tau_f):
        return nearest
    used = [nearest]
    step = math.log(tau_f / nearest.tau_f)
    for guess in nearest_first[1:_MOST_GUESSES]:
        if guess.kind != nearest.kind or guess.tau_f == 0:
            break
        if step > _LONGEST_STEP * math.log(used[-1].tau_f / guess.tau_f):
            break
        used.append(guess)
    values = np.zeros(nearest.values.shape)
    log_depths = np.log([guess.tau_f / tau_f for guess in used])
    for guess, weight in zip(used, interpolation_weights(0.0, log_depths), strict=True):
        values += weight * resampled(guess, len(values), nearest.varpi)
    return replace(nearest, values=values)
