"""An observed spectrum made ready to fit: its range, its line's channels, and its noise."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from gridmaser.analysis.observed.channels import SPEED_OF_LIGHT_KMS
from gridmaser.analysis.observed.spectrum import PARAMETERS, Spectrum
from gridmaser.errors import BadInput
from gridmaser.fitting.spectra.emission import Emission, baseline_through, find_emission
from gridmaser.fitting.spectra.response import HANNING, Smoothing, smoothing_called
from gridmaser.job.presets import SAME_SOURCE, preset_near
from gridmaser.units import in_unit

VelocityRange = str | slice | tuple[float | None, float | None] | None

_FEWEST_CHANNELS = 6
_FEWEST_EMPTY = 10
_HIGHEST_DEGREE = 9
# The empty channels contradict a given noise if they differ by this many of their own σ, and by this share.
_SIGMAS = 3.0
_LEAST_SHARE = 0.03
# A file's rest frequency is another line's if it differs from the sweep's by more than this share.
_OTHER_LINE = 1e-4


@dataclass(frozen=True)
class Observation:
    """`flux` and `noise` are (4, channel), at rising radio `velocities` in km/s, and NaN where nothing was measured.

    `noise_channels` is how many independent channels the noise was measured in, and infinite if it was given.
    """

    velocities: np.ndarray
    flux: np.ndarray
    noise: np.ndarray
    unit: str
    smoothing: Smoothing
    baseline: int | None
    emission: Emission
    noise_channels: float
    notes: list[str]

    @property
    def has(self) -> np.ndarray:
        """Which of I, Q, U and V."""
        return np.asarray(np.isfinite(self.flux).any(axis=1))


def _ends(velocity_range: VelocityRange) -> tuple[float, float]:
    refusal = BadInput(f"--range {velocity_range} should be LOW:HIGH, two velocities in km/s.")
    if velocity_range is None:
        return -np.inf, np.inf
    ends: object = velocity_range
    if isinstance(velocity_range, str):
        ends = [text.strip() or None for text in velocity_range.replace("−", "-").split(":")]
    elif isinstance(velocity_range, slice):
        ends = [velocity_range.start, velocity_range.stop]
    in_kms = cast(Sequence[float | None], in_unit(ends, "km/s", "--range"))
    try:
        first, second = in_kms
        low = -np.inf if first is None else float(first)
        high = np.inf if second is None else float(second)
    except (TypeError, ValueError):
        raise refusal from None
    if np.isnan(low) or np.isnan(high):
        raise refusal
    return min(low, high), max(low, high)


def _checked_degree(baseline: int | None) -> int | None:
    if baseline is None:
        return None
    try:
        if not isinstance(baseline, bool) and 0 <= operator.index(baseline) <= _HIGHEST_DEGREE:
            return int(baseline)
    except TypeError:
        pass
    raise BadInput(f"--baseline {baseline} should be a polynomial's degree, from 0 to {_HIGHEST_DEGREE}.")


def _baseline_terms(degree: int | None) -> int:
    if degree is None:
        return 0
    return degree + 1


@dataclass(frozen=True)
class _Empty:
    """What the empty channels hold, less the baseline: (4, channel), and NaN elsewhere."""

    flux: np.ndarray
    smoothing: Smoothing
    degree: int | None

    @property
    def counts(self) -> np.ndarray:
        """Of each parameter, less what its baseline takes."""
        return np.asarray(np.isfinite(self.flux).sum(axis=1) - _baseline_terms(self.degree))

    @property
    def independent_counts(self) -> np.ndarray:
        """For a variance."""
        return np.asarray(self.counts / (1 + 2 * sum(value**2 for value in self.smoothing.correlations)))

    @property
    def levels(self) -> np.ndarray:
        return np.asarray(np.sqrt(np.nansum(self.flux**2, axis=1) / np.maximum(self.counts, 1)))


def _disagreement_notes(empty: _Empty, noise: np.ndarray, is_given: np.ndarray) -> Iterator[str]:
    rows = np.flatnonzero(is_given & (empty.counts >= _FEWEST_EMPTY))
    if not rows.size:
        return
    ratios = _Empty(empty.flux / noise, empty.smoothing, empty.degree).levels[rows]
    counts = empty.independent_counts[rows]
    # Each on its own, and all together.
    ratios = np.append(ratios, np.sqrt(np.average(ratios**2, weights=counts)))
    counts = np.append(counts, counts.sum())
    if (abs(np.log(ratios + 1e-300)) > np.maximum(_SIGMAS / np.sqrt(2 * counts), _LEAST_SHARE)).any():
        measured = ", ".join(f"{PARAMETERS[row]} {empty.levels[row]:#.2g}" for row in rows)
        yield f"the empty channels disagree with the given noise (they give {measured}, or {ratios[-1]:.2f} times it)"


def _smoothing_notes(empty: _Empty) -> Iterator[str]:
    """From how alike neighbouring channels are."""
    scaled = empty.flux / (empty.levels[:, None] + 1e-300)
    products = scaled[:, 1:] * scaled[:, :-1]
    products = products[np.isfinite(products)]
    if products.size < 2 * _FEWEST_EMPTY:
        return
    correlation = products.mean()
    expected = (*empty.smoothing.correlations, 0)[0]
    if abs(correlation - expected) < max(_SIGMAS / np.sqrt(products.size), 0.2):
        return
    if empty.smoothing is HANNING:
        yield f"the noise is not Hanning-smoothed (neighbouring channels are correlated by {correlation:.2f}, not 0.67)"
    elif correlation > 0:
        yield (
            f"the noise is correlated, so the errors are too small (neighbouring channels by {correlation:.2f}: "
            "try --smoothing hanning, or --baseline)"
        )


def _empty_channels(
    velocities: np.ndarray, flux: np.ndarray, has_emission: np.ndarray, degree: int | None
) -> np.ndarray:
    empty = np.where(has_emission, np.nan, flux)
    return np.array([row - baseline_through(velocities, row, np.isfinite(row), degree) for row in empty])


def _is_padding(flux: np.ndarray) -> np.ndarray:
    """Channels at the band's ends that a program has filled with zeros. They would pass for very little noise."""
    is_zero = (np.nan_to_num(flux) == 0).all(axis=0)
    from_below = np.logical_and.accumulate(is_zero)
    from_above = np.logical_and.accumulate(is_zero[::-1])[::-1]
    if is_zero.all():
        return ~is_zero
    return np.asarray(from_below | from_above)


def _frequency_notes(spectrum: Spectrum, rest_frequency: float) -> Iterator[str]:
    if spectrum.rest_frequency and abs(spectrum.rest_frequency / rest_frequency - 1) > _OTHER_LINE:
        stated = spectrum.rest_frequency / 1e9
        own = rest_frequency / 1e9
        yield f"the file may be of another line (its rest frequency is {stated:.6f} GHz, and the sweep's {own:.6f})"
    elif spectrum.is_frequency and not spectrum.rest_frequency:
        shifts = 1 - spectrum.velocities(rest_frequency) / SPEED_OF_LIGHT_KMS
        other = preset_near(float(np.median(shifts)) * rest_frequency, SAME_SOURCE)
        if other and abs(shifts - 1).min() > SAME_SOURCE:
            yield f"the file may be of another line (its frequencies are those of {other})"


def prepared(
    spectrum: Spectrum,
    rest_frequency: float,
    velocity_range: VelocityRange = None,
    baseline: int | None = None,
    smoothing: str | None = None,
) -> Observation:
    """Noise that nobody gave is measured in the empty channels, also in those beyond the range."""
    response = smoothing_called(smoothing)
    degree = _checked_degree(baseline)
    low, high = _ends(velocity_range)
    velocities = spectrum.velocities(rest_frequency)
    order = velocities.argsort()
    velocities = velocities[order]
    flux = spectrum.flux[:, order]
    noise = spectrum.noise[:, order]
    flux[:, _is_padding(flux)] = np.nan
    inside = (velocities >= low) & (velocities <= high)
    if np.isfinite(flux[0, inside]).sum() < _FEWEST_CHANNELS + _baseline_terms(degree):
        raise BadInput(
            f"{spectrum.source} has too few channels to fit from {low:g} to {high:g} km/s; "
            f"its own run from {velocities[0]:g} to {velocities[-1]:g}."
        )

    def empty_in(channels: np.ndarray) -> _Empty:
        own_velocities = velocities[channels]
        own_flux = flux[:, channels]
        has_emission = find_emission(own_velocities, own_flux[0], noise[0, channels], response, degree).has_emission
        return _Empty(_empty_channels(own_velocities, own_flux, has_emission, degree), response, degree)

    if degree is None:
        empty = empty_in(np.ones_like(inside))
    else:
        # A baseline need only hold within the range.
        empty = empty_in(inside)
    is_lacking = (np.isfinite(flux) & np.isnan(noise)).any(axis=1)
    for row in np.flatnonzero(is_lacking):
        if empty.counts[row] < _FEWEST_EMPTY or not empty.levels[row] > 1e-9 * np.nanmax(abs(flux[row])):
            raise BadInput(
                f"{spectrum.source}: {PARAMETERS[row]} needs a positive error, and there are too few empty channels "
                f"with noise to measure it in; add the column {PARAMETERS[row]}_err, or give --noise. "
                "A continuum needs --baseline 0, a slope --baseline 1, and a curve a higher degree."
            )
    notes = [*_disagreement_notes(empty, noise, ~is_lacking), *_smoothing_notes(empty)]
    notes += _frequency_notes(spectrum, rest_frequency)
    noise = np.where(np.isnan(noise), empty.levels[:, None], noise)
    noise[np.isnan(flux)] = np.nan
    if is_lacking.any():
        noise_channels = float(empty.independent_counts[is_lacking].sum())
    else:
        noise_channels = np.inf
    velocities = velocities[inside]
    flux = flux[:, inside]
    noise = noise[:, inside]
    emission = find_emission(velocities, flux[0], noise[0], response, degree)
    return Observation(velocities, flux, noise, spectrum.unit, response, degree, emission, noise_channels, notes)
