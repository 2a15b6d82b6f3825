"""What a march and the two-ray iteration need from the gas, whichever response it has."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmaser.physics.polarization import to_field_frame
from gridmaser.solver.problem import Cloud, Numerics, Solution
from gridmaser.solver.response.level_kernels import LevelMedium
from gridmaser.solver.response.triplet_kernels import Medium

# A band, and its light at a few depths: (rays, depths, 4, bins).
Probe = tuple["Band", np.ndarray]


def field_frame_seeds(cloud: Cloud) -> np.ndarray:
    """(rays, 4) seeds as (i, p, w, v). Ray 2 has u and v reversed, and then obeys ray 1's equation."""
    i, q, u, v = cloud.counter_seed
    seeds = [cloud.seed, (i, q, -u, -v)][: cloud.rays]
    at_entry = cloud.phi - cloud.phi_change / 2, cloud.phi + cloud.phi_change / 2
    turned = [(i, *to_field_frame(q, u, phi), v) for (i, q, u, v), phi in zip(seeds, at_entry, strict=False)]
    return np.array(turned, dtype=float)


@dataclass(frozen=True)
class Band(ABC):
    """The rising offsets `upper` (s⁻¹, from 0) and their negatives. Light is (i, p, w, v) in the field's frame.

    Only the upper half is computed if the band is `folded`: the lower is its mirror image (v → −v, σ⁺ ↔ σ⁻).
    """

    cloud: Cloud
    numerics: Numerics
    upper: np.ndarray

    @cached_property
    def seeds(self) -> np.ndarray:
        return field_frame_seeds(self.cloud)

    @cached_property
    def varpi(self) -> np.ndarray:
        if self.folded:
            return self.upper
        return np.concatenate([-self.upper[:0:-1], self.upper])

    @property
    def centre(self) -> int:
        return self.varpi.size - self.upper.size

    @property
    def is_only_a_check(self) -> bool:
        """Whether it serves only to be compared with the next band."""
        return False

    @property
    def leaves_out_ranks(self) -> bool:
        """Whether some of its gas may lack the density matrix's high tensor ranks."""
        return False

    @property
    @abstractmethod
    def folded(self) -> bool: ...

    @property
    @abstractmethod
    def medium(self) -> Medium | LevelMedium:
        """The gas as ray 1 meets it."""

    def medium_of(self, ray: int) -> Medium | LevelMedium:
        """The gas as ray 0 or 1 meets it."""
        if ray == 0 or self.cloud.is_uniform:
            return self.medium
        return self.medium._replace(rotation=self.cloud.rotation(ray), drift=self.cloud.drift(ray))

    @property
    def is_mirrored(self) -> bool:
        """Whether ray 2 is ray 1 run the other way."""
        if self.cloud.rays == 1:
            return True
        same_gas = not self.cloud.phi_change and self.cloud.drift(0) == self.cloud.drift(1)
        return same_gas and bool((self.seeds[0] == self.seeds[1]).all())

    @cached_property
    def mean_gain(self) -> np.ndarray:
        """The `unsaturated_gain`, roughly averaged along the ray. It serves only for guesses."""
        if not self.cloud.doppler_change:
            return self.unsaturated_gain
        layers = 1 + math.ceil(4 * abs(self.cloud.doppler_change) / self.cloud.doppler_width)
        shifts = ((np.arange(layers) + 0.5) / layers - 0.5) * self.cloud.doppler_change
        places = self.varpi - shifts[:, None]
        return np.array([np.interp(places, self.varpi, row).mean(axis=0) for row in self.unsaturated_gain])

    @property
    @abstractmethod
    def absorbed_rows(self) -> list[int]:
        """The Stokes parameters that the gas feels."""

    @property
    @abstractmethod
    def coupled_bins(self) -> float:
        """How many bins from their velocity the molecules feel the light."""

    @property
    @abstractmethod
    def unsaturated_gain(self) -> np.ndarray:
        """(γ_i, γ_p, γ_v) of undisturbed gas in the middle of the cloud, by bin."""

    @property
    @abstractmethod
    def peak_gain(self) -> float:
        """That of the fastest polarization in undisturbed gas."""

    @property
    @abstractmethod
    def step_share(self) -> float:
        """One step's share of the tolerance."""

    @abstractmethod
    def resolution_error(self, light: np.ndarray, fractions: np.ndarray, coarser: Probe | None) -> float:
        """An estimate, relative to i, of what these bins did to `light`, given the band that was tried before."""

    @abstractmethod
    def inversions(self, light: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """δ as (depths, 3, velocities) under `light`, (rays, depths, 4, bins), at these fractions of τ_f."""

    @abstractmethod
    def _peak_rate(self, light: np.ndarray) -> float:
        """R₀/Γ under `light`, (rays, 4, bins): the stimulated rate of the most saturated molecules."""

    @abstractmethod
    def _kept_light(self, ray: np.ndarray) -> np.ndarray:
        """(depths, 4, bins) as (4, depths, the user's bins)."""

    @abstractmethod
    def _kept_inversions(self, delta: np.ndarray) -> np.ndarray:
        """Likewise."""

    def solution(self, light: np.ndarray, delta: np.ndarray, residual: float, iterations: int) -> Solution:
        """Turn `light` (rays, kept depths, 4, bins) and its `inversions` to the user's grid and frames."""
        rays = [self._kept_light(ray) for ray in light]
        if self.cloud.phi or self.cloud.phi_change:
            phi = self.cloud.phi + (self.numerics.kept_fractions[:, None] - 0.5) * self.cloud.phi_change
            for ray in rays:
                ray[1], ray[2] = to_field_frame(ray[1], ray[2], -phi)
        counter = None
        if len(rays) == 2:
            # In ray 2's own frame, u and v are reversed.
            counter = rays[1]
            counter[2:] *= -1
        return Solution(
            stokes=rays[0],
            counter=counter,
            inversions=self._kept_inversions(delta),
            residual=residual,
            iterations=iterations,
            peak_i=light[:, [0, -1], 0].sum(axis=0).max(),
            peak_rate=max(self._peak_rate(light[:, face]) for face in (0, -1)),
        )
