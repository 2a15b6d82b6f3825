"""What the iterations of two rays share: guesses, and when to stop."""

import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Guess, NotConverged
from gridmaser.solver.two_rays.guessing import resampled
from gridmaser.solver.two_rays.transfer import Transfer

_GUESS_DEPTHS = 33
_STALLED_ITERATIONS = 30
# From an iterate and its residual to the next.
Step = Callable[[np.ndarray, np.ndarray], np.ndarray]
# On the recent changes.
Verdict = Callable[[Sequence[float]], bool]


class Settled(NamedTuple):
    """An iteration that has ended, with its light in its `Transfer`, about `error` of i from the solution."""

    error: float
    iterations: int
    guess: Guess


def never(changes: Sequence[float]) -> bool:
    return False


class FixedPoint:
    """A residual x → F(x) − x, its first guess, and the measure `change` that decides convergence."""

    kind: str
    cold: np.ndarray
    # How many times its change an iterate may be from the solution.
    slowness = 1.0

    def __init__(self, transfer: Transfer, tolerance: float) -> None:
        self.transfer = transfer
        self.good_enough = tolerance / 5
        self.change = np.inf
        self.count = 0
        band = transfer.band
        self.gain = band.mean_gain
        self.fastest = scalar_model.fastest_gain(self.gain) + 1e-300
        self.unsaturated = self.fastest * band.cloud.tau_f

    def residual(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def start(self, guess: Guess | None) -> np.ndarray:
        """The scalar model, corrected as the guess had to be."""
        if guess is None or guess.kind != self.kind:
            return self.cold
        return self.cold + resampled(guess, len(self.cold), self.transfer.band.varpi)

    def settle(self, x: np.ndarray, goal: float, most: int, step: Step, is_slow: Verdict = never) -> np.ndarray:
        """Iterate until `change` is within `goal`, `most` times are up or it `is_slow`, and return the last iterate."""
        recent: deque[float] = deque(maxlen=_STALLED_ITERATIONS)
        with np.errstate(all="ignore"):
            for left in range(most, -1, -1):
                miss = self.residual(x)
                if not np.isfinite(self.change):
                    raise NotConverged(f"the two-ray iteration broke down after {self.count} iterations")
                recent.append(self.change)
                # Rounding can put a floor under the change that is above the goal, yet good enough.
                stalled = len(recent) == recent.maxlen and min(recent) > recent[0] / 2
                is_settled = self.change <= goal or (stalled and self.change <= self.good_enough)
                if not left or is_slow(recent) or is_settled:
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

    def finish(self, found: np.ndarray) -> Settled:
        if not self.change <= self.good_enough:
            raise NotConverged(f"the two rays still changed by {self.change:.1e} after {self.count} iterations")
        band = self.transfer.band
        rows = np.linspace(0, len(found) - 1, min(len(found), _GUESS_DEPTHS)).round().astype(int)
        departure = (found[rows] - self.cold[rows]).astype(np.float32)
        return Settled(
            self.slowness * self.change, self.count, Guess(self.kind, band.cloud.tau_f, band.varpi, departure)
        )
