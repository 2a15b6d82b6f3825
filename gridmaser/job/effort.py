"""Rough seconds of a solution. They size the shards and tasks, weigh progress, and say what a fit can afford to solve.

The numbers here were fitted to timings on one machine, and `plan` scales the result to its own.
"""

import math
from typing import NamedTuple

import numpy as np

from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters
from gridmaser.physics.levels import GROUPS, Component, transitions
from gridmaser.physics.resolution import BRIGHTEST_SEED_TO_TRUNCATE, bins_per_width, pumped_widths

# Saturation, as the share of its full cost that a solution has at each τ_f.
_DEPTHS = (0, 2.5, 4.5, 6, 16, 100)
_SATURATION = (0, 0, 0.3, 0.55, 0.8, 1)
_WORKERS = 200
_TASK_SECONDS = (1.2, 60.0)
_MEAN_TASK_SECONDS = 30.0
_LONGEST_TASK_SECONDS = 120.0
_TASKS_A_WORKER = 4
_SPARE_TASKS = 32
_SAMPLED_CHAINS = 40
_SLOW_SECONDS = 120.0
_MOST_NAMED = 10
# Each band is checked by a coarser one.
_WITH_THE_CHECK = 1.5
# For one pair of bins.
_HILBERT_SECONDS = 0.45e-9
_SLOPES_A_STEP = 13


class LevelBins(NamedTuple):
    """About how many `velocities` a line is solved at, how many bins they absorb from, and how many the light has."""

    velocities: float
    absorbed: float
    light: float


def level_bins(job: Job, parameters: Parameters, tau_f: float) -> LevelBins:
    """For a line other than the triplet."""
    width = parameters.doppler_width
    tolerance = job.tolerance("ordered")
    seed = parameters.seed[0]
    on_bins, between = bins_per_width(parameters.line, parameters.coherent, width, tau_f, seed, tolerance)
    kept_bins = job.kept_shape[0]
    kept_step = job.grid.varpi_step * job.output.varpi_stride
    if kept_bins == 1:
        bins_a_width = on_bins
    elif kept_step < width / between:
        bins_a_width = between
    else:
        bins_a_width = math.ceil(kept_step * on_bins / width) * width / kept_step
    if not parameters.is_symmetric:
        bins_a_width *= 2
    pumped = pumped_widths(tau_f, tolerance)
    absorbed = pumped + parameters.outermost / width
    light = absorbed
    if parameters.coherent:
        # Dispersion reaches every bin that is kept.
        light = max(light, kept_bins // 2 * kept_step / width)
    return LevelBins(bins_a_width * pumped, bins_a_width * absorbed, bins_a_width * light)


def triplet_bins(job: Job, parameters: Parameters) -> float:
    """How many of the job's bins are computed."""
    if parameters.is_symmetric:
        return job.grid.varpi_bins / 2
    return job.grid.varpi_bins


def _slope_seconds(job: Job, parameters: Parameters, tau_f: float) -> float:
    """One response of the gas to the light."""
    if not parameters.non_triplet_key:
        return (triplet_bins(job, parameters) + 40) * 1e-8
    bins = level_bins(job, parameters, tau_f)
    if not parameters.coherent:
        resonances = sum(len(transitions(parameters.line, group)) for group in GROUPS)
        return _WITH_THE_CHECK * (bins.velocities * (25 + 2 * resonances) + 10 * bins.light) * 1e-9
    at_a_velocity = sum(_levels_seconds(job, parameters, part, tau_f) for part in parameters.components)
    return _WITH_THE_CHECK * (bins.velocities * at_a_velocity + _HILBERT_SECONDS * bins.light * bins.absorbed)


def _levels_seconds(job: Job, parameters: Parameters, part: Component, tau_f: float) -> float:
    """The density matrix of one component at one velocity, averaged over the band and the depths."""
    regime = parameters.regime
    size = (2 * part.upper + 1) ** 2 + (2 * part.lower + 1) ** 2
    # Where the high tensor ranks can be left out, a system of about this size costs as much.
    truncated = 44 * (min(tau_f, 100) / 30) ** 0.3 * (1e-4 / job.tolerance("ordered")) ** 0.17
    truncated *= 1 + 4 * regime.aligned + 2 * regime.seeded
    # A wide Zeeman pattern takes more nodes.
    truncated *= 1 + 0.7 * min(30 * regime.splitting * part.upper, 10) ** 0.5
    if parameters.seed[0] <= BRIGHTEST_SEED_TO_TRUNCATE:
        size = min(size, truncated)
    return (70 + 12 * size + 0.33 * size**2) * 1e-9


def _ordered_slopes(job: Job, parameters: Parameters, tau_f: np.ndarray) -> np.ndarray:
    """How often a march to each (θ, τ_f) asks the gas for its response."""
    turning = abs(parameters.faraday_coefficient * np.cos(np.radians(job.axes["theta"])))[:, None]
    steps = 6 + 7 * np.minimum(tau_f, 6) + 30 * np.log1p(tau_f / 20) + 1.1 * tau_f * turning
    steps += 2.2 * math.radians(abs(parameters.field_angle_change))
    steps += 2 * abs(parameters.doppler_change) / parameters.doppler_width
    return np.asarray(_SLOPES_A_STEP * steps * (1e-6 / job.tolerance("ordered")) ** 0.125)


def _ordered_seconds(job: Job, parameters: Parameters, tau_f: np.ndarray, saturation: np.ndarray) -> np.ndarray:
    slopes = _ordered_slopes(job, parameters, tau_f)
    kept_depths = job.kept_shape[1]
    if parameters.shares_a_march:
        # One march serves every τ_f, and then each kept depth takes one more response.
        slopes = np.diff(slopes, prepend=0) + kept_depths
        return slopes * _slope_seconds(job, parameters, tau_f[-1]) + 5e-4
    sampled = np.unique(tau_f[np.linspace(0, tau_f.size - 1, 4).astype(int)])
    a_slope = np.interp(tau_f, sampled, [_slope_seconds(job, parameters, depth) for depth in sampled])
    if parameters.rays == 1:
        return np.asarray((slopes + kept_depths) * a_slope + 2.5e-3)
    if parameters.opposite:
        marches = 4 + 30 * saturation
    else:
        marches = 4 + 12 * saturation
    if parameters.non_triplet_key and not any(part.offset for part in parameters.components):
        # The finer band starts from the coarser one's light.
        marches = marches * 0.55
    return np.asarray(slopes * marches * a_slope + 2.5e-3)


def _reference_seconds(job: Job, parameters: Parameters, tau_f: np.ndarray) -> np.ndarray:
    """Two bands, each with every element of the density matrix at every velocity."""
    width, tolerance, deepest = parameters.doppler_width, job.tolerance("ordered"), tau_f[-1]
    a_width = bins_per_width(parameters.line, parameters.coherent, width, deepest, parameters.seed[0], tolerance)[1]
    bins = 4 * a_width * (pumped_widths(deepest, tolerance) + parameters.outermost / width)
    a_bin = 0.0
    for part in parameters.components:
        upper, lower = 2 * part.upper + 1, 2 * part.lower + 1
        unknowns = upper**2 + lower**2 if parameters.coherent else upper + lower
        a_bin += 3e-6 + 7e-8 * unknowns * upper * lower
    slopes = _ordered_slopes(job, parameters, tau_f)
    return np.asarray((np.diff(slopes, prepend=0) if parameters.shares_a_march else slopes) * bins * a_bin)


def _published_seconds(job: Job, parameters: Parameters, saturation: np.ndarray) -> np.ndarray:
    bins = triplet_bins(job, parameters)
    # Where a Doppler width spans hundreds of bins, only a sample is solved, with a strip and a check beside it.
    sampled_share = (60 + 180 * saturation**2) * job.grid.varpi_step / parameters.doppler_width
    solved = np.where(sampled_share < 1 / 3, bins * sampled_share + 250, bins)
    cells = solved * job.grid.tau_points
    if parameters.rays == 2:
        return np.asarray(cells * (80 + 330 * saturation) * 1e-9 + 2.5e-3)
    return np.asarray(cells * (24 + 56 * saturation) * 1e-9 + 5e-4)


def _newton_krylov_seconds(job: Job, rays: int, tau_f: np.ndarray, saturation: np.ndarray) -> np.ndarray:
    residuals = np.interp(tau_f, (0, 3, 4.5, 6), (5, 14, 70, 420))
    a_residual = rays * (job.grid.varpi_bins * job.grid.tau_points * 1e-6 + 1e-3)
    return np.asarray(residuals * a_residual * (0.5 + 1.5 * saturation))


def solve_seconds(job: Job, chain: Chain, depths: int | None = None) -> np.ndarray:
    """Seconds to solve each (θ, τ_f) of a chain, or of one that has only its first `depths` of τ_f."""
    parameters = job.parameters(chain)
    tau_f = np.array(job.axes["tau_f"][:depths])
    saturation = np.interp(tau_f, _DEPTHS, _SATURATION)
    if job.solver.method == "newton-krylov":
        seconds = _newton_krylov_seconds(job, parameters.rays, tau_f, saturation)
    elif job.solver.method == "reference":
        seconds = _reference_seconds(job, parameters, tau_f)
    elif parameters.transfer == "published":
        seconds = _published_seconds(job, parameters, saturation)
    else:
        seconds = _ordered_seconds(job, parameters, tau_f, saturation)
    iterates_whole_rays = parameters.rays == 2 and (not parameters.has_mirrored_rays or parameters.velocity_change_kms)
    if iterates_whole_rays and job.solver.method == "march":
        seconds = seconds * (3 + 30 * saturation)
    return np.broadcast_to(seconds, (job.shape[-2], tau_f.size))


def seconds_to_solve(job: Job, chain: Chain, points: np.ndarray) -> float:
    """Of those (θ, τ_f) of a chain that a mask picks."""
    if job.parameters(chain).shares_a_march:
        # The march to the deepest of them passes through all the shallower ones.
        points = np.logical_or.accumulate(points[:, ::-1], axis=1)[:, ::-1]
    return float(solve_seconds(job, chain)[points].sum())


def slow_chains(job: Job) -> list[tuple[Chain, float]]:
    """The chains with a solution that takes minutes, slowest first, and its seconds."""

    def slowest(chain: Chain) -> float:
        seconds = solve_seconds(job, chain) * ~job.skipped(chain)
        if job.parameters(chain).shares_a_march:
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
        seconds = solve_seconds(job, chain)
        totals.append(seconds.sum())
        if job.parameters(chain).rays == 2 or job.parameters(chain).changing_key:
            slowest = np.maximum(slowest, seconds.max(axis=0))
    longest = np.clip(np.mean(totals) * math.prod(job.shape[:-2]) / _WORKERS, *_TASK_SECONDS)
    return max(1, int((np.cumsum(np.sort(slowest)[::-1]) <= longest).sum()))


def most_angles_a_task(job: Job, block: int, workers: int) -> int:
    """How many θ, with `block` values of τ_f each, make a good task for so many workers.

    In a large sweep the mean task takes half a minute, so that its calls to the file system count for little. A
    small sweep has shorter ones, and enough of them to keep every worker busy to the end.
    """
    chains = math.prod(job.shape[:-2])
    # Evenly over the chains, at a stride that no axis is likely to share.
    numbers = [int(n * 0.618034 % 1 * chains) for n in range(_SAMPLED_CHAINS)]
    sample = {tuple(map(int, np.unravel_index(number, job.shape[:-2]))) for number in numbers}
    starts = np.arange(0, job.shape[-1], block)
    # Of each angle and block that is not skipped.
    seconds = np.concatenate(
        [np.add.reduceat(solve_seconds(job, chain) * ~job.skipped(chain), starts, axis=1).ravel() for chain in sample]
    )
    if not seconds.any():
        return 1
    total = seconds.sum() / len(sample) * chains
    mean_task = min(_MEAN_TASK_SECONDS, total / (_SPARE_TASKS + _TASKS_A_WORKER * workers))
    longest_task = min(_LONGEST_TASK_SECONDS, total / (_TASKS_A_WORKER * workers))
    return max(1, int(min(mean_task / seconds[seconds > 0].mean(), longest_task / seconds.max())))
