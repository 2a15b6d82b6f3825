"""Selecting from a sweep, and working along its dimensions."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from gridmaser.analysis.origins import job_of
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput, Damaged, warn
from gridmaser.job.sections import CASE, SECTION_OF
from gridmaser.store.format.schema import STOKES
from gridmaser.store.reading.copies import sign_of_arithmetic, sign_of_interpolation
from gridmaser.store.selection import Wanted, selected_indices

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


def labelled(values: xr.DataArray | np.ndarray | float, name: str, long_name: str, units: str = "1") -> xr.DataArray:
    result = xr.DataArray(values).rename(name)
    result.attrs = {"long_name": long_name, "units": units}
    return result


def require_dimension(dataset: xr.Dataset | xr.DataArray, dim: str, quantity: str, least: int = 2) -> None:
    if dataset.sizes.get(dim, 0) < least:
        raise BadInput(f"{quantity} needs the dimension {dim}, with at least {least} values; do not select one {dim}.")


def rising(dataset: xr.Dataset, dim: str, quantity: str, least: int = 2) -> xr.Dataset:
    """The dataset sorted along a dimension, which selections and joins need not leave it."""
    require_dimension(dataset, dim, quantity, least)
    if dim not in dataset.coords or dataset[dim].dims != (dim,):
        raise BadInput(f"{quantity} needs the coordinate {dim} along its own dimension.")
    values = dataset[dim].values
    if np.unique(values).size < values.size:
        raise BadInput(f"{quantity} needs each {dim} once; use drop_duplicates({dim!r}).")
    if (values[1:] > values[:-1]).all():
        return dataset
    return dataset.sortby(dim)


def at(dataset: Data, dim: str, value: float, quantity: str) -> Data:
    """The selection at one value of a dimension, which it may have been narrowed to already."""
    if dim not in dataset.coords or value not in dataset[dim].values:
        raise BadInput(f"{quantity} needs {dim} = {value:g}, which this selection of the dimension {dim} lacks.")
    if dim in dataset.dims:
        return dataset.isel({dim: int((dataset[dim].values == value).argmax())})
    if (dataset[dim] != value).any():
        raise BadInput(f"{quantity} needs {dim} = {value:g} at every point of this selection.")
    return dataset


def _check_for_solutions(sweep: xr.Dataset) -> None:
    if any(dim in sweep["status"].dims for dim in ("varpi", "tau")):
        raise BadInput("This needs one status for each solution; select bins and depths instead of masking them.")
    cause = sign_of_arithmetic(sweep)
    if cause:
        raise BadInput(f"This needs solutions, and arithmetic has changed the dataset: {cause}.")
    cause = sign_of_interpolation(sweep, job_of(sweep))
    if cause:
        message = (
            f"This sweep was interpolated or relabelled ({cause}), so its points marked done are not all solutions."
        )
        warn(message, stacklevel=3)


def with_all_axes(sweep: xr.Dataset) -> xr.Dataset:
    """A dataset with sorted axes in a store's order, and those that were selected away as dimensions again."""
    lacking = [name for name in ("status", "peak_i", "peak_rate", *STOKES, "theta", "tau_f") if name not in sweep]
    if lacking:
        raise BadInput(f"This needs {lacking[0]}; keep it in the selection.")
    # Every later step asks for it, and a lazy one would be read each time.
    sweep = sweep.assign(status=sweep["status"].compute())
    _check_for_solutions(sweep)
    keys = Setting(sweep).coordinates
    # The user's own labels, such as a source's `name`, are no axes.
    sweep = sweep.drop_vars([key for key in SECTION_OF if key in sweep.coords and key not in (*keys, *sweep.dims)])
    axes = [axis for axis in SECTION_OF if axis in sweep.coords and sweep[axis].dims in ((), (axis,))]
    axes = sorted(axes, key=lambda axis: (axis == "tau_f", axis == "theta"))
    axes[:-2] = [*axes[:-2], *(str(dim) for dim in sweep["status"].dims if dim not in axes)]
    if job_of(sweep).cases.labels:
        axes.sort(key=lambda axis: axis != CASE)
    if not {"theta", "tau_f"} <= set(axes):
        raise BadInput("This needs theta and tau_f as dimensions or single values; unstack the selection.")
    sweep = sweep.drop_vars("optical_depth", errors="ignore")
    sweep = sweep.expand_dims([axis for axis in axes if axis not in sweep.dims])
    for dim in [dim for dim in (*SECTION_OF, "varpi", "tau") if dim in sweep.dims]:
        sweep = rising(sweep, dim, "This", least=1)
    return sweep.transpose(*axes, ...)


def require_data(light: np.ndarray, done: np.ndarray) -> None:
    if (done & np.isnan(light)).any():
        raise Damaged("Some points are marked done but have no data; run gridmaser verify --repair, then the job.")


def select(dataset: xr.Dataset, selection: Mapping[str, Wanted]) -> tuple[xr.Dataset, set[str]]:
    """Apply a user's selection, keeping every dimension. Also gives the names of the selected axes."""
    axes = {name: values.values for name, values in dataset.coords.items() if values.dims in ((), (name,))}
    of_cases = {name: values.values for name, values in dataset.coords.items() if values.dims == (CASE,) != (name,)}
    indices = selected_indices(axes, selection, of_cases)
    return dataset.isel({name: index for name, index in indices.items() if name in dataset.dims}), set(indices)


def along(
    function: Callable[..., object],
    dim: str,
    *arrays: xr.DataArray,
    outputs: int = 1,
    new: Mapping[str, int] | None = None,
    **options: object,
) -> Any:
    """Lazily apply a NumPy function over the last axis, which is `dim` for those arrays that have it.

    It gives `outputs` arrays whose last axes are the `new` dimensions.
    """
    cores: list[list[str]] = []
    whole = []
    for array in arrays:
        if dim in array.dims:
            cores.append([dim])
            if array.chunks:
                array = array.chunk({dim: -1})
        else:
            cores.append([])
        whole.append(array)

    def quietly(*values: np.ndarray) -> object:
        with np.errstate(all="ignore"):
            return function(*values, **options)

    return xr.apply_ufunc(
        quietly,
        *whole,
        input_core_dims=cores,
        output_core_dims=[list(new or ())] * outputs,
        dask="parallelized",
        output_dtypes=[float] * outputs,
        dask_gufunc_kwargs={"output_sizes": dict(new or {})},
    )
