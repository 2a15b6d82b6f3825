"""Intensity as a gain, which changes slowly enough to interpolate.

A scalar maser obeys ln(i / seed) + S (i − seed) = g τ_f, where g is its unsaturated gain and S says how easily it
saturates. So that g is nearly the same at every depth, while i itself spans ten decades.
"""

import numpy as np
from scipy.special import wrightomega

from gridmaser.fitting.model.families import TAU_F, Family

_LEAST_SATURATION = 1.0
_MOST_SATURATION = 30.0
_TINY = 1e-100


class Gain:
    """Converts between i and g for one family. Arrays of either have a row for each place."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self.saturation = self._steadiest_saturation()

    def _steadiest_saturation(self) -> float:
        """The S with which g changes least from one τ_f of the store to the next."""
        places = self._family.node_places
        peak = np.where(self._family.done, self._family.table("peak_i"), np.nan)
        seed = self.seeds(places)
        depth = self.depths(places)
        lost = -np.diff(np.log(peak / seed) / depth, axis=TAU_F)
        gained = np.diff((peak - seed) / depth, axis=TAU_F)
        best = np.nansum(lost * gained) / (np.nansum(gained**2) + _TINY)
        # `peak_i` counts both rays.
        return float(np.clip(best * self._family.chain.rays, _LEAST_SATURATION, _MOST_SATURATION))

    def seeds(self, places: np.ndarray) -> np.ndarray:
        return self._family.column(places, "seed_intensity", self._family.chain.seed[0])

    def depths(self, places: np.ndarray) -> np.ndarray:
        return np.maximum(places[..., TAU_F], _TINY)

    def of(self, intensity: np.ndarray, places: np.ndarray) -> np.ndarray:
        """g, from i (place, …) in I_sat."""
        seed = self.seeds(places)[:, None]
        growth = np.log(intensity / seed) + self.saturation * (intensity - seed)
        return np.asarray(growth / self.depths(places)[:, None])

    def intensity(self, gain: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The reverse. Wright's ω(x) solves ω + ln ω = x."""
        start = self.saturation * self.seeds(places)[:, None]
        growth = gain * self.depths(places)[:, None]
        return np.asarray(wrightomega(growth + np.log(start) + start) / self.saturation)
