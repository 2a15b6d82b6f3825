"""Rough bytes of a solution and of a worker, and the seconds that writing takes."""

import numpy as np

from gridmaser.job.effort import level_bins, symmetries
from gridmaser.job.job import Job
from gridmaser.job.parameters import Parameters
from gridmaser.store.schema import Layout, field_names

_SECONDS_PER_SHARD = 4e-4
_SECONDS_PER_CHUNK = 5e-5
_BYTES_PER_SECOND = 450e6


def solution_bytes(layout: Layout, rays: int) -> int:
    """Before compression."""
    return len(field_names(rays)) * layout.varpi.size * layout.tau.size * np.dtype(layout.dtype).itemsize


def write_seconds(layout: Layout, rays: int) -> float:
    """One solution's share of its task's writing."""
    chunks = np.ceil(layout.tau.size / layout.depths_per_chunk)
    overhead = 12e-3 + len(field_names(rays)) * (_SECONDS_PER_SHARD + chunks * _SECONDS_PER_CHUNK)
    return overhead * len(layout.blocks) / layout.shape[-1] + solution_bytes(layout, rays) / _BYTES_PER_SECOND


def _solving_bytes(job: Job, layout: Layout, keys: Parameters) -> float:
    folded, mirrored = symmetries(keys)
    deepest = max(job.axes["tau_f"])
    grid = job.grid
    light = 8 * 4 * grid.varpi_bins / (2 if folded else 1)
    if job.solver.method == "newton-krylov":
        return (160 + 2 * layout.block) * light * grid.tau_points
    if keys.transfer == "published":
        return light * grid.tau_points * (3 if mirrored else 30)
    tables = 0.0
    if keys.beyond_the_paper:
        # The coarser band's light is held too.
        light = 2 * 8 * 4 * level_bins(job, keys, deepest)[1]
        unknowns = sum((2 * part.upper + 1) ** 2 + (2 * part.lower + 1) ** 2 for part in keys.components)
        tables = keys.coherent * 4e3 * unknowns**1.5
    mesh = (17 + 10 * deepest) * (1.5 if mirrored else 14) * (keys.rays == 2)
    return tables + light * max(layout.block * layout.tau.size, mesh)


def worker_bytes(job: Job, layout: Layout) -> int:
    """A worker's peak memory: the libraries, a task's block, and the larger of solving and writing."""
    rays = max(job.axes["rays"])
    solution = solution_bytes(layout, rays) * 8 // np.dtype(layout.dtype).itemsize
    block = layout.block * solution_bytes(layout, rays)
    solving = max(_solving_bytes(job, layout, job.parameters(chain)) for chain in job.extreme_chains())
    return int(300e6 + block + max(solving + 3 * solution, 0.45 * block))
