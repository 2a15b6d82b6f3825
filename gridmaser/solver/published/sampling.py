"""PRISM's discrete problem from a sample of its bins.

A Doppler width may span a thousand bins, and the solution is smooth across most of them. So a *coarse* band takes
every few bins, with a Zeeman shift of a fraction of its own, and the bins between are interpolated. Only the band's
empty ends are not smooth, and a *strip* of every bin is solved there.

The residual of what was interpolated is then measured at some of the bins that were not solved. Equations 1 and 3 tie
bin n only to n ± k and n ± 2k, so five bins give the exact residual at the middle one.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gridmaser.physics.saturation import SATURATION
from gridmaser.physics.shift import STENCIL_REACH, interpolation_weights
from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Guess
from gridmaser.solver.response.triplet import TripletBand, unsaturated_gain

_TAPS = 14
# The coarse bins that give those between 0 and 1.
_STENCIL = np.arange(_TAPS) - (_TAPS // 2 - 1)
# The most by which ln i may change from one coarse bin to the next, for PRISM's own tolerance. It was found by trial.
_LARGEST_CHANGE = 0.27
_PRISM_TOLERANCE = 6e-10
# Above this, a disturbance at the band's end would reach too far inward.
_STRONGEST_COUPLING = 0.03
_EVEN_CHECKS = 6
_CHECKS_AT_THE_EDGE = 10
_BLOCK = 16
_NEIGHBOURS = np.arange(-2, 3)


class Marched(NamedTuple):
    """A solution on one band: its `light` (rays, kept depths, 4, bins) and inversions `delta` (all depths, 3, bins)."""

    light: np.ndarray
    delta: np.ndarray
    residual: float
    iterations: int
    guess: Guess | None


@functools.lru_cache(maxsize=16)
def _weights(stride: int) -> np.ndarray:
    """(stride, taps): for each bin from one coarse bin up to the next, the weights of the coarse bins around it."""
    return interpolation_weights(np.arange(stride) / stride, _STENCIL.astype(float))


@functools.lru_cache(maxsize=16)
def _block_weights(stride: int) -> np.ndarray:
    """The same for `_BLOCK` coarse bins at once, as one dense matrix, which multiplies fastest."""
    matrix = np.zeros((_BLOCK + _TAPS - 1, _BLOCK, stride))
    for number in range(_BLOCK):
        matrix[number : number + _TAPS, number] = _weights(stride).T
    return matrix.reshape(len(matrix), -1)


def _steepest(gain: float, seed: float) -> float:
    """The change of ln i over a Doppler width where the light begins to saturate, for this unsaturated gain γ₀ τ_f."""
    e_folds = max(min(gain, -math.log(SATURATION * seed)), 1.0)
    return 3 + 2 * e_folds * math.sqrt(math.log(max(gain / e_folds, 1.35)))


@dataclass(frozen=True)
class Sampling:
    """The `whole` band is solved at every `stride`th bin, and at every bin from `junction` outward."""

    whole: TripletBand
    stride: int
    junction: int

    @classmethod
    def of(cls, whole: TripletBand) -> "Sampling | None":
        """None if it would save little."""
        cloud, numerics = whole.cloud, whole.numerics
        seed = float(whole.seeds[:, 0].sum())
        depth = cloud.tau_f * max(whole.peak_gain, 4)
        change_a_bin = _steepest(depth, seed) * numerics.varpi_step / cloud.doppler_width
        allowed = _LARGEST_CHANGE * (numerics.tolerance / _PRISM_TOLERANCE) ** (1 / _TAPS)
        stride = int(min(allowed / change_a_bin, whole.upper.size / 50))
        if stride < 3:
            return None
        # What the ends disturb is passed inward in hops of 2k, and each keeps about the saturation there.
        k, last = round(whole.k), whole.upper.size - 1
        inner = np.array([-1, 1]) * max(last - 20 * k, 0) * numerics.varpi_step
        e_folds = scalar_model.exit_gain(scalar_model.fastest_gain(unsaturated_gain(cloud, inner)) * cloud.tau_f, seed)
        coupling = SATURATION * seed * math.exp(e_folds.max()) * (1 + e_folds.max())
        if coupling > _STRONGEST_COUPLING:
            return None
        hops = math.ceil(math.log(numerics.tolerance / 100) / math.log(coupling))
        width = max((2 * hops + 4) * k, 1)
        return cls(whole, stride, last - width) if 2 * width < last / 3 else None

    def _band(self, bins: np.ndarray, k: float, unpumped: int = 0) -> TripletBand:
        upper = bins * self.whole.numerics.varpi_step
        return replace(self.whole, upper=upper, k=k, unpumped=unpumped)

    @functools.cached_property
    def coarse(self) -> TripletBand:
        """It goes on beyond the band's end, so that its own end disturbs nothing that is used."""
        last = self.whole.upper.size - 1
        margin = _TAPS + 2 * STENCIL_REACH
        return self._band(np.arange(last // self.stride + margin) * self.stride, self.whole.k / self.stride)

    @functools.cached_property
    def strip(self) -> TripletBand:
        """It begins as far inside the junction as it ends outside, for the same reason."""
        last = self.whole.upper.size - 1
        return self._band(np.arange(2 * self.junction - last, last + 1), self.whole.k, self.whole.unpumped)

    def _at(self, table: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """A coarse table of inversions or of light, at these of its bins, counted from line centre."""
        if not self.whole.folded:
            return table.take(self.coarse.centre + bins, axis=-1, mode="clip")
        values = table.take(abs(bins).tolist(), axis=-1, mode="clip")
        # Below line centre, σ⁺ and σ⁻ change places, and v its sign.
        if table.shape[-2] == 3:
            values[..., bins < 0] = values[..., ::-1, bins < 0]
        else:
            values[..., 3, bins < 0] *= -1
        return values

    def _interpolated(self, table: np.ndarray) -> np.ndarray:
        """From the coarse bins to those of the whole band."""
        first, skipped = divmod(-self.whole.centre, self.stride)
        blocks = math.ceil((skipped + self.whole.varpi.size) / self.stride / _BLOCK)
        known = self._at(table, first + _STENCIL[0] + np.arange(blocks * _BLOCK + _TAPS - 1))
        windows = sliding_window_view(known, _BLOCK + _TAPS - 1, axis=-1)[..., ::_BLOCK, :]
        values = windows.reshape(-1, _BLOCK + _TAPS - 1) @ _block_weights(self.stride)
        return values.reshape(*table.shape[:-1], -1)[..., skipped : skipped + self.whole.varpi.size]

    def joined(self, coarse: Marched, strip: Marched) -> tuple[np.ndarray, np.ndarray]:
        """The light and the inversions of the whole band, at the kept depths."""
        kept = list(self.whole.numerics.kept_depths)
        # ln i and the fractions of polarization are far smoother than the light itself.
        smooth = coarse.light / coarse.light[..., :1, :]
        smooth[..., 0, :] = np.log(coarse.light[..., 0, :])
        light = self._interpolated(smooth)
        np.exp(light[..., 0, :], out=light[..., 0, :])
        light[..., 1:, :] *= light[..., :1, :]
        # The seed enters as it is.
        for ray, face in enumerate((0, -1)[: len(light)]):
            light[ray, face] = self.whole.seeds[ray][:, None]
        delta = self._interpolated(coarse.delta[kept])
        width = self.whole.upper.size - self.junction
        for end in [np.s_[..., -width:]] + [np.s_[..., :width]] * (not self.whole.folded):
            light[end] = strip.light[end]
            delta[end] = strip.delta[kept][end]
        return light, delta

    def _checked_bins(self, coarse: Marched) -> np.ndarray:
        """Halfway between coarse bins: all along the band, where the light is least smooth, and at the junction."""
        # A residual is the pump times the relative error of an inversion.
        total = coarse.delta[:: 1 + len(coarse.delta) // 26].sum(axis=1)
        roughness = (abs(np.diff(total, 8)) / (abs(total[:, 4:-4]) + 1e-300)).max(axis=0) * self.coarse.medium.pump[
            4:-4
        ]
        roughest = abs(int(roughness.argmax()) + 4 - self.coarse.centre)
        near = roughest + np.arange(_CHECKS_AT_THE_EDGE) - _CHECKS_AT_THE_EDGE // 2
        even = np.linspace(0, self.junction // self.stride, _EVEN_CHECKS, endpoint=False).astype(int)
        between = np.concatenate([even, near]) * self.stride + self.stride // 2
        around_junction = self.junction + round(self.whole.k) * _NEIGHBOURS[1:3] - 1
        return np.unique(np.concatenate([between, around_junction, [self.junction]]).clip(0, self.junction))

    def checks(self, coarse: Marched, strip: Marched) -> tuple[TripletBand, np.ndarray, np.ndarray]:
        """A band of each checked bin with its neighbours, the inversions there, and which of its bins are checked."""
        k = round(self.whole.k)
        # Bin 0 stands for line centre, about which a band is mirrored.
        band = self._band(np.concatenate([[0], (self._checked_bins(coarse)[:, None] + k * _NEIGHBOURS).ravel()]), 1)
        bins = np.rint(band.varpi / self.whole.numerics.varpi_step).astype(int)
        below, phase = np.divmod(bins, self.stride)
        needed, rows = np.unique(below[:, None] + _STENCIL, return_inverse=True)
        matrix = np.zeros((needed.size, bins.size))
        matrix[rows.reshape(bins.size, _TAPS), np.arange(bins.size)[:, None]] = _weights(self.stride)[phase]
        delta = (self._at(coarse.delta, needed).reshape(-1, needed.size) @ matrix).reshape(-1, 3, bins.size)
        outer = abs(bins) >= self.junction
        from_the_end = self.whole.upper.size - 1 - abs(bins[outer])
        delta[..., outer] = strip.delta[..., np.where(bins[outer] > 0, -1 - from_the_end, from_the_end)]
        is_checked = abs(np.arange(bins.size) - band.centre) % _NEIGHBOURS.size == 3
        return band, delta, is_checked
