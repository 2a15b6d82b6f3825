"""What a selection of a sweep still knows: its dimensions, and the job's parameters."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gridmaser.errors import BadInput
from gridmaser.job.parameters import with_shorthands
from gridmaser.store.selection import selected_indices


def labelled(values: Any, name: str, long_name: str, units: str = "1") -> xr.DataArray:
    result = xr.DataArray(values).rename(name)
    result.attrs = {"long_name": long_name, "units": units}
    return result


def job_of(dataset: xr.Dataset) -> dict[str, Any]:
    if "job" not in dataset.attrs:
        raise BadInput("This dataset has lost its `job` attribute, which holds the model's parameters.")
    return dict(json.loads(dataset.attrs["job"]))


class Parameters(dict[str, Any]):
    """The job's keys: a coordinate where one is an axis, and otherwise the recorded number."""

    def __init__(self, dataset: xr.Dataset) -> None:
        job = job_of(dataset)
        keys = job["grid"] | job["model"] | job["line"]
        self.dropped = set()
        for axis, values in job["sweep"].items():
            if axis in dataset.coords:
                keys[axis] = dataset[axis].reset_coords(drop=True)
            elif len(values) == 1:
                keys[axis] = values[0]
            else:
                self.dropped |= set(with_shorthands({axis: None}))
        super().__init__(with_shorthands(keys))
        if "ray" in dataset.coords and int(dataset["ray"]) == 2:
            # Ray 2 sees the field reversed, and the sky from behind.
            self |= {key: origin - self[key] for key, origin in (("theta", 180), ("phi", 0)) if key in self}

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self.dropped

    def __missing__(self, key: str) -> Any:
        raise BadInput(f"This quantity needs the coordinate {key}; select it without drop=True.")


def require_dimension(dataset: xr.Dataset | xr.DataArray, dim: str, quantity: str, least: int = 2) -> None:
    if dataset.sizes.get(dim, 0) < least:
        raise BadInput(f"{quantity} needs the dimension {dim}, with at least {least} values; do not select one {dim}.")


def at(dataset: Any, dim: str, value: float, quantity: str) -> Any:
    """The selection at one value of a dimension, which it may have been narrowed to already."""
    if dim not in dataset.coords or value not in dataset[dim].values:
        raise BadInput(f"{quantity} needs {dim} = {value:g}, which this selection of the dimension {dim} lacks.")
    return dataset.sel({dim: value}) if dim in dataset.dims else dataset


def with_all_axes(sweep: xr.Dataset) -> xr.Dataset:
    """A dataset with the axes that were selected away as dimensions of length 1 again."""
    axes = [axis for axis in job_of(sweep)["sweep"] if axis in sweep.coords]
    sweep = sweep.drop_vars("optical_depth", errors="ignore")
    sweep = sweep.expand_dims([axis for axis in axes if axis not in sweep.dims])
    return sweep.transpose(*axes, ...)


def select(dataset: xr.Dataset, selection: Mapping[str, Any]) -> tuple[xr.Dataset, set[str]]:
    """Apply a user's selection, keeping every dimension. Also gives the names of the selected axes."""
    axes = {name: values.values for name, values in dataset.coords.items() if values.dims in ((), (name,))}
    indices = selected_indices(axes, selection)
    return dataset.isel({name: index for name, index in indices.items() if name in dataset.dims}), set(indices)


def along(
    function: Any, dim: str, *arrays: Any, outputs: int = 1, new: Mapping[str, int] | None = None, **options: Any
) -> Any:
    """Lazily apply a NumPy function over the last axis, which is `dim` for those arrays that have it.

    It gives `outputs` arrays whose last axes are the `new` dimensions.
    """
    cores = [[dim] if dim in getattr(array, "dims", ()) else [] for array in arrays]
    whole = [
        array.chunk({dim: -1}) if core and array.chunks else array for array, core in zip(arrays, cores, strict=True)
    ]

    def quietly(*values: np.ndarray) -> Any:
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
