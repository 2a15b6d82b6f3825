"""The iteration of two rays that are mirror images."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from gridmaser.physics.levels import reach
from gridmaser.physics.saturation import SATURATION
from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Guess, NotConverged
from gridmaser.solver.two_rays.anderson import Anderson
from gridmaser.solver.two_rays.fixed_point import FixedPoint, Settled, Verdict, never
from gridmaser.solver.two_rays.probing import NUDGE, comb, probed_step
from gridmaser.solver.two_rays.transfer import Transfer

_WORTH_PROBING = 11
_MOST_PROBES = 3
# A march need be no better than this share of the last change, and the first one no better than this.
_ACCURACY_SHARE = 3e-2
_FIRST_ACCURACY = 1e-2
# In Doppler widths: below the first, v is the slowest mode. Above the second, a bin's neighbours are too unlike it
# for probing.
_BLENDED = 0.02
_RESOLVED = 0.1
# Iterations, at first and after probing has failed; and with each probed Jacobian.
_MOST_SCALAR_STEPS = 120
_MOST_LATER_STEPS = 100
_MOST_PROBED_STEPS = 20
# A change above this is too far from the solution for Newton's method.
_FAR = 0.1


class AtTheMiddle(FixedPoint):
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
        saturation = 1 + SATURATION * seed * np.exp(whole)
        cloud = transfer.band.cloud
        self.step = 1 / (2 - 1 / saturation)
        if cloud.levels is None:
            shift = cloud.zeeman_shift
        else:
            shift = reach(cloud.levels.line)
        self.splitting = shift / cloud.doppler_width
        if cloud.opposite:
            # Each hand of light then meets the other, and the core between the two settles slowly.
            self.slowness = 1 + cloud.tau_f / 5
            self.good_enough /= self.slowness
            if transfer.band.folded and self.splitting < _BLENDED:
                # That mode is v's. Its residual is too small by a power of the saturation, found by trial.
                power = 0.15 + 0.2 * abs(np.cos(np.radians(cloud.theta)))
                self.step = np.array([self.step, self.step, self.step, saturation**power])
        # Faint rays hardly feel each other, so the first march is nearly the last.
        if seed * np.exp(whole.max()) > 1e-3:
            self.accuracy = _FIRST_ACCURACY
        else:
            self.accuracy = self.good_enough / 2
        if transfer.is_primed:
            if not transfer.band.folded:
                # The error that a lopsided line inherits is all in its slowest modes, which a change understates.
                self.good_enough /= 4
            self.accuracy = self.good_enough / 2

    def _miss(self, state: np.ndarray, accuracy: float) -> np.ndarray:
        transfer = self.transfer
        middle = self.transfer.nodes // 2
        transfer.march(0, middle, transfer.nodes - 1, state, accuracy)
        return transfer.march(0, 0, middle, None, accuracy) - state

    def residual(self, x: np.ndarray) -> np.ndarray:
        beside = self.transfer.light[0, self.transfer.nodes // 2 - 1, 0]
        faint = beside.copy()
        miss = self._miss(x[0], self.accuracy)
        lag = SATURATION * abs(beside - faint) / (1 + faint)
        change = max(abs(miss).max(), lag.max())
        self.change = max(change, self.accuracy)
        self.count = self.count + 1
        self.accuracy = max(min(_ACCURACY_SHARE * change, self.accuracy), self.good_enough / 2)
        return miss[None]

    def _by_scalar_step(self, x: np.ndarray, most: int, is_slow: Verdict) -> np.ndarray:
        anderson = Anderson(x.size, 12, 1.0, 1e-3)
        return self.settle(x, self.good_enough, most, lambda x, miss: anderson.step(x, self.step * miss), is_slow)

    def _by_probed_step(self, x: np.ndarray, neighbours: int) -> np.ndarray:
        light = self.transfer.light
        lagging = self.transfer.light.copy()

        def miss_at(state: np.ndarray) -> np.ndarray:
            self.count += 1
            miss = self._miss(state, 1e-4 * NUDGE)
            light[:] = lagging
            return miss

        step = probed_step(miss_at, x[0], neighbours, self.transfer.band.folded)
        anderson = Anderson(x.size, 20, 1.0, 1e-3)
        return self.settle(x, self.good_enough, _MOST_PROBED_STEPS, lambda x, miss: anderson.step(x, step(miss)))

    def _is_slow(self, changes: Sequence[float]) -> bool:
        """Whether the pace of the last three iterations leaves more of them than a Jacobian would cost."""
        if len(changes) < 5 or changes[-1] > _FAR:
            return False
        return bool(changes[-1] * (changes[-1] / changes[-4]) ** (_WORTH_PROBING / 3) > self.good_enough)

    def solve(self, guess: Guess | None) -> Settled:
        band = self.transfer.band
        neighbours = math.ceil(2 * band.coupled_bins) + 4
        can_probe = self.splitting < _RESOLVED and comb(band.varpi.size, neighbours).size > 2
        start = self.start(guess)
        if self.transfer.is_primed:
            start = self.transfer.state_at(self.transfer.nodes // 2)[None]
        if not can_probe:
            return self.finish(self._by_scalar_step(start, _MOST_SCALAR_STEPS, never))
        x = self._by_scalar_step(start, _MOST_SCALAR_STEPS, self._is_slow)
        if self.change > self.good_enough:
            found = x
            light = self.transfer.light.copy()
            with contextlib.suppress(NotConverged):
                for _ in range(_MOST_PROBES):
                    found = self._by_probed_step(found, neighbours)
                    if self.change <= self.good_enough:
                        return self.finish(found)
                    if self.change > _FAR:
                        break
            self.transfer.light[:] = light
            x = self._by_scalar_step(x, _MOST_LATER_STEPS, never)
        return self.finish(x)
