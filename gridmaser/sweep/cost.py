"""Rough seconds and bytes of a solution. They order the tasks and weigh progress; `plan` calibrates them."""

import numpy as np

from gridmaser.job.job import Chain, Job
from gridmaser.store.schema import Layout, field_names

# Saturation, as the share of its full cost that a solution has at each τ_f.
_DEPTHS, _SATURATION = (0, 2.5, 4.5, 6, 16, 100), (0, 0, 0.3, 0.55, 0.8, 1)
_SECONDS_PER_SHARD, _SECONDS_PER_CHUNK, _BYTES_PER_SECOND = 4e-4, 5e-5, 450e6


def _symmetries(job: Job, chain: Chain) -> tuple[bool, bool]:
    """Whether half the band gives the other half, and whether one ray gives the other."""
    keys = job.parameters(chain)
    (i, q, u, v), counter = keys.seed, keys.counter_seed
    even = keys.alpha_plus == keys.alpha_minus and keys.eta_plus == keys.eta_minus
    return even and not v and not counter[3], keys.rays == 1 or counter == (i, q, -u, -v)


def solve_seconds(job: Job, chain: Chain) -> np.ndarray:
    """Seconds to solve each (θ, τ_f) of a chain."""
    keys, tau_f = job.parameters(chain), np.array(job.axes["tau_f"])
    folded, mirrored = _symmetries(job, chain)
    saturation, two = np.interp(tau_f, _DEPTHS, _SATURATION), keys.rays == 2
    bins, points = job.grid.varpi_bins / (2 if folded else 1), job.grid.tau_points
    if job.solver.method == "newton-krylov":
        residuals = np.interp(tau_f, (0, 3, 4.5, 6), (5, 14, 70, 420))
        seconds = residuals * keys.rays * (job.grid.varpi_bins * points * 1e-6 + 1e-3) * (0.5 + 1.5 * saturation)
    elif keys.transfer == "published":
        seconds = bins * points * 1e-9 * (80 + 330 * saturation if two else 24 + 56 * saturation) + 5e-4 + 2e-3 * two
    else:
        turning = abs(keys.faraday_coefficient * np.cos(np.radians(job.axes["theta"])))[:, None]
        steps = 6 + 7 * np.minimum(tau_f, 6) + tau_f * (0.7 + 1.1 * turning)
        shared = np.diff(steps, prepend=0)
        seconds = (bins + 40) * 1.3e-7 * (steps * (4 + 16 * saturation) if two else shared) + 5e-4 + 2e-3 * two
    if not mirrored and job.solver.method == "march":
        seconds = seconds * (3 + 30 * saturation)
    return np.broadcast_to(seconds, job.shape[-2:])


def solution_bytes(layout: Layout, rays: int) -> int:
    """Before compression."""
    return len(field_names(rays)) * layout.varpi.size * layout.tau.size * np.dtype(layout.dtype).itemsize


def write_seconds(layout: Layout, rays: int) -> float:
    """One solution's share of its task's writing."""
    chunks = np.ceil(layout.tau.size / layout.depths_per_chunk)
    overhead = 12e-3 + len(field_names(rays)) * (_SECONDS_PER_SHARD + chunks * _SECONDS_PER_CHUNK)
    return overhead * len(layout.blocks) / layout.shape[-1] + solution_bytes(layout, rays) / _BYTES_PER_SECOND


def worker_bytes(job: Job, layout: Layout) -> int:
    """A worker's peak memory: the libraries, a task's block, and the larger of solving and writing."""
    rays, grid = max(job.axes["rays"]), job.grid
    solution = solution_bytes(layout, rays) * 8 // np.dtype(layout.dtype).itemsize
    block = layout.block * solution_bytes(layout, rays)
    folded, mirrored = _symmetries(job, tuple(n - 1 for n in job.shape[:-2]))
    table = 8 * 4 * grid.varpi_bins * grid.tau_points / (2 if folded else 1)
    if job.solver.method == "newton-krylov":
        solving = 160 * table + 2 * layout.block * table
    elif "ordered" in job.values("transfer"):
        mesh = table / grid.tau_points * (17 + 10 * max(job.axes["tau_f"])) * (rays == 2)
        solving = max(layout.block * table * layout.tau.size / grid.tau_points, mesh * (1.5 if mirrored else 14))
    else:
        solving = table * (3 if mirrored else 30)
    return int(300e6 + block + max(solving + 3 * solution, 0.45 * block))
