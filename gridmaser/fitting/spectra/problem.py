"""An observed spectrum against one family.

After the family's own coordinates come the line's velocity; with Q or U, the EVPA; and, if it is freed, the ratio of a
pair's heights. The flux scale, any leak of I into V and any baseline are linear, and take their best values.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from gridmaser.errors import BadInput
from gridmaser.fitting.model.emulator import Numbers
from gridmaser.fitting.model.families import FIELD
from gridmaser.fitting.model.space import Folded, Space
from gridmaser.fitting.search.hiding import along_the_valley
from gridmaser.fitting.search.problem import THREE_SIGMA, Problem
from gridmaser.fitting.search.starts import best_of_each_region, regions_of, spread_points
from gridmaser.fitting.spectra.alignment import Alignment
from gridmaser.fitting.spectra.emission import DETECTED
from gridmaser.fitting.spectra.observation import Observation
from gridmaser.fitting.spectra.response import Spectrometer, Whitening, channel_widths
from gridmaser.fitting.spectra.shapes import Shapes
from gridmaser.fitting.spectra.windows import BINS_PER_WIDTH
from gridmaser.physics.line import radio_velocity
from gridmaser.physics.polarization import FIELD_FROM_PHI

_I, _Q, _U, _V = range(4)
_POOL_POWER = 10
_STARTS = 20
# One component of a pair may be up to this many times as high as the other.
_MOST_HEIGHT_RATIO = 100.0
# A baseline is fitted over this many times the span that the line can reach.
_BASELINE_SPANS = 3
_MOST_PEAKS = 4
# Of the numbers in one batch's largest array.
_BATCH_NUMBERS = 60_000


class ModelSpectra(NamedTuple):
    """At each place. `spectra` (row, place, channel) are in the observation's unit, and have no baseline.

    `flux` is the peak of I before any averaging, and angles are in degrees.
    """

    spectra: np.ndarray
    residuals: np.ndarray
    velocity: np.ndarray
    field_angle: np.ndarray
    flux: np.ndarray
    leak: np.ndarray


class Judgement(NamedTuple):
    """Of a fit, on the line's channels alone."""

    chi2: float
    degrees_of_freedom: int
    is_acceptable: bool


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Over the channels."""
    return np.asarray(np.einsum("...c,...c->...", one, other))


class SpectrumProblem(Problem):
    """Only the `channels` that the line can reach are modelled. `rows` says which of I, Q, U and V."""

    worst_chi2 = np.inf
    is_always_probed = True
    bins_per_width = BINS_PER_WIDTH

    def __init__(
        self, shapes: Shapes, observation: Observation, channels: np.ndarray, leak: bool, heights: bool
    ) -> None:
        if heights and not shapes.windows.is_split:
            raise BadInput("--free heights is for a Zeeman pair, and this sweep's fields do not split the line.")
        space = Space(shapes.family, shapes.has_circular)
        size = space.size + 1 + shapes.has_linear + heights
        super().__init__(space, shapes.emulator, shapes.describe, shapes.gain, size)
        self.shapes = shapes
        self.observation = observation
        self.channels = channels
        self.has_linear_polarization = shapes.has_linear
        self.fits_leak = leak and shapes.has_circular
        self.fits_heights = heights
        self.rows = [_I]
        if shapes.has_linear:
            self.rows += [_Q, _U]
        if shapes.has_circular:
            self.rows.append(_V)

        self.velocities = observation.velocities[channels]
        self.flux = np.nan_to_num(observation.flux[self.rows][:, channels])
        self.noise = observation.noise[self.rows][:, channels]
        widths = channel_widths(observation.velocities)[channels]
        self.spectrometer = Spectrometer(self.velocities, widths, observation.smoothing)
        self.whitenings = [
            Whitening(self.velocities, noise, observation.smoothing, observation.baseline) for noise in self.noise
        ]
        self._white_data = self._whitened(self.flux[:, None])
        self.expected_chi2 = float(np.isfinite(self.noise).sum() * self.whitenings[0].share)

        self._kms = kms_per_varpi(shapes)
        self._alignment = Alignment(shapes.windows, widths.max() / -self._kms)
        self._peak_velocity = peak_velocity(observation)
        self.batch = max(_BATCH_NUMBERS // max(shapes.windows.shifts.size * shapes.windows.steps.size, widths.size), 8)
        self._observed_turn = 0.0
        if shapes.has_linear:
            weights = observation.emission.flux[channels].clip(min=0)
            self._observed_turn = float(np.arctan2(self.flux[_U] @ weights, self.flux[_Q] @ weights))

    def _whitened(self, spectra: np.ndarray) -> np.ndarray:
        return np.array([whiten(rows) for whiten, rows in zip(self.whitenings, spectra, strict=True)])

    def height_ratios(self, points: np.ndarray) -> np.ndarray:
        """By which the components of the higher velocity are scaled, over those of the lower."""
        return np.asarray(_MOST_HEIGHT_RATIO ** (2 * points[:, -1] - 1))

    def _window_heights(self, points: np.ndarray) -> np.ndarray | float:
        """(place, window, 1)."""
        if not self.fits_heights:
            return 1.0
        shifts = self.shapes.windows.shifts
        # Velocity falls as ϖ rises.
        sides = -np.sign(np.round(shifts / abs(shifts).max(), 6))
        return np.asarray(self.height_ratios(points)[:, None, None] ** (sides[:, None] / 2))

    def _seen(self, profiles: np.ndarray, places: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """(row, place, channel), from profiles (row, place, window, step) of a line at this velocity."""
        windows = self.shapes.windows
        widths = windows.widths(places)
        firsts = windows.centres(windows.fields(places)) + widths[:, None] * windows.steps[0]
        step = self._kms * widths * (windows.steps[1] - windows.steps[0])
        spectra = np.zeros((len(profiles), len(places), self.velocities.size))
        for window, first in enumerate(firsts.T):
            self.spectrometer.add_means(spectra, profiles[:, :, window], velocity + self._kms * first, step)
        return spectra

    def _turn_onto_the_sky(self, spectra: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        """Make (p, w) into (Q, U), and give the field's position angle.

        The coordinate is the mean EVPA, within ±90° of the observed one. The data fix that whatever θ is.
        """
        i, p, w = spectra[:3]
        own = np.arctan2(_dot(w, i), _dot(p, i))
        turn = (self._observed_turn + 2 * np.pi * (coordinate - 0.5) - own)[:, None]
        spectra[_Q], spectra[_U] = np.cos(turn) * p - np.sin(turn) * w, np.sin(turn) * p + np.cos(turn) * w
        return np.asarray((np.degrees(turn[:, 0]) / 2 + FIELD_FROM_PHI) % 180)

    def model(self, points: np.ndarray, folded: Folded, numbers: Numbers) -> ModelSpectra:
        places, sign = folded
        profiles, shares = self.shapes.spectra(numbers, places)
        heights = self._window_heights(points)
        peak = (profiles[_I] * heights).max(axis=(1, 2)) + 1e-300
        profiles *= shares * heights / peak[:, None, None]
        velocity = self._peak_velocity - self._kms * self._alignment.varpi(points[:, self.space.size], places)
        spectra = self._seen(profiles, places, velocity)
        for row, parameter in enumerate(self.rows):
            if parameter in (_U, _V):
                spectra[row] *= sign[:, None]
        field_angle = np.full(len(points), np.nan)
        if self.has_linear_polarization:
            field_angle = self._turn_onto_the_sky(spectra, points[:, self.space.size + 1])

        white = self._whitened(spectra)
        data = self._white_data
        if self.fits_leak:
            # Take from both sides of V whatever a leak could explain.
            leaked = self.whitenings[-1](spectra[_I])
            size = _dot(leaked, leaked) + 1e-300
            in_model = _dot(leaked, white[-1]) / size
            in_data = _dot(leaked, data[-1]) / size
            data = np.repeat(data, len(points), axis=1)
            white[-1] -= in_model[:, None] * leaked
            data[-1] -= in_data[:, None] * leaked
        flux = np.maximum(_dot(white, data).sum(axis=0) / (_dot(white, white).sum(axis=0) + 1e-300), 1e-300)
        leak = np.zeros(len(points))
        if self.fits_leak:
            leak = in_data / flux - in_model
            spectra[-1] += leak[:, None] * spectra[_I]
        return ModelSpectra(spectra * flux[:, None], white * flux[:, None] - data, velocity, field_angle, flux, leak)

    def model_at(self, points: np.ndarray) -> ModelSpectra:
        folded = self.space.folded(points)
        return self.model(points, folded, self.numbers(folded.places))

    def residuals_of(self, points: np.ndarray, folded: Folded, numbers: Numbers) -> np.ndarray:
        if not len(points):
            return np.empty((0, self.flux.size))
        return self.model(points, folded, numbers).residuals.transpose(1, 0, 2).reshape(len(points), -1)

    def _fields_that_pairs_suggest(self) -> np.ndarray:
        """Those at which two windows lie as far apart as two of the highest peaks. A blind search would miss them."""
        emission = self.observation.emission
        flux = (emission.flux * emission.has_emission)[self.channels]
        peaks, found = signal.find_peaks(flux, prominence=0)
        highest = self.velocities[peaks[np.argsort(-found["prominences"])[:_MOST_PEAKS]]]
        distances = abs(np.subtract.outer(highest, highest[:1])).ravel()[1:] / -self._kms
        shifts = self.shapes.windows.shifts
        gaps = np.subtract.outer(shifts, shifts).ravel()
        fields = np.divide.outer(distances, gaps[gaps > 1e-3 * gaps.max()]).ravel()
        axis = self.family.ranges[FIELD]
        return np.asarray(fields[(fields > axis.low) & (fields < axis.high)])

    def _on_the_peak(self, points: np.ndarray) -> np.ndarray:
        """The velocity coordinate that puts the model's peak on the observed one; either peak, if it has twins."""
        places = self.space.folded(points).places
        profiles, _ = self.shapes.spectra(self.emulator.numbers(places), places)
        varpi = self.shapes.windows.samples(places).reshape(len(places), -1)
        peaks = varpi[np.arange(len(places)), profiles[_I].reshape(varpi.shape).argmax(axis=1)]
        if self.shapes.windows.is_split:
            peaks *= np.where(points[:, self.space.size] < 0.5, -1, 1)
        return self._alignment.coordinate(peaks, places)

    def starts(self) -> np.ndarray:
        points = spread_points(self.size, _POOL_POWER + self.shapes.windows.is_split)
        # The observed EVPA and equal heights.
        points[:, self.space.size + 1 :] = 0.5
        if self.shapes.windows.is_split and FIELD in self.space.free:
            fields = self._fields_that_pairs_suggest()
            if fields.size:
                half = points[len(points) // 2 :]
                suggested = np.random.default_rng(0).choice(fields, len(half))
                half[:, self.space.free.index(FIELD)] = self.family.ranges[FIELD].share_of(suggested)
        for first in range(0, len(points), self.batch):
            batch = points[first : first + self.batch]
            batch[:, self.space.size] = self._on_the_peak(batch)
        regions = regions_of(self.space, points, self.peak(points).p)
        return np.asarray(points[best_of_each_region(self.chi2(points), regions, _STARTS)])

    def hiding_places(self, best: np.ndarray, ceiling: float) -> np.ndarray:
        """A spectrum has so many data that only the valley of the best fit comes near them."""
        return along_the_valley(self, best)

    def misses_a_component(self, point: np.ndarray) -> bool:
        """Whether the model has a Zeeman component that would have been seen, but lies beyond the channels."""
        if not self.shapes.windows.is_split:
            return False
        places = self.space.folded(point[None]).places
        model = self.model_at(point[None])
        profiles, _ = self.shapes.spectra(self.numbers(places), places)
        # Each window's light at its own centre.
        heights = profiles[_I, 0, :, self.shapes.windows.steps.size // 2] / profiles[_I].max() * model.flux
        centres = model.velocity + self._kms * self.shapes.windows.centres(self.shapes.windows.fields(places))[0]
        is_beyond = (centres < self.velocities[0]) | (centres > self.velocities[-1])
        return bool((heights[is_beyond] > DETECTED * np.nanmedian(self.noise[_I])).any())

    def judged(self, point: np.ndarray) -> Judgement:
        """The line's channels are those where the data or the model rise above the noise."""
        model = self.model_at(point[None])
        is_line = self.observation.emission.has_emission[self.channels] | (model.spectra[_I, 0] > self.noise[_I])
        counted = is_line & np.isfinite(self.noise)
        chi2 = float((model.residuals[:, 0][counted] ** 2).sum())
        fitted = self.size + 1 + self.fits_leak
        freedom = max(round(counted.sum() * self.whitenings[0].share) - fitted, 1)
        # A noise that was measured has its own error, which the F distribution allows for.
        limit = freedom * stats.f.isf(THREE_SIGMA, freedom, min(self.observation.noise_channels, 1e7))
        return Judgement(chi2, freedom, bool(chi2 <= limit))

    def is_acceptable(self, point: np.ndarray) -> bool:
        return self.judged(point).is_acceptable


def kms_per_varpi(shapes: Shapes) -> float:
    """The radio velocity of ϖ = 1 s⁻¹, which is negative."""
    return float(radio_velocity(1.0, shapes.family.chain.frequency) / 1000)


def peak_velocity(observation: Observation) -> float:
    flux = np.convolve(observation.emission.flux * observation.emission.has_emission, [1, 2, 1], "same")
    return float(observation.velocities[flux.argmax()])


def reachable_channels(models: list[Shapes], observation: Observation) -> np.ndarray:
    """Those that the line of any family can reach, given that some part of it lies on the observed peak."""
    reach = max(shapes.windows.reach * -kms_per_varpi(shapes) for shapes in models)
    span = 2 * reach + 2 * channel_widths(observation.velocities).max()
    if observation.baseline is not None:
        span *= _BASELINE_SPANS
    return np.flatnonzero(abs(observation.velocities - peak_velocity(observation)) <= span)
