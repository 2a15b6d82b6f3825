"""The light at the peak of i, where observers measure it."""

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis.context import along
from gridmaser.store.format.schema import STOKES


def at_peak_of_i(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset without ϖ: its `stokes_*` are those at the peak of i, and `peak_varpi` is where that lies."""
    if "varpi" in dataset.dims:
        spectra = dataset
    else:
        spectra = dataset.expand_dims("varpi")
    intensity = spectra["stokes_i"]
    peak = along(profiles.largest, "varpi", intensity)

    def at_peak(values: xr.DataArray) -> xr.DataArray:
        return xr.DataArray(along(profiles.at_peak, "varpi", values, xr.DataArray(np.log(intensity))))

    found = {name: peak * at_peak(spectra[name] / intensity) for name in STOKES}
    found["peak_varpi"] = at_peak(xr.zeros_like(intensity) + spectra["varpi"])
    return dataset.drop_dims("varpi", errors="ignore").assign(found)
