"""Two opposed rays as a fixed point of the march, driven by SciPy's nonlinear solvers."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.interpolate import make_interp_spline

from gridmaser.solver import log_stokes, scalar_model
from gridmaser.solver.band import unsaturated_gain
from gridmaser.solver.problem import Guess, NotConverged, Solution
from gridmaser.solver.transfer import Transfer

_HISTORY_BYTES = 500e6
_GUESS_DEPTHS = 33


class _Iteration:
    """A residual x → F(x) − x, its first guess, and the measure `change` that decides convergence."""

    kind: str
    cold: np.ndarray

    def __init__(self, transfer: Transfer, tolerance: float) -> None:
        self.transfer, self.tolerance = transfer, tolerance
        self.change, self.count = np.inf, 0
        band = transfer.band
        self.gain = unsaturated_gain(band.cloud, band.varpi)
        self.fastest = scalar_model.fastest_gain(self.gain) + 1e-300
        self.unsaturated = self.fastest * band.cloud.tau_f

    def residual(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def drive(self, solver: Callable[..., np.ndarray], guess: Guess | None, **options: object) -> Solution:
        """Run a SciPy solver from the scalar model, corrected as the guess had to be."""
        band = self.transfer.band
        start = self.cold
        if guess is not None and guess.kind == self.kind:
            start = start + _resampled(guess, len(start), band.varpi)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Anderson's small system turns singular as the iteration converges.
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                found = solver(
                    self.residual, start, f_tol=self.tolerance, tol_norm=lambda _: self.change, **options
                )
            except (optimize.NoConvergence, ValueError, OverflowError) as error:
                raise NotConverged(
                    f"the two rays still changed by {self.change:.1e} after {self.count} iterations"
                ) from error
        rows = np.linspace(0, len(found) - 1, min(len(found), _GUESS_DEPTHS)).round().astype(int)
        departure = (found[rows] - self.cold[rows]).astype(np.float32)
        solution = self.transfer.finish(self.change, self.count)
        return replace(solution, guess=Guess(self.kind, band.cloud.tau_f, band.varpi, departure))


class _AtTheMiddle(_Iteration):
    """Mirrored rays, with the state at the middle of the cloud as the only unknown.

    The ray is marched outward, where it is the brighter one, and then inward through its own mirror
    image. The faint half hardly saturates, so it may lag by one iteration.
    """

    kind = "middle"

    def __init__(self, transfer: Transfer, tolerance: float) -> None:
        super().__init__(transfer, tolerance)
        seed = transfer.band.seeds[0, 0]
        whole = scalar_model.exit_gain(self.unsaturated, 2 * seed)
        self.cold = transfer.state_after(self.gain * (whole / 2 / self.fastest))[None]
        # Newton's step in the scalar model: a saturated ray leaves as bright whatever it starts from.
        self.step = 1 / (2 - 1 / (1 + scalar_model.SATURATION * seed * np.exp(whole)))
        self.accuracy = 1e-4

    def residual(self, x: np.ndarray) -> np.ndarray:
        transfer, middle = self.transfer, self.transfer.nodes // 2
        faint = transfer.light[0, middle - 1, 0].copy()
        transfer.march(0, middle, transfer.nodes - 1, x[0], self.accuracy)
        miss = transfer.march(0, 0, middle, None, self.accuracy) - x[0]
        lag = scalar_model.SATURATION * abs(transfer.light[0, middle - 1, 0] - faint) / (1 + faint)
        change = max(abs(miss).max(), lag.max())
        self.change, self.count = max(change, self.accuracy), self.count + 1
        self.accuracy = max(min(3e-3 * change, self.accuracy), self.tolerance / 2)
        return (self.step * miss)[None]


class _Throughout(_Iteration):
    """Any two rays, with the whole of ray 2 as the unknown: (ln i, p/i, v/i), which is all the gas feels."""

    kind = "throughout"

    def __init__(self, transfer: Transfer, tolerance: float) -> None:
        super().__init__(transfer, tolerance)
        seeds = transfer.band.seeds
        fraction = np.linspace(0, 1, transfer.nodes)
        grown = scalar_model.inner_gain(self.unsaturated, seeds[1, 0], seeds[0, 0], fraction)
        total_gain = self.gain * (grown / self.fastest)[:, None]
        self.cold = self._unknowns(log_stokes.from_logarithm(log_stokes.amplified(seeds[1], total_gain)))

    @staticmethod
    def _unknowns(light: np.ndarray) -> np.ndarray:
        unknowns = light[:, [0, 1, 3]]
        unknowns[:, 1:] /= light[:, :1]
        unknowns[:, 0] = np.log(light[:, 0])
        return unknowns

    def residual(self, x: np.ndarray) -> np.ndarray:
        transfer = self.transfer
        frozen = transfer.light[-1]
        frozen[:, 0] = np.exp(x[:, 0])
        frozen[:, 1::2] = x[:, 1:].clip(-1, 1) * frozen[:, :1]
        for ray in range(len(transfer.light)):
            transfer.march(ray, 0, transfer.nodes - 1, None, self.tolerance / 4)
        miss = self._unknowns(frozen) - x
        self.change, self.count = abs(miss).max(), self.count + 1
        return miss


def _resampled(guess: Guess, depths: int, varpi: np.ndarray) -> np.ndarray:
    values = guess.values.astype(float)
    if not np.array_equal(varpi, guess.varpi):
        values = make_interp_spline(guess.varpi, values, k=1, axis=2)(varpi.clip(*guess.varpi[[0, -1]]))
    if len(values) != depths:
        values = make_interp_spline(np.linspace(0, 1, len(values)), values, k=1)(np.linspace(0, 1, depths))
    return values


def solve_two_rays(transfer: Transfer, tolerance: float, guess: Guess | None) -> Solution:
    """Iterate until the rays change by well under `tolerance`, trying the cheapest method first."""
    if transfer.mirrored and transfer.nodes > 2:
        try:
            return _AtTheMiddle(transfer, tolerance / 5).drive(
                optimize.anderson, guess, alpha=1.0, M=8, w0=1e-4, maxiter=60, line_search=None
            )
        except NotConverged:
            pass
    # The place of the unsaturated core settles slowly, so a small change can hide a larger error.
    tight = tolerance / (5 + transfer.band.cloud.tau_f)
    history = int(np.clip(_HISTORY_BYTES / (1.5 * transfer.light[0].nbytes), 3, 10))
    try:
        return _Throughout(transfer, tight).drive(
            optimize.anderson, guess, alpha=0.7, M=history, w0=1e-3, maxiter=500, line_search=None
        )
    except NotConverged:
        return _Throughout(transfer, tight).drive(
            optimize.newton_krylov, guess, method="gmres", inner_maxiter=4 * history, maxiter=25
        )
