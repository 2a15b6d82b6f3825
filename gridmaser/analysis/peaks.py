"""The light at the peak of i, where observers measure it."""

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis.context import along
from gridmaser.analysis.coverage import warn_if_cut_off
from gridmaser.analysis.setting import Setting
from gridmaser.job.band import PEAK_OF_I, peak_reach
from gridmaser.store.format.schema import STOKES


def _at_peak(values: np.ndarray, intensity: np.ndarray, x: np.ndarray) -> np.ndarray:
    return profiles.on_own_bins(lambda i, _, own: profiles.at_peak(own, i), intensity, x, values)


def intensity_near_peak(spectra: xr.Dataset) -> xr.DataArray:
    """Stokes i, with NaN in the bins where a peak would be spurious. Warns if the bins may miss the true one."""
    warn_if_cut_off(spectra, PEAK_OF_I)
    reach = Setting(spectra).each_described(lambda chain: peak_reach(chain.parameters, chain.grid))
    if np.isinf(reach).all() or 0 not in spectra["varpi"].values:
        return spectra["stokes_i"]
    return spectra["stokes_i"].where(abs(spectra["varpi"]) <= reach)


def at_peak_of_i(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset without ϖ: its `stokes_*` are those at the peak of i, and `peak_varpi` is where that lies."""
    spectra = dataset if "varpi" in dataset.dims else dataset.expand_dims("varpi")
    intensity = intensity_near_peak(spectra)
    peak = along(profiles.largest, "varpi", intensity)

    def at_peak(values: xr.DataArray) -> xr.DataArray:
        return xr.DataArray(along(_at_peak, "varpi", values, intensity, x=spectra["varpi"].values))

    found = {name: peak * at_peak(spectra[name] / intensity) for name in STOKES if name in spectra}
    found["peak_varpi"] = at_peak(xr.zeros_like(intensity, float) + spectra["varpi"])
    return dataset.drop_dims("varpi", errors="ignore").drop_vars("varpi", errors="ignore").assign(found)
