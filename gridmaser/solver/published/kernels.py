"""Kernels of published transfer: S(τ) = exp(∫γ dτ) S(0), by the trapezoid rule on the grid."""

import math

import numpy as np

from gridmaser.physics.saturation import SATURATION
from gridmaser.solver.compiled import copy_row, entry_point, from_bits, inlined, kernel, running_max
from gridmaser.solver.lanes import LANES, Lanes, if_negative, largest, read, size_of, write
from gridmaser.solver.published.exponential import propagate
from gridmaser.solver.response.triplet_kernels import Medium, absorb, amplify, respond

_HISTORY = 5
# Row m extrapolates from the last m depths, newest first.
_EXTRAPOLATION = np.array([[(-1.0) ** j * math.comb(m, j + 1) for j in range(_HISTORY)] for m in range(_HISTORY + 1)])
_MOST_PASSES = 20_000


@kernel
def _add_scaled(base: np.ndarray, factor: float, term: np.ndarray, out: np.ndarray) -> None:
    """out = base + factor · term. `out` may be `base`."""
    flat_base = base.reshape(-1)
    flat_term = term.reshape(-1)
    flat_out = out.reshape(-1)
    for n in range(0, flat_out.size, LANES):
        write(flat_out, n, read(flat_base, n) + factor * read(flat_term, n))


@kernel
def _step_on(
    gain: np.ndarray,
    halves: float,
    old: np.ndarray,
    next_old: np.ndarray,
    history: np.ndarray,
    known: int,
    order: int,
    half: float,
    base: np.ndarray,
    trial: np.ndarray,
) -> None:
    """Add the `known`th gain, times `halves`, to the integral `base`, and predict the next depth's `trial`.

    The next gain is taken as the last march's there, `next_old`, plus the extrapolated change since that march.
    All arrays are flat.
    """
    w0, w1, w2, w3, w4 = _EXTRAPOLATION[min(known, order)]
    h0 = history[(known + 4) % _HISTORY]
    h1 = history[(known + 3) % _HISTORY]
    h2 = history[(known + 2) % _HISTORY]
    h3 = history[(known + 1) % _HISTORY]
    h4 = history[known % _HISTORY]
    for n in range(0, base.size, LANES):
        latest = read(gain, n)
        change = latest - read(old, n)
        integral = read(base, n) + halves * latest
        ahead = w0 * change + w1 * read(h1, n) + w2 * read(h2, n) + w3 * read(h3, n) + w4 * read(h4, n)
        write(h0, n, change)
        write(base, n, integral)
        write(trial, n, integral + half * (read(next_old, n) + ahead))


@kernel
def _relax(
    trial: np.ndarray,
    base: np.ndarray,
    half: float,
    gain: np.ndarray,
    ray: np.ndarray,
    other: np.ndarray,
    damping: float,
    settled: float,
    stale: np.ndarray,
) -> float:
    """Move the trial integral toward base + half · gain, and return the largest mismatch.

    The step is Newton's for an unpolarized bin, where γ ∝ 1 / (1 + 16 i / 3), and at most two e-folds.
    A block of bins whose mismatch is within `settled` stays, and its light is not `stale`.
    """
    worst = 0
    for n in range(0, trial.shape[1], LANES):
        gain_i = read(gain[0], n)
        total_i = read(trial[0], n)
        total_p = read(trial[1], n)
        total_v = read(trial[2], n)
        miss_i = read(base[0], n) + half * gain_i - total_i
        miss_p = read(base[1], n) + half * read(gain[1], n) - total_p
        miss_v = read(base[2], n) + half * read(gain[2], n) - total_v
        size = size_of(miss_i) + size_of(miss_p) + size_of(miss_v)
        mismatch = largest(size)
        worst = running_max(worst, mismatch)
        stale[n // LANES] = mismatch > settled
        if mismatch > settled:
            own = read(ray[0], n)
            light = 1 / SATURATION + own + read(other[0], n)
            step = damping * light / (light * (1 + 0.5 * size) + half * size_of(gain_i) * own)
            write(trial[0], n, total_i + step * miss_i)
            write(trial[1], n, total_p + step * miss_p)
            write(trial[2], n, total_v + step * miss_v)
    return from_bits(worst)


@entry_point
def march(
    medium: Medium,
    seed: np.ndarray,
    spacing: float,
    first: int,
    last: int,
    total: np.ndarray,
    opposed: np.ndarray,
    light: np.ndarray,
    delta: np.ndarray,
    gains: np.ndarray,
    tolerance: float,
) -> tuple[int, int]:
    """Solve equations 1 to 3, carrying `total`, ∫γ dτ as (3, bins), from depth index `first` to `last`.

    Each step is implicit in the new gain. `opposed` is the frozen other ray, in its own order of
    depths. `light` (depths, 4, bins) and `delta` (depths, 3, bins) are filled in; `gains` holds the
    last march's gain and receives this one's. With one ray, `opposed`, `light` and `gains` have one row.

    Returns the passes over the band, and the index of a depth that did not converge, or −1.
    """
    bins = medium.pump.size
    two_rays = opposed.shape[0] > 1
    stale = np.empty(bins // LANES + 1, np.bool_)
    history = np.zeros((_HISTORY, 3 * bins))
    base = total
    trial = total.copy()
    gain = np.zeros((3, bins))
    passes = 0
    order = _HISTORY
    for depth in range(first, last + 1):
        if two_rays:
            row = depth
        else:
            row = 0
        ray = light[row]
        other = opposed[opposed.shape[0] - 1 - row]
        old = gains[row]
        if depth == first:
            half = 0.0
        else:
            half = spacing / 2
        damping = 1.0
        previous = np.inf
        attempts = 0
        stale[:] = True
        while True:
            propagate(trial, medium.rotation * spacing * depth, seed, ray, stale)
            respond(medium, ray, other, delta[depth], gain)
            mismatch = _relax(trial, base, half, gain, ray, other, damping, tolerance / 2, stale)
            attempts += 1
            if attempts == 1:
                # High orders overshoot on steps too coarse to follow the gain.
                if mismatch < 0.3:
                    order = _HISTORY
                else:
                    order = 1
            if mismatch <= tolerance:
                break
            if attempts > _MOST_PASSES or not math.isfinite(mismatch):
                return passes + attempts, depth
            if attempts % 8 == 0:
                if mismatch > 0.98 * previous:
                    damping = max(0.7 * damping, 0.01)
                previous = mismatch
        passes += attempts
        halves = half
        if depth < last:
            halves += spacing / 2
        ahead = gains[min(row + 1, len(gains) - 1)].ravel()
        known = depth - first + 1
        _step_on(
            gain.ravel(), halves, old.ravel(), ahead, history, known, order, spacing / 2, base.ravel(), trial.ravel()
        )
        if two_rays:
            copy_row(gain.ravel(), old.ravel())
    return passes, -1


@inlined
def _larger_size(size: Lanes, value: Lanes) -> Lanes:
    """max(size, |value|), and NaN if either is."""
    return if_negative(size_of(value) - size, size, size_of(value) + 0 * size)


@kernel
def _raise_residuals(medium: Medium, delta: np.ndarray, residuals: np.ndarray) -> None:
    """Raise each bin's to |δ_t + a_t δ_t + Σ a δ − P_t|: equation 2, in the form in which PRISM tests it."""
    rates = medium.rates
    pump = medium.pump
    alpha_minus = medium.alpha_minus
    alpha_plus = medium.alpha_plus
    for n in range(0, pump.size, LANES):
        delta_minus = read(delta[0], n)
        delta_pi = read(delta[1], n)
        delta_plus = read(delta[2], n)
        pumped = read(pump, n)
        minus = read(rates[0], n) * delta_minus
        pi = read(rates[1], n) * delta_pi
        plus = read(rates[2], n) * delta_plus
        shared = minus + pi + plus
        worst = _larger_size(read(residuals, n), delta_minus + minus + shared - alpha_minus * pumped)
        worst = _larger_size(worst, delta_pi + pi + shared - pumped)
        write(residuals, n, _larger_size(worst, delta_plus + plus + shared - alpha_plus * pumped))


@entry_point
def radiate(
    medium: Medium, seeds: np.ndarray, spacing: float, delta: np.ndarray, kept: np.ndarray, light: np.ndarray
) -> np.ndarray:
    """The light exp(∫γ dτ) S(0) of equation 3 from the inversions `delta` (depths, 3, bins), and each bin's residual.

    `seeds` is (rays, 4). `light`, (rays, kept depths, 4, bins), receives the depth indices `kept`.
    """
    depths = delta.shape[0]
    bins = medium.pump.size
    two_rays = seeds.shape[0] == 2
    everywhere = np.ones(bins // LANES + 1, np.bool_)
    rays = np.zeros((2, 4, bins))
    gain = np.empty((3, bins))
    behind = np.zeros((3, bins))
    ahead = np.zeros((3, bins))
    whole = np.zeros((3, bins))
    if two_rays:
        for depth in range(depths):
            amplify(medium, delta[depth], gain)
            weight = spacing
            if depth == 0 or depth == depths - 1:
                weight = spacing / 2
            _add_scaled(whole, weight, gain, whole)
    residuals = np.zeros(bins)
    slot = 0
    for depth in range(depths):
        amplify(medium, delta[depth], gain)
        if depth:
            _add_scaled(behind, spacing / 2, gain, behind)
        propagate(behind, medium.rotation * spacing * depth, seeds[0], rays[0], everywhere)
        if two_rays:
            remaining = depths - 1 - depth
            if remaining:
                _add_scaled(whole, -1.0, behind, ahead)
            else:
                _add_scaled(behind, -1.0, behind, ahead)
            propagate(ahead, medium.rotation * spacing * remaining, seeds[1], rays[1], everywhere)
        _add_scaled(behind, spacing / 2, gain, behind)
        absorb(medium, rays[0], rays[1])
        _raise_residuals(medium, delta[depth], residuals)
        if slot < kept.size and kept[slot] == depth:
            for ray in range(seeds.shape[0]):
                copy_row(rays[ray].ravel(), light[ray, slot].ravel())
            slot += 1
    return residuals
