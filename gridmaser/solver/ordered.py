"""Ordered transfer: dS/dτ = γS to a tolerance relative to i, whatever the output grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from gridmaser.solver import log_stokes, ordered_kernels, scalar_model
from gridmaser.solver.band import Band, unsaturated_gain
from gridmaser.solver.ordered_band import first_refinement, interpolation_error, padded_band
from gridmaser.solver.problem import Cloud, Guess, NotConverged, Numerics, Solution
from gridmaser.solver.transfer import Transfer
from gridmaser.solver.two_rays import solve_two_rays

T = TypeVar("T")

_MOST_REFINEMENTS = 6
# A step's share of the tolerance, and the least that rounding allows.
_STEP_SHARE, _FINEST = 2e-3, 1e-15


class _TooCoarse(Exception):
    """The bins were too wide to interpolate the Zeeman shift; holds the error over its allowance."""


def _march(
    band: Band, start: np.ndarray, depths: np.ndarray, opposed: np.ndarray, light: np.ndarray, tolerance: float
) -> tuple[int, float]:
    if start.ndim == 1:
        start = np.repeat(start[:, None], band.varpi.size, axis=1)
    steps, error = ordered_kernels.march(
        band.medium, start, depths, opposed, float(band.cloud.tau_f), light, max(tolerance, _FINEST)
    )
    if not math.isfinite(error):
        raise NotConverged(f"the march broke down after {steps} steps")
    return steps, error


def _light_at(band: Band, ray: int, depths: np.ndarray, opposed: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The light at sorted, distinct `depths` from 0, the steps taken, and their summed error."""
    light = np.empty((depths.size, 4, band.varpi.size))
    # Fast rotation takes many steps, and their phase errors add up.
    share = _STEP_SHARE / max(1, abs(band.medium.rotation) * depths[-1] / 100)
    return light, *_march(band, band.seeds[ray], depths, opposed, light, band.numerics.tolerance * share)


def _checked_interpolation(band: Band, faces: np.ndarray) -> float:
    error = interpolation_error(band, faces)
    if not error <= band.numerics.tolerance / 2:
        raise _TooCoarse(2 * error / band.numerics.tolerance)
    return error


def _kept_fractions(numerics: Numerics) -> np.ndarray:
    return np.array(numerics.kept_depths) / (numerics.tau_points - 1)


def mesh_nodes(cloud: Cloud, tolerance: float) -> int:
    """How many even depths carry a frozen ray. It changes no faster than the unsaturated gain and γ_qu."""
    centres = cloud.zeeman_shift * np.array([-1.0, 0.0, 1.0])
    gain = scalar_model.fastest_gain(unsaturated_gain(cloud, centres)).max()
    rate = max(gain, abs(cloud.faraday * math.cos(math.radians(cloud.theta))))
    spacing = 0.5 * (tolerance / 1e-6) ** (1 / ordered_kernels.MESH_STENCIL) / (rate + 1e-300)
    return 2 * max(math.ceil(cloud.tau_f / spacing / 2), ordered_kernels.MESH_STENCIL) + 1


class _Ordered(Transfer):
    """The state is the logarithm of the Stokes vector."""

    def __init__(self, band: Band) -> None:
        super().__init__(band, mesh_nodes(band.cloud, band.numerics.tolerance))
        self.mesh = np.linspace(0, band.cloud.tau_f, self.nodes)

    def march(self, ray: int, first: int, last: int, state: np.ndarray | None, accuracy: float) -> np.ndarray:
        start = self.band.seeds[ray] if state is None else log_stokes.from_logarithm(state)
        opposed, span = self.light[-1 - ray], slice(first, last + 1)
        light = self.light[ray, span]
        # A ray that is its own opposite must not see itself change during the march.
        fresh = np.empty_like(light) if self.mirrored else light
        _march(self.band, start, self.mesh[span], opposed, fresh, accuracy / 50)
        light[:] = fresh
        return log_stokes.to_logarithm(light[-1])

    def state_after(self, total_gain: np.ndarray) -> np.ndarray:
        return log_stokes.amplified(self.band.seeds[0], total_gain)

    def finish(self, change: float, iterations: int) -> Solution:
        band, last = self.band, self.band.numerics.tau_points - 1
        kept = np.array(band.numerics.kept_depths)
        indices = np.union1d(kept, last - kept)
        depths = indices / last * band.cloud.tau_f
        marches = [_light_at(band, ray, depths, self.light[-1 - ray]) for ray in range(len(self.light))]
        forward = marches[0][0][indices.searchsorted(kept)]
        backward = marches[-1][0][indices.searchsorted(last - kept)]
        total = forward + backward
        error = max(change, _checked_interpolation(band, total[[0, -1]]), *(error for *_, error in marches))
        return band.solution(np.stack([forward, backward]), band.inversions(total), error, iterations)


def _finer(band: Band, excess: float) -> Band:
    factor = min(1.1 * excess ** (1 / 8), 3) if math.isfinite(excess) else 3
    return padded_band(band.cloud, band.numerics, math.ceil(band.refinement * factor))


def _refined(cloud: Cloud, numerics: Numerics, solve: Callable[[Band], T]) -> T:
    band = padded_band(cloud, numerics, first_refinement(cloud, numerics))
    for _ in range(_MOST_REFINEMENTS):
        try:
            return solve(band)
        except _TooCoarse as coarse:
            band = _finer(band, coarse.args[0])
    raise NotConverged("the Zeeman shift could not be interpolated within the tolerance")


def solve_one_ray(clouds: Sequence[Cloud], numerics: Numerics) -> Iterator[Solution]:
    """Solve one-ray clouds that differ only in τ_f, in one march."""
    wanted = np.outer([cloud.tau_f for cloud in clouds], _kept_fractions(numerics))
    depths = np.unique(wanted)

    def march(band: Band) -> tuple[Band, np.ndarray, int, float]:
        light, steps, error = _light_at(band, 0, depths, np.empty((0, 4, band.varpi.size)))
        return band, light, steps, max(error, _checked_interpolation(band, light[depths.searchsorted(wanted[:, -1])]))

    band, light, steps, error = _refined(max(clouds, key=lambda cloud: cloud.tau_f), numerics, march)
    for rows in depths.searchsorted(wanted):
        kept = light[rows]
        yield band.solution(kept[None], band.inversions(kept), error, steps)


def solve_ordered(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    if cloud.rays == 1:
        return next(solve_one_ray([cloud], numerics))
    return _refined(cloud, numerics, lambda band: solve_two_rays(_Ordered(band), numerics.tolerance, guess))
