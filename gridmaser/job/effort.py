"""Rough seconds of a solution. They size and order the tasks and weigh progress; `plan` calibrates them."""

import math

import numpy as np

from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters
from gridmaser.physics.levels import GROUPS, Component, transitions
from gridmaser.physics.resolution import bins_per_width, pumped_widths

# Saturation, as the share of its full cost that a solution has at each τ_f.
_DEPTHS = 0, 2.5, 4.5, 6, 16, 100
_SATURATION = 0, 0, 0.3, 0.55, 0.8, 1
_WORKERS = 200
_TASK_SECONDS = 1.2, 60.0
_SLOW_SECONDS = 120.0
_MOST_NAMED = 10


def symmetries(keys: Parameters) -> tuple[bool, bool]:
    """Whether half the band gives the other half, and whether one ray gives the other."""
    i, q, u, v = keys.seed
    counter = keys.counter_seed
    even = keys.alpha_plus == keys.alpha_minus and keys.eta_plus == keys.eta_minus
    even = even and not any(part.offset for part in keys.components) and not keys.velocity_change_kms
    folded = even and not v and not (keys.rays == 2 and counter[3])
    same_gas = not keys.field_angle_change and (keys.opposite or not keys.velocity_change_kms)
    return folded, keys.rays == 1 or (same_gas and counter == (i, q, -u, -v))


def level_bins(job: Job, keys: Parameters, tau_f: float) -> tuple[float, float]:
    """About how many velocities, and how many bins of light, a line other than the triplet is solved on."""
    width = keys.doppler_width
    tolerance = job.tolerance("ordered")
    on_bins, between = bins_per_width(keys.line, keys.coherent, width, tau_f, keys.seed[0], tolerance)
    kept = job.grid.varpi_step * job.output.varpi_stride
    if kept < width / between:
        fineness = between
    else:
        fineness = math.ceil(kept * on_bins / width) * width / kept
    if job.kept_shape[0] == 1:
        fineness = on_bins
    if symmetries(keys)[0]:
        sides = 1
    else:
        sides = 2
    pumped = pumped_widths(tau_f, tolerance)
    lit = max(pumped + keys.outermost / width, keys.coherent * job.kept_shape[0] // 2 * kept / width)
    return sides * fineness * pumped, sides * fineness * lit


def _slope_seconds(job: Job, keys: Parameters, tau_f: float) -> float:
    """One response of the gas to the light, on the band and on its coarser check."""
    if not keys.beyond_the_paper:
        return (job.grid.varpi_bins / (2 if symmetries(keys)[0] else 1) + 40) * 1e-8
    velocities, bins = level_bins(job, keys, tau_f)
    if not keys.coherent:
        resonances = sum(len(transitions(keys.line, group)) for group in GROUPS)
        return 1.5 * (velocities * (25 + 2 * resonances) + 10 * bins) * 1e-9
    each = sum(_levels_seconds(job, keys, part, tau_f) for part in keys.components)
    return 1.5 * (velocities * each + 0.2e-9 * bins * velocities)


def _levels_seconds(job: Job, keys: Parameters, part: Component, tau_f: float) -> float:
    """The density matrix of one component at one velocity, averaged over the band and the depths."""
    size = (2 * part.upper + 1) ** 2 + (2 * part.lower + 1) ** 2
    # Where the high tensor ranks can be left out, a system of about this size costs as much.
    truncated = 44 * (min(tau_f, 100) / 30) ** 0.3 * (1e-4 / job.tolerance("ordered")) ** 0.17
    truncated *= 1 + 4 * keys.regime.aligned + 2 * keys.regime.seeded
    # A wide Zeeman pattern takes more nodes.
    truncated *= 1 + 0.7 * min(30 * keys.regime.splitting * part.upper, 10) ** 0.5
    size = min(size, truncated)
    return (70 + 12 * size + 0.33 * size**2) * 1e-9


def _ordered_seconds(job: Job, keys: Parameters, tau_f: np.ndarray, saturation: np.ndarray) -> np.ndarray:
    turning = abs(keys.faraday_coefficient * np.cos(np.radians(job.axes["theta"])))[:, None]
    steps = 6 + 7 * np.minimum(tau_f, 6) + 30 * np.log1p(tau_f / 20) + 1.1 * tau_f * turning
    steps = steps + 2.2 * math.radians(abs(keys.field_angle_change)) + 2 * abs(keys.doppler_change) / keys.doppler_width
    slopes = 13 * steps * (1e-6 / job.tolerance("ordered")) ** 0.125
    if keys.shares_a_march:
        # One march serves every τ_f, and then each kept depth takes one more response.
        slopes = np.diff(slopes, prepend=0) + job.kept_shape[1]
        return slopes * _slope_seconds(job, keys, tau_f[-1]) + 5e-4
    sampled = np.unique(tau_f[np.linspace(0, tau_f.size - 1, 4).astype(int)])
    each = np.interp(tau_f, sampled, [_slope_seconds(job, keys, depth) for depth in sampled])
    if keys.rays == 1:
        return np.asarray((slopes + job.kept_shape[1]) * each + 2.5e-3)
    marches = 4 + (30 if keys.opposite else 12) * saturation
    if keys.beyond_the_paper and not any(part.offset for part in keys.components):
        # The finer band starts from the coarser one's light.
        marches = marches * 0.55
    return np.asarray(slopes * marches * each + 2.5e-3)


def solve_seconds(job: Job, chain: Chain, depths: int | None = None) -> np.ndarray:
    """Seconds to solve each (θ, τ_f) of a chain, or of one that has only its first `depths` of τ_f."""
    keys = job.parameters(chain)
    tau_f = np.array(job.axes["tau_f"][:depths])
    folded, mirrored = symmetries(keys)
    saturation = np.interp(tau_f, _DEPTHS, _SATURATION)
    two = keys.rays == 2
    bins = job.grid.varpi_bins / (2 if folded else 1)
    points = job.grid.tau_points
    if job.solver.method == "newton-krylov":
        residuals = np.interp(tau_f, (0, 3, 4.5, 6), (5, 14, 70, 420))
        seconds = residuals * keys.rays * (job.grid.varpi_bins * points * 1e-6 + 1e-3) * (0.5 + 1.5 * saturation)
    elif keys.transfer == "published":
        seconds = bins * points * 1e-9 * (80 + 330 * saturation if two else 24 + 56 * saturation) + 5e-4 + 2e-3 * two
    else:
        seconds = _ordered_seconds(job, keys, tau_f, saturation)
    if (not mirrored or (two and keys.velocity_change_kms)) and job.solver.method == "march":
        seconds = seconds * (3 + 30 * saturation)
    return np.broadcast_to(seconds, (job.shape[-2], tau_f.size))


def slow_chains(job: Job) -> list[tuple[Chain, float]]:
    """The chains with a solution that takes minutes, slowest first, and its seconds."""

    def slowest(chain: Chain) -> float:
        seconds = solve_seconds(job, chain) * ~job.skipped(chain)
        keys = job.parameters(chain)
        if keys.shares_a_march:
            # One march gives all τ_f at once.
            seconds = seconds.sum(axis=1)
        return float(seconds.max())

    if not job.skips and max(map(slowest, job.extreme_chains())) < _SLOW_SECONDS:
        return []
    timed = [(chain, slowest(chain)) for chain in job.chains()]
    return sorted((pair for pair in timed if pair[1] >= _SLOW_SECONDS), key=lambda pair: -pair[1])


def slow_chains_warning(job: Job) -> str | None:
    slow = slow_chains(job)
    if not slow:
        return None
    lines = []
    for chain, seconds in slow[:_MOST_NAMED]:
        place = " ".join(f"{key}={value}" for key, value in job.chain_values(chain).items())
        lines.append(f"{place}: about {seconds / 60:.0f} min")
    if len(slow) > _MOST_NAMED:
        lines.append(f"… and {len(slow) - _MOST_NAMED:,} more")
    return "In these chains one solution may take minutes, and a job's walltime must outlast it:\n  " + "\n  ".join(
        lines
    )


def most_depths_a_task(job: Job) -> int:
    """How many τ_f of two rays make a task short enough for hundreds of workers to share the sweep.

    Those of one ray share a march, so they stay together, unless the cloud changes along it.
    """
    slowest = np.zeros(job.shape[-1])
    totals = []
    for chain in job.extreme_chains():
        totals.append((seconds := solve_seconds(job, chain)).sum())
        if job.parameters(chain).rays == 2 or job.parameters(chain).changing_key:
            slowest = np.maximum(slowest, seconds.max(axis=0))
    longest = np.clip(np.mean(totals) * math.prod(job.shape[:-2]) / _WORKERS, *_TASK_SECONDS)
    return max(1, int((np.cumsum(np.sort(slowest)[::-1]) <= longest).sum()))
