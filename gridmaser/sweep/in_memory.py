"""Solving a job in this process, into a dataset with no store behind it."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from gridmaser.errors import BadInput, GridmaserError, warn
from gridmaser.job.job import Job
from gridmaser.job.sections import CASE
from gridmaser.machine import memory_limit
from gridmaser.solver.problem import Guess
from gridmaser.store.format.digest import job_stamps
from gridmaser.store.format.schema import RECORDS, Layout, Status, attributes_of, dataset_attributes, field_names
from gridmaser.sweep.clouds import solve_into

_MOST_BYTES = 16e9


def solve_in_memory(job: Job, tell: Callable[[str], None]) -> xr.Dataset:
    """The dataset that a store of the job would hold. A point that does not converge raises."""
    layout = Layout.of(job)
    shape = (len(layout.fields), *layout.shape, layout.tau.size, layout.varpi.size)
    size = np.prod(shape, dtype=float) * np.dtype(layout.dtype).itemsize
    if size > min(_MOST_BYTES, 0.8 * memory_limit()):
        raise BadInput(f"The result would take {size / 1e9:.1f} GB of memory; use gridmaser.run and a store.")
    fields = np.empty(shape, layout.dtype)
    records = {name: np.full(layout.shape, fill, dtype) for name, (dtype, fill) in RECORDS.items()}
    for chain in job.chains():
        guesses: dict[float, Guess] = {}
        # Solutions go straight to their place. One ray leaves ray 2's arrays out, and they lie last.
        own = len(field_names(layout.rays(chain)))
        arrays = np.moveaxis(fields, 0, len(chain))[chain]
        arrays[own:] = np.nan
        for theta in range(layout.shape[-2]):
            solved = np.ravel_multi_index((*chain, theta), layout.shape[:-1]) * layout.shape[-1]
            tell(f"{solved:,}/{records['status'].size:,} points")
            slots = {depth: arrays[:own, theta, depth] for depth in range(layout.shape[-1])}
            for depth, outcome in solve_into(job, chain, theta, slots, guesses):
                point = (*chain, theta, depth)
                if isinstance(outcome, str):
                    raise GridmaserError(f"No solution at {layout.label(point)}: {outcome}.")
                for name, value in {**outcome, "status": Status.DONE}.items():
                    records[name][point] = value
    # A band that is too narrow is left to the quantity that needs more.
    for message in job.unused_key_warnings() + job.step_warnings():
        warn(message, stacklevel=3)
    variables = {
        name: (list(layout.coordinates), values.swapaxes(-1, -2))
        for name, values in zip(layout.fields, fields, strict=True)
    }
    variables |= {name: (list(layout.axes), values) for name, values in records.items()}
    variables |= {name: (list(layout.axes), np.full(layout.shape, stamp)) for name, stamp in job_stamps(job).items()}
    coordinates = {name: ([name], values) for name, values in layout.coordinates.items()}
    coordinates |= {name: ([CASE], values) for name, values in layout.cases.items()}
    coordinates["optical_depth"] = (["tau_f", "tau"], layout.optical_depth)
    dataset = xr.Dataset(variables, coordinates, dataset_attributes(job))
    for label, variable in dataset.variables.items():
        variable.attrs = attributes_of(str(label))
    return dataset
