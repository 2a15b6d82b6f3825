"""How a spectrometer sees a spectrum: each channel's mean, any smoothing, and the noise that goes with it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, solve_banded

from gridmaser.errors import BadInput


class Smoothing(NamedTuple):
    """A channel's value is Σ `weights` × the spectrum's integral up to `edges`, which are in channels from its middle.

    `correlations` are those of the noise of channels 1, 2, … apart.
    """

    edges: tuple[float, ...]
    weights: tuple[float, ...]
    correlations: tuple[float, ...]


UNSMOOTHED = Smoothing((-0.5, 0.5), (-1.0, 1.0), ())
# The mean of three channels, with the weights 1/4, 1/2 and 1/4.
HANNING = Smoothing((-1.5, -0.5, 0.5, 1.5), (-0.25, -0.25, 0.25, 0.25), (2 / 3, 1 / 6))
# Hanning smoothing leaves no noise that alternates from channel to channel. Real data have some, from rounding at
# least, so this share of the variance is taken as white.
_WHITE_SHARE = 0.01


def smoothing_called(name: str | None) -> Smoothing:
    known = {"none": UNSMOOTHED, "hanning": HANNING, "hann": HANNING}
    word = str(name).strip().lower()
    if word not in known:
        raise BadInput(f"--smoothing {name} should be hanning or none.")
    return known[word]


def channel_widths(velocities: np.ndarray) -> np.ndarray:
    """A missing channel leaves a gap, not a wider neighbour."""
    gaps = np.diff(velocities)
    return np.asarray(np.minimum(np.append(gaps, gaps[-1]), np.insert(gaps, 0, gaps[0])))


def _integrals_up_to(profiles: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Of profiles (row, place, step), from their start to `positions` (place, position), in steps.

    The trapezoid rule with its end correction gives the integral at each step, and a cubic joins those.
    """
    rows, places, steps = profiles.shape
    integrals = profiles.cumsum(axis=-1) - profiles / 2
    integrals[..., 1:-1] -= (profiles[..., 2:] - profiles[..., :-2]) / 24
    positions = positions.clip(0, steps - 1)
    before = np.minimum(positions.astype(int), steps - 2)
    x = positions - before
    before += steps * np.arange(places)[:, None]
    integrals = integrals.reshape(rows, -1)
    slopes = profiles.reshape(rows, -1)
    rise = x * x * (3 - 2 * x)
    found = integrals.take(before, axis=1) * (1 - rise) + integrals.take(before + 1, axis=1) * rise
    found += slopes.take(before, axis=1) * (x * (1 - x) ** 2)
    found -= slopes.take(before + 1, axis=1) * (x * x * (1 - x))
    return np.asarray(found)


class Spectrometer:
    """Its channels lie at rising `velocities`, in km/s."""

    def __init__(self, velocities: np.ndarray, widths: np.ndarray, smoothing: Smoothing) -> None:
        self._velocities = velocities
        self._widths = widths
        self._smoothing = smoothing
        self._margin = max(smoothing.edges) * widths.max()

    def add_means(self, spectra: np.ndarray, profiles: np.ndarray, first: np.ndarray, step: np.ndarray) -> None:
        """Add to `spectra` (row, place, channel) what it sees of `profiles` (row, place, step).

        At each place these start at the velocity `first`, and go on by a negative `step`.
        """
        last = first + step * (profiles.shape[-1] - 1)
        lowest = self._velocities.searchsorted(last - self._margin)
        count = int((self._velocities.searchsorted(first + self._margin) - lowest).max(initial=0))
        # The same number of channels for every place.
        channels = np.minimum(lowest, self._velocities.size - count)[:, None] + np.arange(count)
        widths = self._widths[channels]
        edges = self._velocities[channels][:, None] + widths[:, None] * np.array(self._smoothing.edges)[:, None]
        positions = (edges - first[:, None, None]) / step[:, None, None]
        integrals = _integrals_up_to(profiles, positions.reshape(len(first), -1)).reshape(len(profiles), *edges.shape)
        means = np.einsum("rpec,e->rpc", integrals, self._smoothing.weights) * (step[:, None] / widths)
        spectra[:, np.arange(len(first))[:, None], channels] += means


class Whitening:
    """Turns one Stokes parameter's channels into independent numbers of unit noise, less any baseline.

    Channels with no noise (NaN) count for nothing. `share` is the χ² that the noise gives each of the others.
    """

    def __init__(self, velocities: np.ndarray, noise: np.ndarray, smoothing: Smoothing, degree: int | None) -> None:
        self._inverse_noise = np.nan_to_num(1 / noise)
        self._root = self._root_of_correlation(velocities, np.isfinite(noise), smoothing.correlations)
        waves = np.linspace(0, np.pi, 200)
        power = 1 + 2 * sum(value * np.cos(lag * waves) for lag, value in enumerate(smoothing.correlations, 1))
        if smoothing.correlations:
            self.share = float(np.mean(power / (power + _WHITE_SHARE)))
        else:
            self.share = 1.0
        self._polynomials = np.empty((0, velocities.size))
        if degree is not None and np.isfinite(noise).any():
            self._polynomials = np.polynomial.legendre.legvander(across(velocities), degree).T
        self._baselines, self._triangle = np.linalg.qr(self._decorrelated(self._polynomials).T)

    @staticmethod
    def _root_of_correlation(
        velocities: np.ndarray, is_measured: np.ndarray, correlations: tuple[float, ...]
    ) -> np.ndarray | None:
        """L, where L Lᵀ is the noise's correlation matrix; in LAPACK's form for a lower band."""
        if not correlations:
            return None
        numbers = np.cumsum(np.round(np.diff(velocities, prepend=velocities[0]) / channel_widths(velocities)))
        by_distance = np.array([1, *correlations, 0])
        band = np.zeros((len(correlations) + 1, velocities.size))
        band[0] = 1 + _WHITE_SHARE
        for lag in range(1, len(band)):
            distance = (numbers[lag:] - numbers[:-lag]).clip(lag, len(band)).astype(int)
            band[lag, :-lag] = by_distance[distance] * is_measured[lag:] * is_measured[:-lag]
        return np.asarray(cholesky_banded(band, lower=True))

    def _decorrelated(self, spectra: np.ndarray) -> np.ndarray:
        scaled = spectra * self._inverse_noise
        if self._root is None or not len(spectra):
            return np.asarray(scaled)
        return np.asarray(solve_banded((len(self._root) - 1, 0), self._root, scaled.T, check_finite=False).T)

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        """Of rows (place, channel)."""
        white = self._decorrelated(spectra)
        if not len(self._polynomials):
            return white
        return np.asarray(white - white @ self._baselines @ self._baselines.T)

    def baseline(self, spectrum: np.ndarray) -> np.ndarray:
        """The polynomial that fits these channels best, in their own unit."""
        amounts = self._decorrelated(spectrum[None])[0] @ self._baselines
        return np.asarray(np.linalg.solve(self._triangle, amounts) @ self._polynomials)


def across(velocities: np.ndarray) -> np.ndarray:
    """From −1 at the first channel to 1 at the last."""
    return np.asarray(2 * (velocities - velocities[0]) / np.ptp(velocities) - 1)
