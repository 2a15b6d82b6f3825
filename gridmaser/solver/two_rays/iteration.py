"""Two opposed rays as a fixed point of the march, driven by SciPy's nonlinear solvers."""

import contextlib
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.interpolate import make_interp_spline

from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Guess, NotConverged, Solution
from gridmaser.solver.two_rays import log_stokes
from gridmaser.solver.two_rays.transfer import Transfer

_HISTORY_BYTES = 500e6
_GUESS_DEPTHS = 33
_STALLED_ITERATIONS = 30


class _Iteration:
    """A residual x → F(x) − x, its first guess, and the measure `change` that decides convergence."""

    kind: str
    cold: np.ndarray

    def __init__(self, transfer: Transfer, tolerance: float) -> None:
        self.transfer, self.good_enough = transfer, tolerance / 5
        self.change, self.count = np.inf, 0
        band = transfer.band
        self.gain = band.unsaturated_gain
        self.fastest = scalar_model.fastest_gain(self.gain) + 1e-300
        self.unsaturated = self.fastest * band.cloud.tau_f

    def residual(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def start(self, guess: Guess | None) -> np.ndarray:
        """The scalar model, corrected as the guess had to be."""
        if guess is None or guess.kind != self.kind:
            return self.cold
        return self.cold + _resampled(guess, len(self.cold), self.transfer.band.varpi)

    def settle(self, solver: Callable[..., np.ndarray], x: np.ndarray, goal: float, **options: object) -> np.ndarray:
        """Run a SciPy solver until `change` is within `goal` or it gives up, and return its last iterate."""
        recent: deque[float] = deque(maxlen=_STALLED_ITERATIONS)

        def distance(_: np.ndarray) -> float:
            recent.append(self.change)
            # Rounding can put a floor under the change that is above the goal, yet good enough.
            stalled = len(recent) == recent.maxlen and min(recent) > recent[0] / 2
            return 0.0 if stalled and self.change <= self.good_enough else self.change

        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Anderson's small system turns singular as the iteration converges.
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                return solver(self.residual, x, f_tol=goal, tol_norm=distance, line_search=None, **options)
            except optimize.NoConvergence as stop:
                return np.asarray(stop.args[0])
            except (ValueError, OverflowError) as error:
                raise NotConverged(f"the two-ray iteration broke down after {self.count} iterations") from error

    def finish(self, found: np.ndarray) -> Solution:
        if not self.change <= self.good_enough:
            raise NotConverged(f"the two rays still changed by {self.change:.1e} after {self.count} iterations")
        band = self.transfer.band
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
        # Faint rays hardly feel each other, so the first march is nearly the last.
        self.accuracy = 1e-4 if seed * np.exp(whole.max()) > 1e-3 else self.good_enough / 2

    def residual(self, x: np.ndarray) -> np.ndarray:
        transfer, middle = self.transfer, self.transfer.nodes // 2
        faint = transfer.light[0, middle - 1, 0].copy()
        transfer.march(0, middle, transfer.nodes - 1, x[0], self.accuracy)
        miss = transfer.march(0, 0, middle, None, self.accuracy) - x[0]
        lag = scalar_model.SATURATION * abs(transfer.light[0, middle - 1, 0] - faint) / (1 + faint)
        change = max(abs(miss).max(), lag.max())
        self.change, self.count = max(change, self.accuracy), self.count + 1
        self.accuracy = max(min(3e-3 * change, self.accuracy), self.good_enough / 2)
        return (self.step * miss)[None]


class _Throughout(_Iteration):
    """Any two rays, with the whole of ray 2 as the unknown: ln i, and the fractions that the gas feels."""

    kind = "throughout"

    def __init__(self, transfer: Transfer, tolerance: float) -> None:
        super().__init__(transfer, tolerance)
        # The place of the unsaturated core settles slowly, so a small change can hide a larger error.
        self.goal = tolerance / (5 + transfer.band.cloud.tau_f)
        seeds = transfer.band.seeds
        fraction = np.linspace(0, 1, transfer.nodes)
        grown = scalar_model.inner_gain(self.unsaturated, seeds[1, 0], seeds[0, 0], fraction)
        total_gain = self.gain * (grown / self.fastest)[:, None]
        self.cold = self._unknowns(log_stokes.from_logarithm(log_stokes.amplified(seeds[1], total_gain)))

    def _unknowns(self, light: np.ndarray) -> np.ndarray:
        unknowns = light[:, self.transfer.band.felt_rows]
        unknowns[:, 1:] /= light[:, :1]
        unknowns[:, 0] = np.log(light[:, 0])
        return unknowns

    def residual(self, x: np.ndarray) -> np.ndarray:
        transfer = self.transfer
        frozen = transfer.light[-1]
        frozen[:, 0] = np.exp(x[:, 0])
        frozen[:, transfer.band.felt_rows[1:]] = x[:, 1:].clip(-1, 1) * frozen[:, :1]
        accuracy = max(self.goal / 4, 1e-4 * min(self.change, 1))
        for ray in range(len(transfer.light)):
            transfer.march(ray, 0, transfer.nodes - 1, None, accuracy)
        miss = self._unknowns(frozen) - x
        self.change, self.count = max(abs(miss).max(), accuracy), self.count + 1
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
        with contextlib.suppress(NotConverged):
            middle = _AtTheMiddle(transfer, tolerance)
            options = {"alpha": 1.0, "M": 8, "w0": 1e-4, "maxiter": 60}
            return middle.finish(middle.settle(optimize.anderson, middle.start(guess), middle.good_enough, **options))
    whole = _Throughout(transfer, tolerance)
    # A ray that is its own opposite overshoots. Plain iteration first walks the core to its place,
    # which Anderson's extrapolation would miss.
    mixing = 0.6 if transfer.mirrored else 1.0
    walk = 30 + round(2 * transfer.band.cloud.tau_f)
    x = whole.settle(optimize.linearmixing, whole.start(guess), 0.1, alpha=mixing, maxiter=walk)
    history = int(np.clip(_HISTORY_BYTES / (2 * x.nbytes), 3, 6))
    x = whole.settle(optimize.anderson, x, whole.goal, alpha=mixing, M=history, w0=0.1, maxiter=200 + 2 * walk)
    if not whole.change <= whole.good_enough:
        x = whole.settle(optimize.newton_krylov, x, whole.goal, inner_maxiter=4 * history, rdiff=1e-6, maxiter=10)
    return whole.finish(x)
