"""What can be made of a sweep that xarray has selected from, joined, interpolated or computed with."""

import numpy as np
import xarray as xr

from gridmaser.errors import BadInput
from gridmaser.job.job import Job
from gridmaser.store.format.digest import CHECK, DIGEST, Stamps
from gridmaser.store.format.schema import COUNTER, RECORDS, Layout, Status, field_names


def stamp_arrays(dataset: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """`job_digest` and `job_check`, computed, and NaN where the dataset lacks them."""
    found = (dataset.variables.get(name, xr.Variable((), np.nan)) for name in (DIGEST, CHECK))
    digest, check = (variable.compute().astype(float) for variable in found)
    sizes = {**digest.sizes, **check.sizes}
    return xr.DataArray(digest.set_dims(sizes)), xr.DataArray(check.set_dims(sizes))


def value_off_the_grid(dataset: xr.Dataset, job: Job, names: list[str]) -> str | None:
    """'theta = 50' for a value of one of these coordinates that the job does not have."""
    solved = Layout.of(job).coordinates
    for name in names:
        if name in dataset.coords:
            unsolved = set(np.ravel(dataset[name].values).tolist()) - set(solved[name].tolist())
            if unsolved:
                return f"{name} = {unsolved.pop()}"
    return None


def sign_of_arithmetic(dataset: xr.Dataset) -> str | None:
    """Why a dataset's values must have been scaled or summed, if they must."""
    status = dataset["status"].compute()
    if not (status.isin(list(Status)) | status.isnull()).all():
        return "its status is none of 0, 1, 2 and 3"
    has_no_result = status > Status.DONE
    if "residual" in dataset and has_no_result.any() and (has_no_result & (dataset["residual"] > 0)).any():
        return "it has results at points whose status says that they have none"
    return None


def sign_of_interpolation(dataset: xr.Dataset, job: Job) -> str | None:
    """Why a dataset seems to hold values between the solved ones, or under other labels, if it does.

    A join has such labels too, but it keeps `status` whole, and brings another sweep's stamps.
    """
    is_one_sweep = Stamps(*(values.values for values in stamp_arrays(dataset))).are_all_of(Stamps.of(job))
    is_averaged = dataset["status"].dtype.kind == "f"
    # An outer join makes `status` a float too, for the points that no sweep has.
    if is_one_sweep or (is_averaged and not dataset["status"].isnull().any()):
        unsolved = value_off_the_grid(dataset, job, list(job.axes))
        if unsolved:
            return f"its job did not solve {unsolved}"
    if is_one_sweep:
        unkept = value_off_the_grid(dataset, job, ["varpi", "tau"])
        if unkept:
            # A join may differ in [output] alone.
            finest = Job.exactly(job.resolved() | {"output": {}})
            if value_off_the_grid(dataset, finest, ["varpi", "tau"]):
                return f"its job did not keep {unkept}"
    if is_averaged and "iterations" in dataset:
        iterations = dataset["iterations"]
        if (abs(iterations - iterations.round()) > 1e-6).any():
            return "its records are averages"
    return None


def require_solutions(copy: xr.Dataset, job: Job, store: str) -> None:
    """Refuse a copy that holds anything but its job's own points, as they were solved."""
    cause = sign_of_arithmetic(copy) or sign_of_interpolation(copy, job)
    if not cause:
        value = value_off_the_grid(copy, job, [*job.axes, "varpi", "tau"])
        if value:
            cause = f"its job has no {value}"
    if cause:
        raise BadInput(
            f"{store} was joined, interpolated or computed from sweeps ({cause}), and this command takes only a "
            "job's own solutions; gridmaser.open_sweep still opens it."
        )


def in_standard_order(copy: xr.Dataset, job: Job, store: str) -> xr.Dataset:
    """A copy that xarray wrote, with the dimensions and the sorted axes of a store."""

    def refusal(what: str) -> BadInput:
        return BadInput(f"{store} is a copy {what}, which this command cannot read; gridmaser.open_sweep opens it.")

    dims = [*job.axes, "varpi", "tau"]
    for name in (*dims, *field_names(1), *RECORDS):
        if name not in copy.variables:
            raise refusal(f"without {name}")
    stamps = Stamps(*(values.values for values in stamp_arrays(copy)))
    is_foreign = stamps.is_known & ~stamps.has_fixed_keys_of(Stamps.of(job))
    if is_foreign.any() or any(not set(copy[name].dims) <= set(dims) for name in (*field_names(1), *RECORDS)):
        raise refusal("that joins or reshapes sweeps")
    for name in dims:
        if copy[name].dims not in ((), (name,)) or not copy[name].size:
            raise refusal(f"with no axis {name}")
        if copy[name].isnull().any() or np.unique(copy[name].values).size < copy[name].size:
            raise refusal(f"with a missing or repeated {name}")
    if any(dim in copy[name].dims for name in RECORDS for dim in ("varpi", "tau")):
        raise refusal("that was masked bin by bin")
    cause = sign_of_arithmetic(copy)
    if cause:
        raise refusal(f"that arithmetic has changed ({cause})")
    rays = int(np.max(copy["rays"].values))
    if rays == 2 and not all(name in copy for name in COUNTER):
        raise refusal("without ray 2")
    if "ray" in copy.coords:
        raise refusal("in which the rays were swapped or summed")

    def standard(names: tuple[str, ...], own: list[str]) -> xr.Dataset:
        part = copy[list(names)]
        part = part.drop_vars([name for name in part.coords if name not in own])
        # Some variables may have lost a dimension that others have.
        (part,) = xr.broadcast(part.assign_coords({name: copy[name].variable for name in own}))
        return part.expand_dims([dim for dim in own if dim not in part.dims]).sortby(own).transpose(*own)

    records = standard(tuple(RECORDS), dims[:-2])
    records["status"] = records["status"].fillna(0).astype("int8")
    return standard(field_names(rays), dims).assign(records)
