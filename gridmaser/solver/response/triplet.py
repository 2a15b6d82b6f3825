"""The frequency bins that a march runs on, and the way back to the bins that were asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmaser.physics.line import pump_profile
from gridmaser.physics.polarization import angle_factors, to_field_frame
from gridmaser.physics.saturation import line_gain
from gridmaser.physics.shift import STENCIL_REACH, is_whole, lagrange_weights
from gridmaser.solver.problem import Cloud, Numerics, Solution
from gridmaser.solver.response.triplet_kernels import Medium, respond_at_depths


def unsaturated_gain(cloud: Cloud, varpi: np.ndarray) -> np.ndarray:
    """(γ_i, γ_p, γ_v) of undisturbed gas at the offsets `varpi`, in s⁻¹."""
    minus, pi, plus = (pump_profile(varpi + side * cloud.zeeman_shift, cloud.doppler_width) for side in (-1, 0, 1))
    c, s2 = angle_factors(cloud.theta)
    gain = line_gain(cloud.alpha_minus * minus, pi, cloud.alpha_plus * plus, c, s2, cloud.eta_minus, cloud.eta_plus)
    return np.array(gain)


def field_frame_seeds(cloud: Cloud) -> np.ndarray:
    """(rays, 4) seeds as (i, p, w, v). Ray 2 has u and v reversed, and then obeys ray 1's equation."""
    i, q, u, v = cloud.counter_seed
    seeds = [cloud.seed, (i, q, -u, -v)][: cloud.rays]
    return np.array([(i, *to_field_frame(q, u, cloud.phi), v) for i, q, u, v in seeds], dtype=float)


@dataclass(frozen=True)
class Band:
    """The rising offsets `upper` (s⁻¹, from 0) and their negatives; the Zeeman shift is `k` places.

    `kept` indexes the user's bins in `upper`. The outer `unpumped` bins hold no inversion. Only the
    upper half is computed when the lower is its mirror image (v → −v, σ⁺ ↔ σ⁻), unless `may_fold` is off.
    """

    cloud: Cloud
    numerics: Numerics
    upper: np.ndarray
    k: float
    kept: np.ndarray
    unpumped: int = 0
    may_fold: bool = True

    @cached_property
    def seeds(self) -> np.ndarray:
        return field_frame_seeds(self.cloud)

    @cached_property
    def folded(self) -> bool:
        cloud = self.cloud
        even = cloud.alpha_plus == cloud.alpha_minus and cloud.eta_plus == cloud.eta_minus
        return self.may_fold and even and not self.seeds[:, 3].any()

    @cached_property
    def varpi(self) -> np.ndarray:
        return self.upper if self.folded else np.concatenate([-self.upper[:0:-1], self.upper])

    @property
    def centre(self) -> int:
        return self.varpi.size - self.upper.size

    @cached_property
    def medium(self) -> Medium:
        cloud, bins, k = self.cloud, self.varpi.size, self.k
        c, s2 = angle_factors(cloud.theta)
        pump = pump_profile(self.varpi, cloud.doppler_width)
        pump[abs(self.varpi) > self.upper[-1 - self.unpumped]] = 0
        return Medium(
            c=float(c),
            s2=float(s2),
            rotation=float(-cloud.faraday * c),
            alpha_minus=float(cloud.alpha_minus),
            alpha_plus=float(cloud.alpha_plus),
            eta_minus=float(cloud.eta_minus),
            eta_plus=float(cloud.eta_plus),
            pump=pump,
            shift=round(k),
            weights=np.empty(0) if is_whole(k) else lagrange_weights(k - round(k)),
            folded=bool(self.folded),
            opposite=bool(cloud.opposite),
            sigma=np.empty((2, bins + 2 * (round(k) + STENCIL_REACH))),
            rates=np.empty((3, bins)),
            counter_rates=np.empty((3, bins)),
            shifted=np.empty((2, bins)),
        )

    def inversions(self, light: np.ndarray) -> np.ndarray:
        """δ as (depths, 3, bins) under `light`, (rays, depths, 4, bins)."""
        light = np.ascontiguousarray(light)
        delta = np.empty((light.shape[1], 3, self.varpi.size))
        respond_at_depths(self.medium, light[0], light[1] if len(light) == 2 else np.zeros_like(light[0]), delta)
        return delta

    def solution(self, light: np.ndarray, delta: np.ndarray, residual: float, iterations: int) -> Solution:
        """Turn `light` (rays, kept depths, 4, bins) and `delta` (kept depths, 3, bins) to the user's grid."""
        centre_rates = []
        for face in (0, -1):
            self.inversions(light[:, [face]])
            centre_rates.append(self.medium.rates[:, self.centre].sum())
        rays = [self._on_sky(ray) for ray in light]
        for counter in rays[1:]:
            counter[2:] *= -1
        return Solution(
            stokes=rays[0],
            counter=rays[1] if len(rays) == 2 else None,
            inversions=self._kept(delta, mirror_rows=(2, 1, 0)),
            residual=residual,
            iterations=iterations,
            peak_i=light[:, [0, -1], 0].sum(axis=0).max(),
            centre_rate=max(centre_rates),
        )

    def _on_sky(self, ray: np.ndarray) -> np.ndarray:
        stokes = self._kept(ray, mirror_rows=(0, 1, 2, 3))
        if self.folded:
            stokes[3, :, : stokes.shape[-1] // 2] *= -1
        if self.cloud.phi:
            stokes[1], stokes[2] = to_field_frame(stokes[1], stokes[2], -self.cloud.phi)
        return stokes

    def _kept(self, table: np.ndarray, mirror_rows: tuple[int, ...]) -> np.ndarray:
        half = self.kept.size - 1
        whole = np.empty((len(mirror_rows), len(table), 2 * half + 1))
        for row in range(len(whole)):
            whole[row, :, half:] = table[:, row, self.centre + self.kept]
        for row, mirror in enumerate(mirror_rows):
            lower = whole[mirror, :, :half:-1] if self.folded else table[:, row, self.centre - self.kept[:0:-1]]
            whole[row, :, :half] = lower
        return whole
