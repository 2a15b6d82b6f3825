"""Kernels of published transfer: S(τ) = exp(∫γ dτ) S(0), by the trapezoid rule on the grid."""

import math

import numpy as np

from gridmaser.solver.compiled import copy_row, entry_point, from_bits, kernel, running_max
from gridmaser.solver.published.exponential import SCRATCH_ROWS, propagate
from gridmaser.solver.response.triplet_kernels import Medium, absorb, amplify, respond

_HISTORY = 5
# Row m extrapolates from the last m depths, newest first.
_EXTRAPOLATION = np.array([[(-1.0) ** j * math.comb(m, j + 1) for j in range(_HISTORY)] for m in range(_HISTORY + 1)])
_MOST_PASSES = 20_000


@kernel
def _add_scaled(base: np.ndarray, factor: float, term: np.ndarray, out: np.ndarray) -> None:
    flat_base, flat_term, flat_out = base.reshape(-1), term.reshape(-1), out.reshape(-1)
    for n in range(flat_out.size):
        flat_out[n] = flat_base[n] + factor * flat_term[n]


@kernel
def _accumulate(total: np.ndarray, factor: float, term: np.ndarray) -> None:
    flat_total, flat_term = total.reshape(-1), term.reshape(-1)
    for n in range(flat_total.size):
        flat_total[n] += factor * flat_term[n]


@kernel
def _predict(
    old: np.ndarray, history: np.ndarray, known: int, order: int, base: np.ndarray, half: float, out: np.ndarray
) -> None:
    """The trial integral: the last march's gain here, plus the extrapolated change since that march."""
    w0, w1, w2, w3, w4 = _EXTRAPOLATION[min(known, order)]
    h0, h1 = history[(known + 4) % _HISTORY], history[(known + 3) % _HISTORY]
    h2, h3, h4 = history[(known + 2) % _HISTORY], history[(known + 1) % _HISTORY], history[known % _HISTORY]
    flat_old, flat_base, flat_out = old.reshape(-1), base.reshape(-1), out.reshape(-1)
    for n in range(flat_out.size):
        change = w0 * h0[n] + w1 * h1[n] + w2 * h2[n] + w3 * h3[n] + w4 * h4[n]
        flat_out[n] = flat_base[n] + half * (flat_old[n] + change)


@kernel
def _relax(
    trial: np.ndarray,
    base: np.ndarray,
    half: float,
    gain: np.ndarray,
    ray: np.ndarray,
    other: np.ndarray,
    damping: float,
) -> float:
    """Move the trial integral toward base + half · gain, and return the largest mismatch.

    The step is Newton's for an unpolarized bin, where γ ∝ 1 / (1 + 16 i / 3), and at most two e-folds.
    """
    largest = 0
    for n in range(trial.shape[1]):
        miss_i = base[0, n] + half * gain[0, n] - trial[0, n]
        miss_p = base[1, n] + half * gain[1, n] - trial[1, n]
        miss_v = base[2, n] + half * gain[2, n] - trial[2, n]
        size = abs(miss_i) + abs(miss_p) + abs(miss_v)
        largest = running_max(largest, size)
        light = 3 / 16 + ray[0, n] + other[0, n]
        step = damping * light / (light * (1 + 0.5 * size) + half * abs(gain[0, n]) * ray[0, n])
        trial[0, n] += step * miss_i
        trial[1, n] += step * miss_p
        trial[2, n] += step * miss_v
    return from_bits(largest)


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
    """Carry `total`, the integrated gain (3, bins), from depth index `first` to `last`.

    Each step is implicit in the new gain. `opposed` is the frozen other ray, in its own order of
    depths. `light` (depths, 4, bins) and `delta` (depths, 3, bins) are filled in; `gains` holds the
    last march's gain and receives this one's. With one ray, `opposed`, `light` and `gains` have one row.

    Returns the passes over the band, and the index of a depth that did not converge, or −1.
    """
    bins, two_rays = medium.pump.size, opposed.shape[0] > 1
    scratch, history = np.empty((SCRATCH_ROWS, bins)), np.zeros((_HISTORY, 3 * bins))
    base, trial, gain = np.empty((3, bins)), np.empty((3, bins)), np.zeros((3, bins))
    passes, order = 0, _HISTORY
    for depth in range(first, last + 1):
        row = depth if two_rays else 0
        ray, other, old = light[row], opposed[opposed.shape[0] - 1 - row], gains[row]
        half = 0.0 if depth == first else spacing / 2
        _add_scaled(total, half, gain, base)
        _predict(old, history, depth - first, order, base, half, trial)
        damping, previous, attempts = 1.0, np.inf, 0
        while True:
            propagate(trial, medium.rotation * spacing * depth, seed, ray, scratch)
            respond(medium, ray, other, delta[depth], gain)
            mismatch = _relax(trial, base, half, gain, ray, other, damping)
            attempts += 1
            if attempts == 1:
                # High orders overshoot on steps too coarse to follow the gain.
                order = _HISTORY if mismatch < 0.3 else 1
            if mismatch <= tolerance:
                break
            if attempts > _MOST_PASSES or not math.isfinite(mismatch):
                return passes + attempts, depth
            if attempts % 8 == 0:
                damping = max(0.7 * damping, 0.01) if mismatch > 0.98 * previous else damping
                previous = mismatch
        passes += attempts
        _add_scaled(base, half, gain, total)
        _add_scaled(gain, -1.0, old, history[(depth - first) % _HISTORY].reshape(3, bins))
        if two_rays:
            copy_row(gain.ravel(), old.ravel())
    return passes, -1


@kernel
def _largest_residual(medium: Medium, delta: np.ndarray) -> float:
    """max |δ_t + a_t δ_t + Σ a δ − P_t|: the paper's inversion equations, as PRISM tests them."""
    rates, pump, alpha_minus, alpha_plus = medium.rates, medium.pump, medium.alpha_minus, medium.alpha_plus
    largest = 0
    for n in range(pump.size):
        minus, pi, plus = rates[0, n] * delta[0, n], rates[1, n] * delta[1, n], rates[2, n] * delta[2, n]
        shared = minus + pi + plus
        worst = running_max(0, delta[0, n] + minus + shared - alpha_minus * pump[n])
        worst = running_max(worst, delta[1, n] + pi + shared - pump[n])
        worst = running_max(worst, delta[2, n] + plus + shared - alpha_plus * pump[n])
        medium.shifted[0, n] = from_bits(worst)
    # A loop of its own: the compiler vectorizes one running maximum a loop.
    for n in range(pump.size):
        largest = running_max(largest, medium.shifted[0, n])
    return from_bits(largest)


@entry_point
def radiate(
    medium: Medium, seeds: np.ndarray, spacing: float, delta: np.ndarray, kept: np.ndarray, light: np.ndarray
) -> float:
    """The light that the inversions `delta` (depths, 3, bins) give, and their residual.

    `seeds` is (rays, 4). `light`, (rays, kept depths, 4, bins), receives the depth indices `kept`.
    """
    depths, bins, two_rays = delta.shape[0], medium.pump.size, seeds.shape[0] == 2
    scratch, rays = np.empty((SCRATCH_ROWS, bins)), np.zeros((2, 4, bins))
    gain, behind, ahead = np.empty((3, bins)), np.zeros((3, bins)), np.zeros((3, bins))
    whole = np.zeros((3, bins))
    for depth in range(depths if two_rays else 0):
        amplify(medium, delta[depth], gain)
        _accumulate(whole, spacing / 2 if depth == 0 or depth == depths - 1 else spacing, gain)
    largest = slot = 0
    for depth in range(depths):
        amplify(medium, delta[depth], gain)
        _accumulate(behind, spacing / 2 if depth else 0.0, gain)
        propagate(behind, medium.rotation * spacing * depth, seeds[0], rays[0], scratch)
        if two_rays:
            remaining = depths - 1 - depth
            _add_scaled(whole if remaining else behind, -1.0, behind, ahead)
            propagate(ahead, medium.rotation * spacing * remaining, seeds[1], rays[1], scratch)
        _accumulate(behind, spacing / 2, gain)
        absorb(medium, rays[0], rays[1])
        largest = running_max(largest, _largest_residual(medium, delta[depth]))
        if slot < kept.size and kept[slot] == depth:
            for ray in range(seeds.shape[0]):
                copy_row(rays[ray].ravel(), light[ray, slot].ravel())
            slot += 1
    return from_bits(largest)
