"""From a job's chain to the solver's problems, and from its solutions to the store's arrays."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters
from gridmaser.solver.continuation import solve_depths
from gridmaser.solver.problem import Cloud, Guess, Levels, NotConverged, Numerics, Solution
from gridmaser.store.schema import Outcome, fits


def numerics_of(job: Job, chain: Chain) -> Numerics:
    transfer = job.parameters(chain).transfer
    return Numerics(
        varpi_step=job.grid.varpi_step,
        varpi_bins=job.grid.varpi_bins,
        tau_points=job.grid.tau_points,
        kept_depths=job.kept_depths,
        varpi_stride=job.output.varpi_stride,
        transfer=transfer,
        method=job.solver.method,
        tolerance=job.tolerance(transfer),
        terms=job.solver.terms,
    )


def cloud_of(keys: Parameters) -> Cloud:
    """A chain's cloud, at θ = 0 and with no depth."""
    levels = Levels(keys.line, keys.coherent, keys.pump, keys.loss_rate if keys.coherent else 1.0)
    return Cloud(
        theta=0.0,
        tau_f=0.0,
        rays=keys.rays,
        opposite=keys.opposite,
        zeeman_shift=keys.zeeman_shift,
        doppler_width=keys.doppler_width,
        faraday=keys.faraday_coefficient,
        phi=keys.phi,
        alpha_minus=keys.alpha_minus,
        alpha_plus=keys.alpha_plus,
        eta_minus=keys.eta_minus,
        eta_plus=keys.eta_plus,
        seed=keys.seed,
        counter_seed=keys.counter_seed,
        levels=levels if keys.beyond_the_paper else None,
        doppler_change=keys.doppler_change,
        phi_change=keys.field_angle_change,
    )


def clouds_of(job: Job, chain: Chain, theta: int, depths: Iterable[int]) -> list[Cloud]:
    """The clouds at these indices into the θ and τ_f axes."""
    cloud = cloud_of(job.parameters(chain))
    return [replace(cloud, theta=job.axes["theta"][theta], tau_f=job.axes["tau_f"][depth]) for depth in depths]


def store_solution(solution: Solution, loss_rate: float, fields: np.ndarray) -> Outcome:
    """Put a solution into `fields`, (field, τ, ϖ), and return its records."""
    rays = [ray for ray in (solution.stokes, solution.counter) if ray is not None]
    if not all(fits(ray[0], fields.dtype.name) for ray in rays):
        return f"the intensities lie outside the range of {fields.dtype.name}"
    np.concatenate([rays[0], solution.inversions, *rays[1:]], out=fields, casting="same_kind")
    return {
        "residual": float(solution.residual),
        "iterations": solution.iterations,
        "series_convergence": float(solution.series_convergence),
        "peak_i": float(solution.peak_i),
        "peak_rate": float(solution.centre_rate * loss_rate),
    }


def solve_into(
    job: Job, chain: Chain, theta: int, slots: Mapping[int, np.ndarray], guesses: dict[float, Guess]
) -> Iterator[tuple[int, Outcome]]:
    """Solve each τ_f index of `slots`, in rising order, into its array. `guesses` is read, then updated."""
    depths = sorted(slots)
    solutions = solve_depths(clouds_of(job, chain, theta, depths), numerics_of(job, chain), guesses)
    loss_rate = job.parameters(chain).loss_rate
    for depth, solution in zip(depths, solutions, strict=True):
        if isinstance(solution, NotConverged):
            yield depth, str(solution)
            continue
        if solution.guess:
            guesses[solution.guess.tau_f] = solution.guess
        yield depth, store_solution(solution, loss_rate, slots[depth])
