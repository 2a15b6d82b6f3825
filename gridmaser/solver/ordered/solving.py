"""Ordered transfer: dS/dτ = γS to a tolerance relative to i, whatever the output grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.interpolate import make_interp_spline

from gridmaser.solver.ordered import kernels
from gridmaser.solver.problem import Cloud, Guess, NotConverged, Numerics, Solution
from gridmaser.solver.response.band import Band, Probe
from gridmaser.solver.response.level_bands import level_bands
from gridmaser.solver.response.triplet_bands import amplifies_errors, triplet_bands
from gridmaser.solver.two_rays import log_stokes
from gridmaser.solver.two_rays.iteration import solve_two_rays
from gridmaser.solver.two_rays.transfer import Transfer

T = TypeVar("T")

_MOST_TABLE_BYTES = 4e9
_CHECKED_DEPTHS = 9
_MOST_TIGHTENINGS = 6
# In tolerances: more than one refinement of the band would mend.
_FAR_OFF = 5
# The least error of a step that rounding allows.
_FINEST = 1e-15
# exp(−x²) has the eighth derivative of exp(2.5 x).
_RATE_PER_DRIFT = 2.5
# A moving line has each step's largest error in other bins than the last, so those errors hardly add up.
_DRIFTING_STEP_FACTOR = 4


class _Sample(NamedTuple):
    """Light to check a band by, as (rays, depths, 4, bins), at these fractions of τ_f."""

    light: np.ndarray
    fractions: np.ndarray


def _march(
    band: Band,
    ray: int,
    start: np.ndarray,
    depths: np.ndarray,
    opposed: np.ndarray,
    light: np.ndarray,
    tolerance: float,
) -> tuple[int, float]:
    if start.ndim == 1:
        start = np.repeat(start[:, None], band.varpi.size, axis=1)
    arguments = start, depths, opposed, float(band.cloud.tau_f), light, max(tolerance, _FINEST)
    if band.cloud.levels is None:
        steps, error = kernels.march(band.medium_of(ray), None, *arguments)
    else:
        steps, error = kernels.march(None, band.medium_of(ray), *arguments)
    if not math.isfinite(error):
        raise NotConverged(f"the march broke down after {steps} steps")
    return steps, error


def _light_at(band: Band, ray: int, depths: np.ndarray, opposed: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The light at sorted, distinct `depths` from 0, the steps taken, and their summed error."""
    light = np.empty((depths.size, 4, band.varpi.size))
    # Fast rotation takes many steps, and their phase errors add up.
    share = band.step_share / max(1, abs(band.cloud.rotation(ray)) * depths[-1] / 100)
    if band.cloud.doppler_change and band.cloud.rays == 1:
        share *= _DRIFTING_STEP_FACTOR
    tolerance = band.numerics.tolerance
    steps, error = _march(band, ray, band.seeds[ray], depths, opposed, light, tolerance * share)
    if error > tolerance and not band.is_only_a_check:
        # There were too many steps for that share.
        share *= tolerance / error / 4
        steps, error = _march(band, ray, band.seeds[ray], depths, opposed, light, tolerance * share)
    return light, steps, error


def mesh_nodes(band: Band) -> int:
    """How many even depths carry a frozen ray. It changes no faster than the gain, γ_qu and the pump's centre."""
    cloud = band.cloud
    tolerance = band.numerics.tolerance
    rate = max(band.peak_gain, abs(cloud.rotation(0)), abs(cloud.rotation(1)))
    rate += _RATE_PER_DRIFT * abs(cloud.drift(0))
    spacing = 0.4 * (tolerance / 1e-6) ** (1 / kernels.MESH_STENCIL) / (rate + 1e-300)
    return 2 * max(math.ceil(cloud.tau_f / spacing / 2), kernels.MESH_STENCIL) + 1


class _Ordered(Transfer):
    """The state is the logarithm of the Stokes vector."""

    def __init__(self, band: Band) -> None:
        nodes = mesh_nodes(band)
        size = 32 * nodes * band.varpi.size
        if size > _MOST_TABLE_BYTES:
            raise NotConverged(f"one ray would take {size / 1e9:.0f} GB; ask for fewer bins or a looser tolerance")
        super().__init__(band, nodes)
        self.mesh = np.linspace(0, band.cloud.tau_f, self.nodes)

    def prime(self, coarser: "_Ordered") -> None:
        """Start from the same cloud's solution on another band."""
        logarithm = log_stokes.to_logarithm(coarser.light)
        if coarser.nodes != self.nodes:
            logarithm = make_interp_spline(coarser.mesh, logarithm, k=3, axis=1)(self.mesh)
        varpi = coarser.band.varpi
        logarithm = make_interp_spline(varpi, logarithm, k=5, axis=-1)(self.band.varpi.clip(varpi[0], varpi[-1]))
        self.light[:] = log_stokes.from_logarithm(logarithm)
        self.is_primed = True

    def state_at(self, node: int) -> np.ndarray:
        return log_stokes.to_logarithm(self.light[0, node])

    def march(self, ray: int, first: int, last: int, state: np.ndarray | None, accuracy: float) -> np.ndarray:
        if state is None:
            start = self.band.seeds[ray]
        else:
            start = log_stokes.from_logarithm(state)
        opposed = self.light[-1 - ray]
        span = slice(first, last + 1)
        light = self.light[ray, span]
        # A ray that is its own opposite must not see itself change during the march.
        if self.mirrored:
            fresh = np.empty_like(light)
        else:
            fresh = light
        _march(self.band, ray, start, self.mesh[span], opposed, fresh, accuracy / 5)
        light[:] = fresh
        return log_stokes.to_logarithm(light[-1])

    def state_after(self, total_gain: np.ndarray) -> np.ndarray:
        return log_stokes.amplified(self.band.seeds[0], total_gain)

    def finish(self, change: float, iterations: int) -> tuple[Solution, _Sample]:
        """The solution, once the iteration's last `change` is small enough, and light to check its band by."""
        band = self.band
        last = self.band.numerics.tau_points - 1
        kept = np.array(band.numerics.kept_depths)
        wanted = np.concatenate([kept / last, np.linspace(0, 1, _CHECKED_DEPTHS)])
        opposite = np.concatenate([(last - kept) / last, np.linspace(1, 0, _CHECKED_DEPTHS)])
        fractions = np.union1d(wanted, opposite)
        depths = fractions * band.cloud.tau_f
        marches = [_light_at(band, ray, depths, self.light[-1 - ray]) for ray in range(len(self.light))]
        both = np.stack(
            [marches[0][0][fractions.searchsorted(wanted)], marches[-1][0][fractions.searchsorted(opposite)]]
        )
        light = both[:, : kept.size]
        checked = _checked_rows(band, kept.size)
        sample = _Sample(both[:, checked], wanted[checked])
        error = max(change, *(error for *_, error in marches))
        return band.solution(light, band.inversions(light, wanted[: kept.size]), error, iterations), sample


def _checked_rows(band: Band, kept: int) -> np.ndarray:
    """Of the `kept` depths followed by even ones. The triplet's estimate needs only the latter."""
    even = np.arange(kept, kept + _CHECKED_DEPTHS)
    if band.cloud.levels is None:
        return even
    return np.concatenate([np.arange(0, kept, 1 + kept // 100), [kept - 1], even])


def _refined(
    cloud: Cloud, numerics: Numerics, solve: Callable[[Band], tuple[T, _Sample]], may_truncate: bool = True
) -> tuple[T, float]:
    """The result on the first band that is fine enough, and that band's error. `solve` also gives light to check."""
    bands: Iterator[Band]
    if cloud.levels is None:
        bands = triplet_bands(cloud, numerics)
    else:
        bands = level_bands(cloud, cloud.levels, numerics, may_truncate)
    coarser: Probe | None = None
    for band_count, band in enumerate(bands, 1):
        try:
            result, (light, fractions) = solve(band)
        except NotConverged:
            if not band.leaves_out_ranks:
                raise
            return _refined(cloud, numerics, solve, may_truncate=False)
        error = band.resolution_error(light, fractions, coarser)
        if error <= numerics.tolerance / 2:
            return result, error
        is_far_off = not error < _FAR_OFF * numerics.tolerance or band_count > 2
        if coarser and band.leaves_out_ranks and is_far_off:
            # The edge of a saturated line can amplify the small steps between tiers, and more so on finer bins.
            return _refined(cloud, numerics, solve, may_truncate=False)
        coarser = band, light
    raise NotConverged(f"the finest bins in frequency still left an error of {error:.1e}; loosen solver.tolerance")


def _one_ray(clouds: Sequence[Cloud], numerics: Numerics) -> Iterator[Solution]:
    wanted = np.outer([cloud.tau_f for cloud in clouds], numerics.kept_fractions)
    listed = np.concatenate([wanted.ravel(), np.linspace(0, wanted.max(), _CHECKED_DEPTHS)])
    depths = np.unique(listed)

    def march(band: Band) -> tuple[tuple[Band, np.ndarray, int, float], _Sample]:
        light, steps, error = _light_at(band, 0, depths, np.empty((0, 4, band.varpi.size)))
        checked = listed[_checked_rows(band, wanted.size)]
        sample = _Sample(light[None, depths.searchsorted(checked)], checked / (depths[-1] or 1))
        return (band, light, steps, error), sample

    (band, light, steps, error), of_band = _refined(max(clouds, key=lambda cloud: cloud.tau_f), numerics, march)
    for rows in depths.searchsorted(wanted):
        kept = light[None, rows]
        yield band.solution(kept, band.inversions(kept, numerics.kept_fractions), max(error, of_band), steps)


def _two_rays(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    coarser: _Ordered | None = None

    def iterate(band: Band) -> tuple[Solution, _Sample]:
        nonlocal guess, coarser
        # A band that is only there to be compared with needs less.
        tolerance = numerics.tolerance
        if band.is_only_a_check:
            tolerance *= 4
        transfer = _Ordered(band)
        if coarser and cloud.levels and transfer.mirrored and cloud.is_uniform:
            transfer.prime(coarser)
        error, iterations, guess = solve_two_rays(transfer, tolerance, guess)
        coarser = transfer
        solution, sample = transfer.finish(error, iterations)
        return replace(solution, guess=guess), sample

    solution, of_band = _refined(cloud, numerics, iterate)
    return replace(solution, residual=max(solution.residual, of_band))


def _needs_confirming(cloud: Cloud) -> bool:
    """Other lines are always solved twice, for their bands."""
    return cloud.levels is None and amplifies_errors(cloud)


def _difference(one: Solution, other: Solution) -> float:
    pairs = (one.stokes, other.stokes), (one.counter, other.counter)
    return max(float((abs(a - b) / b[0]).max()) for a, b in pairs if a is not None and b is not None)


def _confirmed(solution: Solution, numerics: Numerics, solve: Callable[[Numerics, Solution], Solution]) -> Solution:
    """Solve ever more tightly until two solutions in a row agree within the tolerance."""
    tolerance = numerics.tolerance
    for _ in range(_MOST_TIGHTENINGS):
        tolerance /= 10
        previous = solution
        solution = solve(replace(numerics, tolerance=tolerance), solution)
        difference = _difference(previous, solution)
        if difference <= numerics.tolerance:
            return replace(solution, residual=max(difference, solution.residual))
    raise NotConverged(f"the cloud amplifies rounding errors: solutions differ by {difference:.1e}")


def solve_one_ray(clouds: Sequence[Cloud], numerics: Numerics) -> Iterator[Solution]:
    """Solve one-ray clouds that differ only in τ_f, in one march if they are uniform and errors stay small."""
    if not clouds[0].is_uniform or _needs_confirming(max(clouds, key=lambda cloud: cloud.tau_f)):
        return (solve_ordered(cloud, numerics, None) for cloud in clouds)
    return _one_ray(clouds, numerics)


def solve_ordered(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    """Solve one cloud, with one ray or two."""
    # The mesh of a second ray and a change along the ray need a length, however small.
    cloud = replace(cloud, tau_f=max(cloud.tau_f, 1e-100))

    def solve(numerics: Numerics, previous: Solution | None) -> Solution:
        if cloud.rays == 1:
            return next(_one_ray([cloud], numerics))
        if previous:
            return _two_rays(cloud, numerics, previous.guess)
        return _two_rays(cloud, numerics, guess)

    solution = solve(numerics, None)
    if _needs_confirming(cloud):
        return _confirmed(solution, numerics, solve)
    return solution
