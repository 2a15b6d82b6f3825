"""Telling a spectrum's emission from its empty channels."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gridmaser.fitting.spectra.response import Smoothing, across

# A line is detected if its mean over one of these numbers of channels is this many σ.
_SPANS = 1, 3, 7, 15, 31
DETECTED = 5.0
# It then goes on for as long as the mean of three channels is above this many σ, and for a few channels more.
_FAINT = 1.5
_MARGIN = 2
_ITERATIONS = 6
# The median size of a Gaussian's deviates, in σ.
_MEDIAN_SIZE = 0.6745


class Emission(NamedTuple):
    """`flux` is I less its baseline, and 0 where it is missing. `has_emission` marks the channels of detected lines."""

    flux: np.ndarray
    has_emission: np.ndarray
    highest_sigmas: float


def _in_sigmas(signal: np.ndarray, span: int, smoothing: Smoothing) -> np.ndarray:
    """The significance of the mean of `span` channels, from that of each."""
    variance = span + 2 * sum(value * max(span - lag, 0) for lag, value in enumerate(smoothing.correlations, 1))
    return np.asarray(ndimage.uniform_filter1d(signal, span, mode="constant") * span / np.sqrt(variance))


def _with_emission(signal: np.ndarray, smoothing: Smoothing) -> tuple[np.ndarray, float]:
    significance = np.max([_in_sigmas(signal, span, smoothing) for span in _SPANS], axis=0)
    runs, _ = ndimage.label(_in_sigmas(signal, 3, smoothing) > _FAINT)
    has_emission = np.zeros(signal.size, bool)
    for span in _SPANS:
        # A bright line must not be seen through the wide means beside it.
        rest = np.where(has_emission, 0, signal)
        detected = runs[(_in_sigmas(rest, span, smoothing) > DETECTED) & (runs > 0)]
        has_emission |= np.isin(runs, detected)
    return ndimage.binary_dilation(has_emission, iterations=_MARGIN), float(significance.max())


def baseline_through(velocities: np.ndarray, flux: np.ndarray, is_empty: np.ndarray, degree: int | None) -> np.ndarray:
    """The polynomial through the empty channels, at every channel; 0 if there is no `degree`."""
    if degree is None or is_empty.sum() <= degree:
        return np.zeros(flux.size)
    powers = np.polynomial.legendre.legvander(across(velocities), degree)
    return np.asarray(powers @ np.linalg.lstsq(powers[is_empty], flux[is_empty], rcond=None)[0])


def _rough_noise(flux: np.ndarray, smoothing: Smoothing) -> float:
    """From the second differences, which neither a line's slope nor a baseline changes much."""
    first, second = (*smoothing.correlations, 0, 0)[:2]
    bends = abs(np.diff(flux[np.isfinite(flux)], 2))
    return float(np.median(bends) / _MEDIAN_SIZE / np.sqrt(6 - 8 * first + 2 * second))


def find_emission(
    velocities: np.ndarray, flux: np.ndarray, noise: np.ndarray, smoothing: Smoothing, degree: int | None
) -> Emission:
    """In Stokes I. Where its `noise` is NaN, that is estimated along the way."""
    is_measured = np.isfinite(flux)
    level = _rough_noise(flux, smoothing)
    is_empty = is_measured & (flux <= np.nanmedian(flux))
    for _ in range(_ITERATIONS):
        line = np.nan_to_num(flux - baseline_through(velocities, flux, is_empty, degree))
        signal = line / np.where(np.isnan(noise), level + 1e-12 * abs(line).max() + 1e-300, noise)
        has_emission, highest = _with_emission(signal, smoothing)
        if (is_measured & ~has_emission).sum() > 2 + (degree or 0):
            is_empty = is_measured & ~has_emission
            level = float(np.sqrt(np.mean(line[is_empty] ** 2)))
    return Emission(line, has_emission, highest)
