"""From a job's chain to the solver's problems, and from its solutions to the store's arrays."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters
from gridmaser.solver.problem import Cloud, Guess, Levels, NotConverged, Numerics, Solution
from gridmaser.store.format.schema import Outcome, fits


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


def cloud_of(parameters: Parameters) -> Cloud:
    """A chain's cloud, at θ = 0 and with no depth."""
    levels = None
    if parameters.non_triplet_key:
        # Populations do not depend on the loss rate, so chains that differ only in that are one problem.
        loss_rate = 1.0
        if parameters.coherent:
            loss_rate = parameters.loss_rate
        levels = Levels(parameters.line, parameters.coherent, parameters.pump, loss_rate)
    return Cloud(
        theta=0.0,
        tau_f=0.0,
        rays=parameters.rays,
        opposite=parameters.opposite,
        zeeman_shift=parameters.zeeman_shift,
        doppler_width=parameters.doppler_width,
        faraday=parameters.faraday_coefficient,
        phi=parameters.phi,
        alpha_minus=parameters.alpha_minus,
        alpha_plus=parameters.alpha_plus,
        eta_minus=parameters.eta_minus,
        eta_plus=parameters.eta_plus,
        seed=parameters.seed,
        counter_seed=parameters.counter_seed,
        levels=levels,
        doppler_change=parameters.doppler_change,
        phi_change=parameters.field_angle_change,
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
        "peak_rate": float(solution.peak_rate * loss_rate),
    }


def solve_into(
    job: Job, chain: Chain, theta: int, slots: Mapping[int, np.ndarray], guesses: dict[float, Guess]
) -> Iterator[tuple[int, Outcome]]:
    """Solve each τ_f index of `slots`, in rising order, into its array. `guesses` is read, then updated."""
    # Here, so that a driver, which solves nothing, starts without numba and SciPy.
    from gridmaser.solver.continuation import solve_depths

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
