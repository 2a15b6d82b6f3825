"""Placing a model's line on the observed one, by a single coordinate that stays well behaved as B changes."""

import numpy as np

from gridmaser.fitting.spectra.windows import Windows

# In Doppler widths: the observed peak lies within this distance of some resonance.
_NEAR = 1.25


class Alignment:
    """The coordinate runs from 0 to 1, and says at which ϖ of the model the observed peak lies.

    A wide Zeeman pattern is nearly all dark, and its components move with B. So the coordinate runs over the pattern
    as it is in a weaker field, where the components just touch, and then moves with the component that it is on.
    """

    def __init__(self, windows: Windows, channel: float) -> None:
        """`channel` is the width of one, in s⁻¹."""
        self._windows = windows
        family = windows.family
        near = _NEAR * windows.widest + max(abs(chain.doppler_change) for chain in family.corners) / 2 + channel
        self._touching_field = family.chain.B
        if windows.is_split:
            gaps = np.diff(np.sort(windows.shifts))
            least_gap = gaps[gaps > 1e-3 * gaps.max()].min()
            self._touching_field = min(2 * near / least_gap, family.chain.B)
        self._half_range = abs(windows.centres(np.array([0, self._touching_field]))).max() + near

    def _patterns(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The windows' centres in the true field and in the weaker one."""
        fields = self._windows.fields(places)
        return self._windows.centres(fields), self._windows.centres(np.minimum(fields, self._touching_field))

    @staticmethod
    def _carried(varpi: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """From one pattern to the other, with the nearest window."""
        nearest = abs(source - varpi[:, None]).argmin(axis=1)
        return np.asarray(varpi + (target - source)[np.arange(varpi.size), nearest])

    def varpi(self, coordinate: np.ndarray, places: np.ndarray) -> np.ndarray:
        true, squeezed = self._patterns(places)
        return self._carried((2 * coordinate - 1) * self._half_range, squeezed, true)

    def coordinate(self, varpi: np.ndarray, places: np.ndarray) -> np.ndarray:
        true, squeezed = self._patterns(places)
        return np.asarray(((self._carried(varpi, true, squeezed) / self._half_range + 1) / 2).clip(0, 1))
