"""The kernel of ordered transfer: dS/dτ = γS by Dormand and Prince's DOP853, with dense output."""

import math

import numpy as np
from scipy.integrate import DOP853

from gridmaser.solver.compiled import copy_row, entry_point, from_bits, kernel, running_max
from gridmaser.solver.references import reference_to
from gridmaser.solver.response.level_kernels import LevelMedium, level_growth, level_slope, raise_tiers
from gridmaser.solver.response.moving_pump import move_pump
from gridmaser.solver.response.triplet_kernels import Medium, triplet_growth, triplet_slope

MESH_STENCIL = 8
_MOST_STEPS = 2_000_000
# A step's error goes as its eighth power. The next step aims a little short, and changes only so much.
_ROOT = 1 / 8
_SAFETY = 0.85
_MOST_SHRINKING = 0.2
_MOST_STRETCHING = 4.0
_FIRST_STEP = 0.02

# Stages 0 to 11 make the step, 12 is the slope at its end, and 13 to 15 serve the dense output.
_STEP_END = 12
_LAST_STAGE = 15
_STAGES = np.zeros((16, 16))
_STAGES[:12, :12] = DOP853.A
_STAGES[12, :12] = DOP853.B
_STAGES[13:] = DOP853.A_EXTRA
_NODES = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_ERRORS = np.zeros((2, 16))
_ERRORS[:, :13] = DOP853.E5, DOP853.E3
_START, _END = np.eye(16)[[0, 12]]
_DENSE = np.vstack([_STAGES[12], _START - _STAGES[12], 2 * _STAGES[12] - _START - _END, DOP853.D])


@kernel
def _combine(base: np.ndarray, scale: float, weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out = base + scale Σ weights[j] rows[j], four rows at a time to spare loads and stores."""
    copy_row(base, out)
    for j in range(0, weights.size, 4):
        w0 = weights[j]
        w1 = weights[j + 1]
        w2 = weights[j + 2]
        w3 = weights[j + 3]
        if w0 != 0 or w1 != 0 or w2 != 0 or w3 != 0:
            r0 = rows[j]
            r1 = rows[j + 1]
            r2 = rows[j + 2]
            r3 = rows[j + 3]
            for n in range(out.size):
                out[n] += scale * (w0 * r0[n] + w1 * r1[n] + w2 * r2[n] + w3 * r3[n])


@kernel
def _mesh_weights(position: float, nodes: int, weights: np.ndarray) -> int:
    """Lagrange weights for a position on the mesh 0, 1, …; returns the first node that they apply to."""
    first = min(max(int(position) - MESH_STENCIL // 2 + 1, 0), nodes - MESH_STENCIL)
    for j in range(MESH_STENCIL):
        above = below = 1.0
        for m in range(MESH_STENCIL):
            if m != j:
                above = above * (position - first - m)
                below = below * (j - m)
        weights[j] = above / below
    return first


@kernel
def _largest_relative(values: np.ndarray, intensity: np.ndarray) -> float:
    """max Σ |values| / i over the bins, for `values` (4, bins)."""
    largest = 0
    for n in range(intensity.size):
        size = abs(values[0, n]) + abs(values[1, n]) + abs(values[2, n]) + abs(values[3, n])
        largest = running_max(largest, size / intensity[n])
    return from_bits(largest)


@kernel
def _dense_weights(fraction: float, weights: np.ndarray) -> None:
    """Each stage's weight in DOP853's polynomial for the light at this fraction of a step."""
    for stage in range(16):
        weight = 0.0
        for power in range(6, -1, -1):
            weight += _DENSE[power, stage]
            if power % 2:
                weight *= 1 - fraction
            else:
                weight *= fraction
        weights[stage] = weight


@entry_point
def march(
    triplet: Medium | None,
    levels: LevelMedium | None,
    start: np.ndarray,
    depths: np.ndarray,
    opposed: np.ndarray,
    tau_f: float,
    light: np.ndarray,
    tolerance: float,
) -> tuple[int, float]:
    """Integrate equation 3 or 6 from `start` (4, bins) at τ = depths[0], and fill `light` (depths, 4, bins), in I_sat.

    The gas is either the paper's `triplet` or any line's `levels`; numba compiles no code for the one that is None.
    `opposed` is the frozen other ray on an even mesh from its entry to `tau_f`, or empty.
    `tolerance` bounds each step's error relative to i. Returns the steps taken and the sum of
    their error estimates, which is infinite if the march broke down.
    """
    if triplet is not None:
        drift = triplet.drift
        speeds = triplet.speeds
        pump = triplet.pump
    if levels is not None:
        drift = levels.drift
        speeds = levels.speeds
        pump = levels.pump
        medium = reference_to(levels)
    # A step must not pass over the layer that amplifies some bin.
    longest_step = 1 / (abs(drift) + 1e-300)
    bins = start.shape[1]
    nodes = opposed.shape[0]
    mesh = opposed.reshape(nodes, 4 * bins)
    slopes = np.zeros((16, 4 * bins))
    zero = np.zeros(4 * bins)
    state = start.copy()
    ahead = start.copy()
    trial = start.copy()
    other = np.zeros((4, bins))
    weights = np.empty(16)
    copy_row(state.ravel(), light[0].ravel())
    tau = depths[0]
    end = depths[-1]
    slot = 1
    # A faint polarization can outgrow a saturated bright one, so it is resolved before it shows.
    longest_growth = 14 * tolerance**_ROOT
    step = _FIRST_STEP
    steps = 0
    error_sum = 0.0
    stage = 0
    error = 0.0
    growth = 0.0
    # Each pass takes one stage's slope, so that the gas's code is compiled once. After the step's end, the step is
    # tried again from stage 1, or taken; the last three stages run only if a wanted depth lies within it.
    while slot < depths.size:
        if stage == _STEP_END:
            point = ahead
        else:
            point = trial
        _combine(state.ravel(), step, _STAGES[stage], slopes, point.ravel())
        here = tau + _NODES[stage] * step
        if drift:
            move_pump(speeds, drift * (here - tau_f / 2), pump)
        if nodes:
            position = (1 - here / tau_f) * (nodes - 1)
            first = _mesh_weights(position, nodes, weights)
            _combine(zero, 1.0, weights[:MESH_STENCIL], mesh[first:], other.ravel())
        slope = slopes[stage].reshape(4, bins)
        if triplet is not None:
            triplet_slope(triplet, point, other, slope)
        if levels is not None:
            level_slope(medium, point, other, slope)
        if stage == 0:
            if levels is not None and raise_tiers(medium):
                continue
            step = min(step, end - tau, longest_step)
        if step >= end - tau:
            arrival = end
        else:
            arrival = tau + step
        if stage == _STEP_END:
            _combine(zero, step, _ERRORS[0], slopes, trial.ravel())
            fifth = _largest_relative(trial, ahead[0])
            _combine(zero, step, _ERRORS[1], slopes, trial.ravel())
            third = _largest_relative(trial, ahead[0])
            error = fifth * fifth / math.sqrt(fifth * fifth + 0.01 * third * third + 1e-300)
            if triplet is not None:
                growth = triplet_growth(triplet)
            if levels is not None:
                growth = level_growth(medium)
            steps += 1
            if steps > _MOST_STEPS or not math.isfinite(error):
                return steps, np.inf
            if error > tolerance:
                step = step * max(_MOST_SHRINKING, _SAFETY * (tolerance / error) ** _ROOT)
                stage = 1
                continue
        if stage == _LAST_STAGE or (stage == _STEP_END and depths[slot] >= arrival):
            while slot < depths.size and depths[slot] <= arrival:
                if depths[slot] == arrival:
                    copy_row(ahead.ravel(), light[slot].ravel())
                else:
                    _dense_weights((depths[slot] - tau) / step, weights)
                    _combine(state.ravel(), step, weights, slopes, light[slot].ravel())
                slot += 1
            copy_row(ahead.ravel(), state.ravel())
            copy_row(slopes[_STEP_END], slopes[0])
            tau = arrival
            error_sum = error_sum + error
            stage = 0
            step *= min(_MOST_STRETCHING, _SAFETY * (tolerance / (error + 1e-300)) ** _ROOT)
            step = min(step, end - tau, longest_step, longest_growth / (growth + 1e-300))
            # Only between steps, since a step needs smooth slopes.
            if levels is not None and raise_tiers(medium):
                continue
        stage += 1
    return steps, error_sum
