"""Two opposed rays as a fixed point of the march."""

import contextlib
from typing import NamedTuple

import numpy as np

from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Guess, NotConverged
from gridmaser.solver.two_rays import log_stokes
from gridmaser.solver.two_rays.anderson import Anderson
from gridmaser.solver.two_rays.core_shift import add_core_shift
from gridmaser.solver.two_rays.fixed_point import FixedPoint, Settled, Step
from gridmaser.solver.two_rays.mirrored import AtTheMiddle
from gridmaser.solver.two_rays.transfer import Transfer

_HISTORY_BYTES = 500e6


class _Walk(NamedTuple):
    """Plain steps take `mixing` of each miss until the change is `near`. Then Anderson's takes over."""

    mixing: float
    near: float
    history: int
    damping: float


class _Throughout(FixedPoint):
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
        rows = self.transfer.band.absorbed_rows
        unknowns = np.empty((len(light), len(rows), light.shape[-1]))
        np.log(light[:, 0], out=unknowns[:, 0])
        for number, row in enumerate(rows[1:], 1):
            np.divide(light[:, row], light[:, 0], out=unknowns[:, number])
        return unknowns

    def residual(self, x: np.ndarray) -> np.ndarray:
        transfer = self.transfer
        frozen = transfer.light[-1]
        np.exp(x[:, 0], out=frozen[:, 0])
        for number, row in enumerate(transfer.band.absorbed_rows[1:], 1):
            np.multiply(x[:, number].clip(-1, 1), frozen[:, 0], out=frozen[:, row])
        accuracy = max(self.goal / 4, 1e-4 * min(self.change, 1))
        for ray in range(len(transfer.light)):
            transfer.march(ray, 0, transfer.nodes - 1, None, accuracy)
        miss = self._unknowns(frozen)
        miss -= x
        self.change = float(np.max([miss.max(), -miss.min(), accuracy]))
        self.count = self.count + 1
        if self.shifts_core:
            add_core_shift(transfer.light, miss, float(np.exp(-1 / (4 * max(transfer.band.coupled_bins, 0.25)))))
        return miss


def _by_core_shift(transfer: Transfer, tolerance: float, guess: Guess | None) -> Settled:
    whole = _Throughout(transfer, tolerance, shifts_core=True)
    x = whole.settle(whole.start(guess), 0.1, 30, _plain(1.0))
    return whole.finish(whole.settle(x, whole.goal, 100, _anderson(x, 6, 1.0, 0.03)))


def _by_walking(transfer: Transfer, tolerance: float, guess: Guess | None) -> Settled:
    """Plain iteration first walks the core to its place, which Anderson's extrapolation would miss."""
    whole = _Throughout(transfer, tolerance, shifts_core=False)
    walk = 30 + round(2 * transfer.band.cloud.tau_f)
    # A ray that is its own opposite overshoots. Shorter steps also end some cycles of polarized seeds.
    quick = _Walk(mixing=1.0, near=0.1, history=10, damping=0.03)
    if transfer.mirrored:
        quick = quick._replace(mixing=0.6)
    careful = _Walk(mixing=0.5, near=0.03, history=40, damping=3e-3)
    for mixing, near, history, damping in (quick, careful):
        x = whole.settle(whole.start(guess), near, round(walk / mixing), _plain(mixing))
        x = whole.settle(x, whole.goal, 200 + 2 * walk, _anderson(x, history, mixing, damping))
        if whole.change <= whole.good_enough:
            return whole.finish(x)
    return whole.finish(whole.polish(x, whole.goal, 24))


def _plain(mixing: float) -> Step:
    return lambda x, miss: x + mixing * miss


def _anderson(x: np.ndarray, history: int, mixing: float, damping: float) -> Step:
    return Anderson(x.size, int(np.clip(_HISTORY_BYTES / x.nbytes, 3, history)), mixing, damping).step


def solve_two_rays(transfer: Transfer, tolerance: float, guess: Guess | None) -> Settled:
    """Iterate until the rays change by well under `tolerance`, trying the cheapest method first."""
    seeds = transfer.band.seeds
    with contextlib.suppress(NotConverged):
        # Where the velocity changes, each frequency has its faint core elsewhere than in the middle.
        if transfer.mirrored and transfer.nodes > 2 and not transfer.band.cloud.doppler_change:
            return AtTheMiddle(transfer, tolerance).solve(guess)
        # Opposite shifts tie unlike bins together, and each polarization of a polarized seed has its own core.
        is_scalar = transfer.band.folded or not transfer.band.cloud.opposite
        if not transfer.mirrored and is_scalar and (np.linalg.norm(seeds[:, 1:], axis=1) < 0.5 * seeds[:, 0]).all():
            return _by_core_shift(transfer, tolerance, guess)
    return _by_walking(transfer, tolerance, guess)
