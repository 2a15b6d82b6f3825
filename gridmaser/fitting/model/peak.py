"""The numbers at the peak of i, which every fit reports."""

from typing import NamedTuple

import numpy as np

from gridmaser.analysis import profiles
from gridmaser.fitting.model.emulator import Numbers
from gridmaser.fitting.model.gain import Gain
from gridmaser.fitting.model.light import Light
from gridmaser.physics.polarization import FIELD_FROM_PHI


class Peak(NamedTuple):
    """i in I_sat, p/i and w/i, and the store's `peak_i` and `peak_rate`; each for every place."""

    i: np.ndarray
    p: np.ndarray
    w: np.ndarray
    peak_i: np.ndarray
    peak_rate: np.ndarray

    @property
    def evpa_from_field(self) -> np.ndarray:
        """In degrees."""
        return np.asarray(np.degrees(np.arctan2(self.w, self.p)) / 2 - FIELD_FROM_PHI)


def describe_peak(light: Light, gain: Gain) -> Numbers:
    i, p, w, _ = light.stokes
    peak = profiles.peak_height(i)
    return {
        "gain": gain.of(peak[:, None], light.places),
        "p": profiles.at_peak(p / i, i)[:, None],
        "w": profiles.at_peak(w / i, i)[:, None],
        "records": np.log(np.column_stack([light.peak_i, light.peak_rate]) / peak[:, None]),
    }


def peak_of(numbers: Numbers, gain: Gain, places: np.ndarray, sign: np.ndarray) -> Peak:
    """The reverse of `describe_peak`, for a field that is reversed where `sign` is −1."""
    i = gain.intensity(numbers["gain"], places)[:, 0]
    peak_i, peak_rate = i * np.exp(numbers["records"].T)
    return Peak(i, numbers["p"][:, 0], sign * numbers["w"][:, 0], peak_i, peak_rate)
