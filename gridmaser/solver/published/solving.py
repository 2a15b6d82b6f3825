"""Published transfer: PRISM's discrete problem, solved by marching."""

import numpy as np

from gridmaser.solver.problem import Cloud, Guess, NotConverged, Numerics, Solution
from gridmaser.solver.published import kernels
from gridmaser.solver.response.triplet import TripletBand
from gridmaser.solver.two_rays.iteration import solve_two_rays
from gridmaser.solver.two_rays.transfer import Transfer

# The integrated gain is about 20, so rounding hides any smaller mismatch.
_FINEST = 5e-14


def _band(cloud: Cloud, numerics: Numerics, may_fold: bool = True) -> TripletBand:
    k = round(cloud.zeeman_shift / numerics.varpi_step)
    bins = np.arange(numerics.varpi_bins // 2 + 1)
    kept = bins[:: numerics.varpi_stride]
    return TripletBand(cloud, numerics, bins * numerics.varpi_step, k, kept, unpumped=2 * k, may_fold=may_fold)


def _spacing(band: TripletBand) -> float:
    return band.cloud.tau_f / (band.numerics.tau_points - 1)


def _radiated(band: TripletBand, delta: np.ndarray, iterations: int) -> Solution:
    kept = np.array(band.numerics.kept_depths)
    light = np.empty((band.cloud.rays, kept.size, 4, band.varpi.size))
    residual = kernels.radiate(band.medium, band.seeds, _spacing(band), delta, kept, light)
    return band.solution(light, delta[kept], residual, iterations)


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

    def finish(self, change: float, iterations: int) -> Solution:
        return _radiated(self.band, self.delta[0], iterations)


def solve_published(cloud: Cloud, numerics: Numerics, guess: Guess | None) -> Solution:
    """March until the paper's inversion equations hold within the tolerance at every grid point."""
    transfer = _Published(_band(cloud, numerics))
    for tolerance in (numerics.tolerance, numerics.tolerance / 100):
        if cloud.rays == 2:
            solution = solve_two_rays(transfer, tolerance, guess)
        else:
            transfer.march(0, 0, numerics.tau_points - 1, None, tolerance / 2)
            solution = transfer.finish(0.0, transfer.passes)
        if solution.residual <= numerics.tolerance:
            return solution
        guess = solution.guess
    raise NotConverged(f"the residual stayed at {solution.residual:.1e}, above {numerics.tolerance:g}")


def from_inversions(cloud: Cloud, numerics: Numerics, inversions: np.ndarray) -> Solution:
    """The light and the residual that go with given inversions, (3, tau_points, varpi_bins)."""
    delta = np.ascontiguousarray(inversions.transpose(1, 0, 2), dtype=float)
    return _radiated(_band(cloud, numerics, may_fold=False), delta, 0)
