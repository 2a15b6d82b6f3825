"""Picking one component out of a resolved Zeeman pattern. Profiles are (row, bin)."""

import numpy as np

from gridmaser.analysis.profiles import full_width, on_own_bins, peak_index
from gridmaser.job.parameters import Parameters
from gridmaser.physics.resolution import BLENDED_WIDTHS


def may_be_resolved(chain: Parameters) -> bool:
    return bool(chain.regime.splitting > BLENDED_WIDTHS)


def _between(is_start: np.ndarray, is_stop: np.ndarray) -> np.ndarray:
    """From each row's last start to its first stop, or else to the band's ends."""
    bins = np.arange(is_start.shape[-1])
    first = np.where(is_start, bins, 0).max(axis=-1, keepdims=True)
    last = np.where(is_stop, bins, bins[-1]).min(axis=-1, keepdims=True)
    return np.asarray((bins >= first) & (bins <= last))


def brightest_component(profile: np.ndarray) -> np.ndarray:
    """The bins around the highest peak, up to the nearest dips below half of it.

    Of two equal peaks, it is that of the higher frequency.
    """
    bins = np.arange(profile.shape[-1])
    padded = np.pad(profile, ((0, 0), (1, 1)), mode="edge")
    before = padded[:, :-2]
    after = padded[:, 2:]
    peak = peak_index(profile)[:, None]
    highest = np.take_along_axis(profile, peak, -1)
    is_dip = (profile < highest / 2) & (profile <= before) & (profile <= after)
    return _between(is_dip & (bins < peak), is_dip & (bins > peak))


def component_width(intensity: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The FWHM of the brightest component, along the last axis of any array, in the unit of x."""

    def width(own: np.ndarray, own_x: np.ndarray) -> np.ndarray:
        rows = own.reshape(-1, own_x.size)
        return full_width(rows * brightest_component(rows), own_x).reshape(own.shape[:-1])

    return on_own_bins(width, intensity, x)
