"""Published transfer: PRISM's discrete problem, solved by marching."""

import contextlib
from dataclasses import replace

import numpy as np

from gridmaser.solver.problem import Cloud, Guess, NotConverged, Numerics, Solution
from gridmaser.solver.published import kernels
from gridmaser.solver.published.sampling import Marched, Sampling
from gridmaser.solver.response.triplet import TripletBand
from gridmaser.solver.two_rays.iteration import solve_two_rays
from gridmaser.solver.two_rays.transfer import Transfer

# The integrated gain is about 20, so rounding hides any smaller mismatch.
_FINEST = 5e-14
# The share of the tolerance to which a sample of the bins is solved. Interpolation can amplify its residuals by the
# second number, and the largest of all residuals has been within the third of the largest that is checked.
_SAMPLED_SHARE = 0.4
_NOISE_FACTOR = 2.0
_UNSEEN_FACTOR = 2.0


def _band(cloud: Cloud, numerics: Numerics, may_fold: bool = True) -> TripletBand:
    k = round(cloud.zeeman_shift / numerics.varpi_step)
    bins = np.arange(numerics.varpi_bins // 2 + 1)
    kept = bins[:: numerics.varpi_stride]
    return TripletBand(cloud, numerics, bins * numerics.varpi_step, k, kept, unpumped=2 * k, may_fold=may_fold)


def _spacing(band: TripletBand) -> float:
    return band.cloud.tau_f / (band.numerics.tau_points - 1)


def _radiated(band: TripletBand, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The light at the kept depths that these inversions give, and their residual in each bin."""
    kept = np.array(band.numerics.kept_depths)
    light = np.empty((band.cloud.rays, kept.size, 4, band.varpi.size))
    return light, kernels.radiate(band.medium, band.seeds, _spacing(band), delta, kept, light)


class _Published(Transfer):
    """The state is the integrated gain. One ray needs no table of light, so it has a single node."""

    band: TripletBand

    def __init__(self, band: TripletBand) -> None:
        points = band.numerics.tau_points
        nodes = 1
        if band.cloud.rays == 2:
            nodes = points
        super().__init__(band, nodes)
        self.delta = np.empty((len(self.light), points, 3, band.varpi.size))
        self.gains = np.zeros((len(self.light), self.nodes, 3, band.varpi.size))
        self.passes = 0

    def march(self, ray: int, first: int, last: int, state: np.ndarray | None, accuracy: float) -> np.ndarray:
        band = self.band
        spacing = _spacing(self.band)
        if state is None:
            total = np.zeros((3, band.varpi.size))
        else:
            total = state.copy()
        if self.nodes > 1:
            opposed = self.light[-1 - ray]
        else:
            opposed = np.zeros_like(self.light[0])
        if self.mirrored and last - first + 1 == self.nodes:
            opposed = opposed.copy()
        tables = opposed, self.light[ray], self.delta[ray], self.gains[ray]
        passes, stuck = kernels.march(
            band.medium, band.seeds[ray], spacing, first, last, total, *tables, max(accuracy, _FINEST)
        )
        self.passes += passes
        if stuck >= 0:
            raise NotConverged(
                f"the trapezoid step to τ = {stuck * spacing:g} did not converge; steps of {spacing:g} may be "
                "too coarse, so raise grid.tau_points"
            )
        return total

    def state_after(self, total_gain: np.ndarray) -> np.ndarray:
        return total_gain


def _solve_on(band: TripletBand, tolerance: float, guess: Guess | None) -> Marched:
    transfer = _Published(band)
    for goal in (tolerance, tolerance / 100):
        if band.cloud.rays == 2:
            _, iterations, guess = solve_two_rays(transfer, goal, guess)
        else:
            transfer.march(0, 0, band.numerics.tau_points - 1, None, goal / 2)
            iterations, guess = transfer.passes, None
        light, residuals = _radiated(band, transfer.delta[0])
        if residuals.max() <= tolerance:
            return Marched(light, transfer.delta[0], float(residuals.max()), iterations, guess)
    raise NotConverged(f"the residual stayed at {residuals.max():.1e}, above {tolerance:g}")


def _solve_sampled(sampling: Sampling, guess: Guess | None) -> Solution:
    """Its residual may be above the tolerance."""
    tolerance = sampling.whole.numerics.tolerance * _SAMPLED_SHARE
    coarse = _solve_on(sampling.coarse, tolerance, guess)
    strip = _solve_on(sampling.strip, tolerance, None)
    band, delta, is_checked = sampling.checks(coarse, strip)
    unsolved = _UNSEEN_FACTOR * _radiated(band, delta)[1][is_checked].max()
    residual = float(np.max([unsolved, _NOISE_FACTOR * coarse.residual, strip.residual]))
    solution = sampling.whole.solution(*sampling.joined(coarse, strip), residual, coarse.iterations)
    return replace(solution, guess=coarse.guess)


def solve_published(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    """March until the paper's inversion equations hold within the tolerance at every grid point."""
    whole = _band(cloud, numerics)
    sampling = Sampling.of(whole)
    if sampling:
        with contextlib.suppress(NotConverged):
            solution = _solve_sampled(sampling, guess)
            if solution.residual <= numerics.tolerance:
                return solution
            guess = solution.guess
    light, delta, residual, iterations, guess = _solve_on(whole, numerics.tolerance, guess)
    return replace(whole.solution(light, delta[list(numerics.kept_depths)], residual, iterations), guess=guess)


def from_inversions(cloud: Cloud, numerics: Numerics, inversions: np.ndarray) -> Solution:
    """The light and the residual that go with given inversions, (3, tau_points, varpi_bins)."""
    band = _band(cloud, numerics, may_fold=False)
    delta = np.ascontiguousarray(inversions.transpose(1, 0, 2), dtype=float)
    light, residuals = _radiated(band, delta)
    return band.solution(light, delta[list(numerics.kept_depths)], float(residuals.max()), 0)
