"""What a march and the two-ray iteration need from the gas, whichever response it has.

In Python that is a `Band`. In compiled code it is `slope` and `fastest_growth`, for the band's `medium`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba.extending import overload

from gridmaser.physics.polarization import to_field_frame
from gridmaser.solver.problem import Cloud, Numerics, Solution
from gridmaser.solver.response.level_kernels import LevelMedium, level_growth, level_slope, raise_tiers
from gridmaser.solver.response.triplet_kernels import Medium, triplet_growth, triplet_slope

AnyMedium = Medium | LevelMedium
# A band, and its light at a few depths: (rays, depths, 4, bins).
Probe = tuple["Band", np.ndarray]


def slope(medium: AnyMedium, ray: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to dS/dτ of `ray`, (4, bins), in gas that `other` lights too."""
    raise TypeError("slope runs only in compiled code")


def fastest_growth(medium: AnyMedium) -> float:
    """A bound on the gain of any polarization, at the last `slope`."""
    raise TypeError("fastest_growth runs only in compiled code")


def sharpen(medium: AnyMedium) -> bool:
    """Let the gas keep more detail, if the last `slope` showed a need. Returns whether slopes have changed."""
    raise TypeError("sharpen runs only in compiled code")


@overload(sharpen, jit_options={"_nrt": False}, strict=False)
def _sharpen(medium: Any) -> Callable[..., bool]:
    if medium.instance_class is Medium:
        return lambda medium: False
    return lambda medium: raise_tiers(medium)


@overload(slope, jit_options={"_nrt": False}, strict=False)
def _slope(medium: Any, ray: Any, other: Any, out: Any) -> Callable[..., None]:
    chosen = triplet_slope if medium.instance_class is Medium else level_slope
    return lambda medium, ray, other, out: chosen(medium, ray, other, out)


@overload(fastest_growth, jit_options={"_nrt": False}, strict=False)
def _fastest_growth(medium: Any) -> Callable[..., float]:
    chosen = triplet_growth if medium.instance_class is Medium else level_growth
    return lambda medium: chosen(medium)


def field_frame_seeds(cloud: Cloud) -> np.ndarray:
    """(rays, 4) seeds as (i, p, w, v). Ray 2 has u and v reversed, and then obeys ray 1's equation."""
    i, q, u, v = cloud.counter_seed
    seeds = [cloud.seed, (i, q, -u, -v)][: cloud.rays]
    return np.array([(i, *to_field_frame(q, u, cloud.phi), v) for i, q, u, v in seeds], dtype=float)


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
        return self.upper if self.folded else np.concatenate([-self.upper[:0:-1], self.upper])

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
    def medium(self) -> AnyMedium: ...

    @property
    @abstractmethod
    def felt_rows(self) -> list[int]:
        """The Stokes parameters that the gas feels."""

    @property
    @abstractmethod
    def coupled_bins(self) -> float:
        """How many bins from their velocity the molecules feel the light."""

    @property
    @abstractmethod
    def unsaturated_gain(self) -> np.ndarray:
        """(γ_i, γ_p, γ_v) of undisturbed gas, by bin."""

    @property
    @abstractmethod
    def peak_gain(self) -> float:
        """That of the fastest polarization in undisturbed gas."""

    @property
    @abstractmethod
    def step_share(self) -> float:
        """One step's share of the tolerance."""

    @abstractmethod
    def resolution_error(self, light: np.ndarray, coarser: Probe | None) -> float:
        """An estimate, relative to i, of what these bins did to `light`, given the band that was tried before."""

    @abstractmethod
    def inversions(self, light: np.ndarray) -> np.ndarray:
        """δ as (depths, 3, velocities) under `light`, (rays, depths, 4, bins)."""

    @abstractmethod
    def _centre_rate(self, light: np.ndarray) -> float:
        """R₀/Γ under `light`, (rays, 4, bins)."""

    @abstractmethod
    def _kept_light(self, ray: np.ndarray) -> np.ndarray:
        """(depths, 4, bins) as (4, depths, the user's bins)."""

    @abstractmethod
    def _kept_inversions(self, delta: np.ndarray) -> np.ndarray:
        """Likewise."""

    def solution(self, light: np.ndarray, delta: np.ndarray, residual: float, iterations: int) -> Solution:
        """Turn `light` (rays, kept depths, 4, bins) and its `inversions` to the user's grid and frames."""
        rays = [self._kept_light(ray) for ray in light]
        for ray in rays if self.cloud.phi else ():
            ray[1], ray[2] = to_field_frame(ray[1], ray[2], -self.cloud.phi)
        for counter in rays[1:]:
            counter[2:] *= -1
        return Solution(
            stokes=rays[0],
            counter=rays[1] if len(rays) == 2 else None,
            inversions=self._kept_inversions(delta),
            residual=residual,
            iterations=iterations,
            peak_i=light[:, [0, -1], 0].sum(axis=0).max(),
            centre_rate=max(self._centre_rate(light[:, face]) for face in (0, -1)),
        )
