"""R₀: the stimulated emission rate of the most saturated molecules, for any line on an even band."""

import math

import numpy as np
from scipy import fft

from gridmaser.physics.levels import GROUPS, Line, reach, transitions
from gridmaser.physics.shift import lagrange_weights
from gridmaser.solver.lanes import TAPS
from gridmaser.solver.problem import Cloud
from gridmaser.solver.response.level_equations import group_mixing

_STENCIL = TAPS // 2
# A peak that rises by less than this share above a bin is that bin's, as a centred line's is.
_ON_A_BIN = 1e-4


class StimulatedRates:
    """Gives a₋ + a₀ + a₊ of equation 1 by velocity, from light on the bins from −`half` to `half`, `step` s⁻¹ apart.

    Each velocity feels the light at every transition of the line, so its rate is a correlation of the light with the
    line's pattern. Only the velocities whose transitions all lie within the band count.
    """

    def __init__(self, cloud: Cloud, line: Line, step: float, half: int) -> None:
        self._opposite = cloud.opposite
        self._margin = math.ceil(reach(line) / step) + _STENCIL
        self._bins = 2 * half + 1
        self._size = fft.next_fast_len(self._bins, real=True)
        # What each Stokes parameter of each bin adds to the rate of the molecules at rest.
        weights = np.zeros((4, 2 * self._margin + 1))
        for group, mixing in zip(GROUPS, group_mixing(cloud.theta), strict=True):
            places, shares = np.array(transitions(line, group)).T / [[step], [1]]
            nearest = places.round().astype(int)
            taps = nearest[:, None] + self._margin + np.arange(-_STENCIL, _STENCIL + 1)
            pattern = shares[:, None] * lagrange_weights(places - nearest, _STENCIL)
            weights += np.outer(mixing, np.bincount(taps.ravel(), pattern.ravel(), weights.shape[1]))
        self._spectrum = fft.rfft(weights, self._size).conj()

    def largest(self, light: np.ndarray) -> float:
        """R₀/Γ under `light`, which is (rays, 4, bins) and holds (i, p, w, v) in I_sat."""
        summed = (fft.rfft(light, self._size) * self._spectrum).sum(axis=1)
        by_ray = fft.irfft(summed, self._size)[:, : self._bins - 2 * self._margin]
        if self._opposite:
            by_ray[1] = by_ray[1, ::-1].copy()
        rates = by_ray.sum(axis=0)
        best = int(rates.argmax())
        if not 0 < best < rates.size - 1 or rates[best - 1 : best + 2].min() <= 0:
            return float(rates[best])
        # The peak lies between bins, where its logarithm is nearly a parabola.
        before, middle, after = np.log(rates[best - 1 : best + 2])
        rise = (after - before) ** 2 / (8 * (2 * middle - before - after) + 1e-300)
        return float(rates[best] * (math.exp(rise) if rise > _ON_A_BIN else 1))
