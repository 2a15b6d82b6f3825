"""Ordered transfer: dS/dτ = γS to a tolerance relative to i, whatever the output grid."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gridmaser.solver import scalar_model
from gridmaser.solver.ordered import kernels
from gridmaser.solver.problem import Cloud, Guess, NotConverged, Numerics, Solution
from gridmaser.solver.response.triplet import Band, field_frame_seeds, unsaturated_gain
from gridmaser.solver.response.triplet_bands import candidate_bands, interpolation_error
from gridmaser.solver.two_rays import log_stokes
from gridmaser.solver.two_rays.iteration import solve_two_rays
from gridmaser.solver.two_rays.transfer import Transfer

T = TypeVar("T")

_MOST_TABLE_BYTES = 4e9
_CHECKED_DEPTHS = 9
_MOST_TIGHTENINGS = 6
# A step's share of the tolerance, and the least that rounding allows.
_STEP_SHARE, _FINEST = 2e-3, 1e-15


class _TooCoarse(Exception):
    """The bins were too wide to interpolate the Zeeman shift."""


def _march(
    band: Band, start: np.ndarray, depths: np.ndarray, opposed: np.ndarray, light: np.ndarray, tolerance: float
) -> tuple[int, float]:
    if start.ndim == 1:
        start = np.repeat(start[:, None], band.varpi.size, axis=1)
    steps, error = kernels.march(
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


def _checked_interpolation(band: Band, light: np.ndarray) -> float:
    error = interpolation_error(band, light)
    if not error <= band.numerics.tolerance / 2:
        raise _TooCoarse
    return error


def _kept_fractions(numerics: Numerics) -> np.ndarray:
    return np.array(numerics.kept_depths) / (numerics.tau_points - 1)


def mesh_nodes(cloud: Cloud, tolerance: float) -> int:
    """How many even depths carry a frozen ray. It changes no faster than the unsaturated gain and γ_qu."""
    centres = cloud.zeeman_shift * np.array([-1.0, 0.0, 1.0])
    gain = scalar_model.fastest_gain(unsaturated_gain(cloud, centres)).max()
    rate = max(gain, abs(cloud.faraday * math.cos(math.radians(cloud.theta))))
    spacing = 0.4 * (tolerance / 1e-6) ** (1 / kernels.MESH_STENCIL) / (rate + 1e-300)
    return 2 * max(math.ceil(cloud.tau_f / spacing / 2), kernels.MESH_STENCIL) + 1


class _Ordered(Transfer):
    """The state is the logarithm of the Stokes vector."""

    def __init__(self, band: Band) -> None:
        nodes = mesh_nodes(band.cloud, band.numerics.tolerance)
        if (size := 32 * nodes * band.varpi.size) > _MOST_TABLE_BYTES:
            raise NotConverged(f"one ray would take {size / 1e9:.0f} GB; ask for fewer bins or a looser tolerance")
        super().__init__(band, nodes)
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
        light = np.stack([forward, backward])
        inside = np.linspace(0, self.nodes - 1, _CHECKED_DEPTHS).round().astype(int)
        interpolation = _checked_interpolation(band, np.stack([self.light[0, inside], self.light[-1, -1 - inside]]))
        error = max(change, interpolation, *(error for *_, error in marches))
        return band.solution(light, band.inversions(light), error, iterations)


def _refined(cloud: Cloud, numerics: Numerics, solve: Callable[[Band], T]) -> T:
    for band in candidate_bands(cloud, numerics):
        with contextlib.suppress(_TooCoarse):
            return solve(band)
    raise NotConverged("the Zeeman shift could not be interpolated within the tolerance")


def _one_ray(clouds: Sequence[Cloud], numerics: Numerics) -> Iterator[Solution]:
    wanted = np.outer([cloud.tau_f for cloud in clouds], _kept_fractions(numerics))
    inside = np.linspace(0, wanted.max(), _CHECKED_DEPTHS)
    depths = np.union1d(wanted, inside)

    def march(band: Band) -> tuple[Band, np.ndarray, int, float]:
        light, steps, error = _light_at(band, 0, depths, np.empty((0, 4, band.varpi.size)))
        return (band, light, steps, max(error, _checked_interpolation(band, light[None, depths.searchsorted(inside)])))

    band, light, steps, error = _refined(max(clouds, key=lambda cloud: cloud.tau_f), numerics, march)
    for rows in depths.searchsorted(wanted):
        kept = light[None, rows]
        yield band.solution(kept, band.inversions(kept), error, steps)


def _amplifies_errors(cloud: Cloud) -> bool:
    """Whether the light can be nearly fully polarized, so that a faint mode with a large error may grow."""
    seeds = field_frame_seeds(cloud)
    varpi = np.linspace(-1, 1, 401) * (cloud.zeeman_shift + 3 * cloud.doppler_width)
    gain = unsaturated_gain(cloud, varpi)
    fastest = scalar_model.fastest_gain(gain) + 1e-300
    e_folds = scalar_model.exit_gain(fastest * cloud.tau_f, seeds[:, 0].min())
    degree = (np.linalg.norm(seeds[:, 1:], axis=1) / seeds[:, 0]).max()
    return bool((e_folds * (1 - gain[0] / fastest)).max() > 1 or degree > 0.5)


def _difference(one: Solution, other: Solution) -> float:
    pairs = (one.stokes, other.stokes), (one.counter, other.counter)
    return max(float((abs(a - b) / b[0]).max()) for a, b in pairs if a is not None and b is not None)


def _confirmed(solution: Solution, numerics: Numerics, solve: Callable[[Numerics, Solution], Solution]) -> Solution:
    """Solve ever more tightly until two solutions in a row agree within the tolerance."""
    tolerance = numerics.tolerance
    for _ in range(_MOST_TIGHTENINGS):
        tolerance /= 10
        previous, solution = solution, solve(replace(numerics, tolerance=tolerance), solution)
        if (difference := _difference(previous, solution)) <= numerics.tolerance:
            return replace(solution, residual=max(difference, solution.residual))
    raise NotConverged(f"the cloud amplifies rounding errors: solutions differ by {difference:.1e}")


def solve_one_ray(clouds: Sequence[Cloud], numerics: Numerics) -> Iterator[Solution]:
    """Solve one-ray clouds that differ only in τ_f, in one march where errors stay small."""
    if _amplifies_errors(max(clouds, key=lambda cloud: cloud.tau_f)):
        return (solve_ordered(cloud, numerics, None) for cloud in clouds)
    return _one_ray(clouds, numerics)


def solve_ordered(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    """Solve one cloud, with one ray or two."""
    # The mesh of a second ray needs a length, however small.
    cloud = replace(cloud, tau_f=max(cloud.tau_f, 1e-100))

    def solve(numerics: Numerics, previous: Solution | None) -> Solution:
        if cloud.rays == 1:
            return next(_one_ray([cloud], numerics))
        start = previous.guess if previous else guess
        return _refined(cloud, numerics, lambda band: solve_two_rays(_Ordered(band), numerics.tolerance, start))

    solution = solve(numerics, None)
    return _confirmed(solution, numerics, solve) if _amplifies_errors(cloud) else solution
