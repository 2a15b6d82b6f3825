"""The paper's J=1-0 triplet, whose inversions have a closed form."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmaser.physics.line import pump_profile
from gridmaser.physics.polarization import angle_factors
from gridmaser.physics.saturation import line_gain
from gridmaser.physics.shift import STENCIL_REACH, is_whole, lagrange_weights
from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Cloud
from gridmaser.solver.response.band import Band, Probe
from gridmaser.solver.response.triplet_kernels import Medium, respond_at_depths

ORDER = 2 * STENCIL_REACH + 1


def unsaturated_gain(cloud: Cloud, varpi: np.ndarray) -> np.ndarray:
    """(γ_i, γ_p, γ_v) of undisturbed gas at the offsets `varpi`, in s⁻¹."""
    minus, pi, plus = (pump_profile(varpi + side * cloud.zeeman_shift, cloud.doppler_width) for side in (-1, 0, 1))
    c, s2 = angle_factors(cloud.theta)
    gain = line_gain(cloud.alpha_minus * minus, pi, cloud.alpha_plus * plus, c, s2, cloud.eta_minus, cloud.eta_plus)
    return np.array(gain)


def stencil_error(k: float) -> float:
    """The error of interpolating a shift of k bins, per unit of the function's ninth difference."""
    offsets = k - round(k) - np.arange(-STENCIL_REACH, STENCIL_REACH + 1)
    return abs(np.prod(offsets)) / math.factorial(ORDER)


@dataclass(frozen=True)
class TripletBand(Band):
    """The Zeeman shift is `k` places, and `kept` indexes the user's bins in `upper`.

    The outer `unpumped` bins hold no inversion.
    """

    k: float
    kept: np.ndarray
    unpumped: int = 0
    may_fold: bool = True

    @property
    def absorbed_rows(self) -> list[int]:
        return [0, 1, 3]

    @property
    def coupled_bins(self) -> float:
        return self.k

    @property
    def step_share(self) -> float:
        return 2e-3

    @cached_property
    def unsaturated_gain(self) -> np.ndarray:
        return unsaturated_gain(self.cloud, self.varpi)

    @property
    def peak_gain(self) -> float:
        centres = self.cloud.zeeman_shift * np.array([-1.0, 0.0, 1.0])
        return float(scalar_model.fastest_gain(unsaturated_gain(self.cloud, centres)).max())

    @cached_property
    def folded(self) -> bool:
        return self.may_fold and self.cloud.is_symmetric

    @cached_property
    def medium(self) -> Medium:
        cloud = self.cloud
        bins = self.varpi.size
        k = self.k
        c, s2 = angle_factors(cloud.theta)
        pump = pump_profile(self.varpi, cloud.doppler_width)
        pump[abs(self.varpi) > self.upper[-1 - self.unpumped]] = 0
        weights = np.empty(0)
        if not is_whole(k):
            weights = lagrange_weights(k - round(k))
        return Medium(
            c=float(c),
            s2=float(s2),
            rotation=cloud.rotation(0),
            drift=cloud.drift(0),
            alpha_minus=float(cloud.alpha_minus),
            alpha_plus=float(cloud.alpha_plus),
            eta_minus=float(cloud.eta_minus),
            eta_plus=float(cloud.eta_plus),
            speeds=self.varpi / cloud.doppler_width,
            pump=pump,
            shift=round(k),
            weights=weights,
            folded=bool(self.folded),
            opposite=bool(cloud.opposite),
            sigma=np.empty((2, bins + 2 * (round(k) + STENCIL_REACH))),
            rates=np.empty((3, bins)),
            counter_rates=np.empty((3, bins)),
            shifted=np.empty((2, bins)),
            delta=np.empty((3, bins)),
            gain=np.empty((3, bins)),
        )

    def inversions(self, light: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        light = np.ascontiguousarray(light)
        delta = np.empty((light.shape[1], 3, self.varpi.size))
        if len(light) == 2:
            other = light[1]
        else:
            other = np.zeros_like(light[0])
        respond_at_depths(self.medium, self.cloud.pump_centres(fractions), light[0], other, delta)
        return delta

    def resolution_error(self, light: np.ndarray, fractions: np.ndarray, coarser: Probe | None) -> float:
        """Only interpolating the shift makes one."""
        if self.medium.weights.size == 0:
            return 0.0
        delta = self.inversions(light, fractions)[..., abs(self.varpi) <= self.upper[self.kept[-1] + ORDER]]
        if self.folded:
            delta = np.concatenate([delta[:, ::-1, ORDER:0:-1], delta], axis=-1)
        error = stencil_error(self.k) * abs(np.diff(delta, ORDER)).max() * 4 * self.cloud.tau_f
        # In a blended line the error changes sign as saturation passes a bin: against exact combs, under
        # a tenth of it was left. Resolved lines can have sharp edges that stand still.
        if self.cloud.zeeman_shift < 0.2 * self.cloud.doppler_width:
            return error / 8
        return error

    def _peak_rate(self, light: np.ndarray) -> float:
        self.inversions(light[:, None], np.zeros(1))
        rates = self.medium.rates.sum(axis=0)
        # The largest of published transfer is at rest, but for spurious ones beside the band's empty ends.
        return float(rates[self.centre] if self.numerics.transfer == "published" else rates.max())

    def _kept_light(self, ray: np.ndarray) -> np.ndarray:
        stokes = self._kept(ray, mirror_rows=(0, 1, 2, 3))
        if self.folded:
            stokes[3, :, : stokes.shape[-1] // 2] *= -1
        return stokes

    def _kept_inversions(self, delta: np.ndarray) -> np.ndarray:
        return self._kept(delta, mirror_rows=(2, 1, 0))

    def _kept(self, table: np.ndarray, mirror_rows: tuple[int, ...]) -> np.ndarray:
        half = self.kept.size - 1
        stride = int(self.kept[-1]) // max(self.kept.size - 1, 1) or 1
        is_even = (self.kept == stride * np.arange(half + 1)).all()
        # A slice copies several times faster than its indices.
        places: np.ndarray | slice = self.kept
        if is_even:
            places = slice(0, stride * half + 1, stride)
        whole = np.empty((len(mirror_rows), len(table), 2 * half + 1))
        for row, mirror in enumerate(mirror_rows):
            whole[row, :, half:] = table[:, row, self.centre :][:, places]
            if self.folded:
                lower = table[:, mirror]
            else:
                lower = table[:, row, self.centre :: -1]
            whole[row, :, :half] = lower[:, places][:, :0:-1]
        return whole
