"""The solver's light at any place in a family."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmaser.fitting.model.families import TAU_F, THETA, Family
from gridmaser.fitting.model.light import Light, in_field_frame, sound_bins
from gridmaser.job.effort import solve_seconds
from gridmaser.job.job import Job
from gridmaser.job.parameters import Parameters
from gridmaser.job.sections import Grid
from gridmaser.physics.resolution import bins_per_width
from gridmaser.solver.continuation import solve_cloud
from gridmaser.solver.problem import NotConverged, Numerics
from gridmaser.sweep.clouds import cloud_of

# A fit follows the line this many Doppler widths past its outermost transition.
WIDTHS = 3.25
_MARGIN = 1.4


class Trial(NamedTuple):
    """One cloud that a fit wants solved, and on at least how many bins to a Doppler width."""

    family: Family
    place: np.ndarray
    fewest_bins: int


def _grid(trial: Trial, chain: Parameters) -> Grid:
    stored = trial.family.job.grid
    if chain.transfer == "ordered":
        # On bins that are a little too coarse for it, the solver would take twice as many.
        tau_f = float(trial.place[TAU_F])
        tolerance = trial.family.job.tolerance("ordered")
        needed, _ = bins_per_width(chain.line, chain.coherent, chain.doppler_width, tau_f, chain.seed[0], tolerance)
        count = max(trial.fewest_bins, _MARGIN * needed)
        step = chain.doppler_width / count
        half = math.ceil(chain.outermost / step + WIDTHS * count)
        return Grid(varpi_step=step, varpi_bins=2 * half + 1, tau_points=2)
    # Published transfer depends on the band's ends and on the depths, and shifts by whole bins.
    step = stored.varpi_step
    if chain.zeeman_shift:
        step = chain.zeeman_shift / max(round(chain.zeeman_shift / step), 1)
    half = round(stored.varpi_bins // 2 * stored.varpi_step / step)
    return stored.model_copy(update={"varpi_step": step, "varpi_bins": 2 * half + 1})


def solved_light(trial: Trial) -> Light | None:
    """With the model and the tolerance of the family's job. None if the solver finds no solution."""
    family, place, _ = trial
    chain = family.chain_at(place)
    grid = _grid(trial, chain)
    numerics = Numerics(
        varpi_step=grid.varpi_step,
        varpi_bins=grid.varpi_bins,
        tau_points=grid.tau_points,
        kept_depths=(0, grid.tau_points - 1),
        varpi_stride=1,
        transfer=chain.transfer,
        method="march",
        tolerance=family.job.tolerance(chain.transfer),
    )
    cloud = replace(cloud_of(chain), theta=float(place[THETA]), tau_f=float(place[TAU_F]))
    try:
        solution = solve_cloud(cloud, numerics)
    except NotConverged:
        return None
    varpi = numerics.kept_bins * grid.varpi_step
    bins = sound_bins(varpi, chain, grid)
    stokes = in_field_frame(solution.stokes[:, -1:, bins], chain)
    peak_rate = solution.peak_rate * chain.loss_rate
    return Light(chain, place[None], varpi[bins], stokes, np.array([solution.peak_i]), np.array([peak_rate]))


def seconds_to_solve(trial: Trial) -> float:
    """An estimate, which is the same on every machine."""
    family, place, _ = trial
    document = family.document_at(place)
    if family.chain.transfer == "published":
        document["solver"] = {"method": "march"}
    document["grid"] = _grid(trial, family.chain_at(place)).model_dump()
    document["output"] = {"tau_stride": document["grid"]["tau_points"]}
    job = Job.exactly(document)
    return float(solve_seconds(job, next(job.chains())).sum())
