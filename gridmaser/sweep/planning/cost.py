"""Rough bytes of a solution and of a worker, and the seconds that writing takes."""

import math

import numpy as np

from gridmaser.job.effort import level_bins, triplet_bins
from gridmaser.job.job import Job
from gridmaser.job.parameters import Parameters
from gridmaser.store.format.schema import Layout, field_names

_SECONDS_PER_TASK = 12e-3
_SECONDS_PER_SHARD = 4e-4
_SECONDS_PER_CHUNK = 5e-5
_BYTES_PER_SECOND = 450e6
_LIBRARY_BYTES = 300e6


def solution_bytes(layout: Layout, rays: int) -> int:
    """Before compression."""
    return len(field_names(rays)) * layout.varpi.size * layout.tau.size * np.dtype(layout.dtype).itemsize


def write_seconds(layout: Layout, rays: int) -> float:
    """One solution's share of its task's writing."""
    chunks = math.ceil(layout.tau.size / layout.chunk_shape[2])
    a_task = _SECONDS_PER_TASK + len(field_names(rays)) * _SECONDS_PER_SHARD
    an_angle = a_task / layout.angles + len(field_names(rays)) * chunks * _SECONDS_PER_CHUNK
    blocks = math.ceil(layout.shape[-1] / layout.block)
    return an_angle * blocks / layout.shape[-1] + solution_bytes(layout, rays) / _BYTES_PER_SECOND


def _solving_bytes(job: Job, layout: Layout, parameters: Parameters) -> float:
    deepest = max(job.axes["tau_f"])
    grid = job.grid
    # Of four Stokes parameters at one depth.
    light = 8 * 4 * triplet_bins(job, parameters)
    if job.solver.method == "newton-krylov":
        return (160 + 2 * layout.block) * light * grid.tau_points
    if parameters.transfer == "published":
        if parameters.has_mirrored_rays:
            return light * grid.tau_points * 3
        return light * grid.tau_points * 30
    tables = 0.0
    if parameters.non_triplet_key:
        # The coarser band's light is held too.
        light = 2 * 8 * 4 * level_bins(job, parameters, deepest).light
        if parameters.coherent:
            unknowns = sum((2 * part.upper + 1) ** 2 + (2 * part.lower + 1) ** 2 for part in parameters.components)
            tables = 4e3 * unknowns**1.5
    depths_held = layout.block * layout.tau.size
    if parameters.rays == 2:
        # The frozen ray's mesh, and the iteration's copies of it.
        copies = 14.0
        if parameters.has_mirrored_rays:
            copies = 1.5
        depths_held = max(depths_held, (17 + 10 * deepest) * copies)
    return tables + light * depths_held


def worker_bytes(job: Job, layout: Layout) -> int:
    """A worker's peak memory: the libraries, one angle of its task, and the larger of solving and writing."""
    rays = max(job.values("rays"))
    solution = solution_bytes(layout, rays) * 8 // np.dtype(layout.dtype).itemsize
    block = layout.block * solution_bytes(layout, rays)
    solving = max(_solving_bytes(job, layout, chain) for chain in job.extremes)
    return int(_LIBRARY_BYTES + block + max(solving + 3 * solution, 0.45 * block))
