"""Two opposed rays as a fixed point of the march."""

import contextlib
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.interpolate import make_interp_spline

from gridmaser.physics.levels import reach
from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Guess, NotConverged, Solution
from gridmaser.solver.two_rays import log_stokes
from gridmaser.solver.two_rays.anderson import Anderson
from gridmaser.solver.two_rays.core_shift import add_core_shift
from gridmaser.solver.two_rays.transfer import Transfer

_HISTORY_BYTES = 500e6
_GUESS_DEPTHS = 33
_STALLED_ITERATIONS = 30
# From an iterate and its residual to the next.
Step = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Iteration:
    """A residual x → F(x) − x, its first guess, and the measure `change` that decides convergence."""

    kind: str
    cold: np.ndarray
    # How many times its change an iterate may be from the solution.
    slowness = 1.0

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

    def settle(self, x: np.ndarray, goal: float, most: int, step: Step) -> np.ndarray:
        """Iterate until `change` is within `goal`, at `most` so often, and return the last iterate."""
        recent: deque[float] = deque(maxlen=_STALLED_ITERATIONS)
        with np.errstate(all="ignore"):
            for left in range(most, -1, -1):
                miss = self.residual(x)
                if not np.isfinite(self.change):
                    raise NotConverged(f"the two-ray iteration broke down after {self.count} iterations")
                recent.append(self.change)
                # Rounding can put a floor under the change that is above the goal, yet good enough.
                stalled = len(recent) == recent.maxlen and min(recent) > recent[0] / 2
                if not left or self.change <= (max(goal, self.good_enough) if stalled else goal):
                    break
                x = step(x, miss)
        return x

    def polish(self, x: np.ndarray, goal: float, inner: int) -> np.ndarray:
        """By Newton's method, as a last resort."""
        options = {"f_tol": goal, "tol_norm": lambda _: self.change, "line_search": None, "rdiff": 1e-6}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning), np.errstate(all="ignore"):
            try:
                return np.asarray(optimize.newton_krylov(self.residual, x, inner_maxiter=inner, maxiter=10, **options))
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
        solution = self.transfer.finish(self.slowness * self.change, self.count)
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
        saturation, cloud = 1 + scalar_model.SATURATION * seed * np.exp(whole), transfer.band.cloud
        self.step = 1 / (2 - 1 / saturation)
        if cloud.opposite:
            # Each hand of light then meets the other, and the core between the two settles slowly.
            self.slowness = 1 + cloud.tau_f / 5
            self.good_enough /= self.slowness
            splitting = cloud.zeeman_shift if cloud.levels is None else reach(cloud.levels.line)
            if transfer.band.folded and splitting < 0.02 * cloud.doppler_width:
                # That mode is v's. Its residual is too small by a power of the saturation, found by trial.
                power = 0.15 + 0.2 * abs(np.cos(np.radians(cloud.theta)))
                self.step = np.array([self.step, self.step, self.step, saturation**power])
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

    def __init__(self, transfer: Transfer, tolerance: float, shifts_core: bool) -> None:
        super().__init__(transfer, tolerance)
        self.shifts_core = shifts_core
        # The place of the unsaturated core settles slowly, so a small change can hide a larger error.
        self.goal = tolerance / (5 + transfer.band.cloud.tau_f)
        seeds = transfer.band.seeds
        fraction = np.linspace(0, 1, transfer.nodes)
        grown = scalar_model.inner_gain(self.unsaturated, seeds[1, 0], seeds[0, 0], fraction)
        total_gain = self.gain * (grown / self.fastest)[:, None]
        self.cold = self._unknowns(log_stokes.from_logarithm(log_stokes.amplified(seeds[1], total_gain)))

    def _unknowns(self, light: np.ndarray) -> np.ndarray:
        rows = self.transfer.band.felt_rows
        unknowns = np.empty((len(light), len(rows), light.shape[-1]))
        np.log(light[:, 0], out=unknowns[:, 0])
        for number, row in enumerate(rows[1:], 1):
            np.divide(light[:, row], light[:, 0], out=unknowns[:, number])
        return unknowns

    def residual(self, x: np.ndarray) -> np.ndarray:
        transfer = self.transfer
        frozen = transfer.light[-1]
        np.exp(x[:, 0], out=frozen[:, 0])
        for number, row in enumerate(transfer.band.felt_rows[1:], 1):
            np.multiply(x[:, number].clip(-1, 1), frozen[:, 0], out=frozen[:, row])
        accuracy = max(self.goal / 4, 1e-4 * min(self.change, 1))
        for ray in range(len(transfer.light)):
            transfer.march(ray, 0, transfer.nodes - 1, None, accuracy)
        miss = self._unknowns(frozen)
        miss -= x
        self.change, self.count = float(np.max([miss.max(), -miss.min(), accuracy])), self.count + 1
        if self.shifts_core:
            add_core_shift(transfer.light, miss, float(np.exp(-1 / (4 * max(transfer.band.coupled_bins, 0.25)))))
        return miss


def _resampled(guess: Guess, depths: int, varpi: np.ndarray) -> np.ndarray:
    values = guess.values.astype(float)
    if not np.array_equal(varpi, guess.varpi):
        values = make_interp_spline(guess.varpi, values, k=1, axis=2)(varpi.clip(*guess.varpi[[0, -1]]))
    if len(values) != depths:
        values = make_interp_spline(np.linspace(0, 1, len(values)), values, k=1)(np.linspace(0, 1, depths))
    return values


def _throughout(transfer: Transfer, tolerance: float, guess: Guess | None, shifts_core: bool) -> Solution:
    whole = _Throughout(transfer, tolerance, shifts_core)
    # A ray that is its own opposite overshoots. Plain iteration first walks the core to its place,
    # which Anderson's extrapolation would miss.
    mixing = 0.6 if transfer.mirrored else 1.0
    walk = 30 + round(2 * transfer.band.cloud.tau_f)
    x = whole.settle(whole.start(guess), 0.1, 30 if shifts_core else walk, lambda x, miss: x + mixing * miss)
    history = int(np.clip(_HISTORY_BYTES / x.nbytes, 3, 6 if shifts_core else 10))
    x = whole.settle(
        x, whole.goal, 100 if shifts_core else 200 + 2 * walk, Anderson(x.size, history, mixing, 0.03).step
    )
    if not whole.change <= whole.good_enough and not shifts_core:
        x = whole.polish(x, whole.goal, 2 * history + 4)
    return whole.finish(x)


def solve_two_rays(transfer: Transfer, tolerance: float, guess: Guess | None) -> Solution:
    """Iterate until the rays change by well under `tolerance`, trying the cheapest method first."""
    seeds = transfer.band.seeds
    with contextlib.suppress(NotConverged):
        if transfer.mirrored and transfer.nodes > 2:
            middle = _AtTheMiddle(transfer, tolerance)
            x = middle.start(guess)
            return middle.finish(middle.settle(x, middle.good_enough, 120, Anderson(x.size, 8, 1.0, 1e-3).step))
        # Opposite shifts tie unlike bins together, and each polarization of a polarized seed has its own core.
        is_scalar = transfer.band.folded or not transfer.band.cloud.opposite
        if not transfer.mirrored and is_scalar and (np.linalg.norm(seeds[:, 1:], axis=1) < 0.5 * seeds[:, 0]).all():
            return _throughout(transfer, tolerance, guess, shifts_core=True)
    return _throughout(transfer, tolerance, guess, shifts_core=False)
