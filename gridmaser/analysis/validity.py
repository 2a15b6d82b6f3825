"""How far each point of a dataset is from the limits of the model."""

from operator import attrgetter

import numpy as np
import xarray as xr

from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput, warn
from gridmaser.job.recorded import RATES_AT_REST, predates_peak_rates
from gridmaser.physics.validity import Regime, excesses


def warn_of_rates_at_rest(dataset: xr.Dataset) -> None:
    """Tell of a `peak_rate` that an older release took at another place than R0 is now."""
    if predates_peak_rates(dataset.attrs) and Setting(dataset).largest(lambda chain: chain.parameters.had_rate_at_rest):
        warn(RATES_AT_REST, stacklevel=3)


def excess_of(dataset: xr.Dataset, circular: bool) -> xr.DataArray:
    """Below 1 where the model holds. A dropped θ or τ_f is refused only where it would change that."""
    setting = Setting(dataset)
    for name in ("peak_i", "peak_rate"):
        if name not in dataset:
            raise BadInput(f"This quantity needs {name}; keep it in the selection.")
    warn_of_rates_at_rest(dataset)
    regime = [setting.each(attrgetter(f"regime.{field}")) for field in Regime._fields]

    def excess(
        peak_i: np.ndarray, rate: np.ndarray, theta: np.ndarray, tau_f: np.ndarray, *chain: np.ndarray
    ) -> np.ndarray:
        of_linear, of_circular = excesses(Regime(*chain), theta, tau_f, peak_i, rate)
        if circular:
            return of_circular
        return of_linear

    places = [setting.possible(name) for name in ("theta", "tau_f")]
    found = xr.apply_ufunc(
        excess, dataset["peak_i"], dataset["peak_rate"], *places, *regime, dask="parallelized", output_dtypes=[float]
    )
    for name in ("theta", "tau_f"):
        dim = f"possible_{name}"
        if dim in found.dims:
            if ((found < 1).any(dim) != (found < 1).all(dim)).any():
                raise BadInput(f"Validity here needs the coordinate {name}; select it without drop=True.")
            found = found.max(dim, skipna=False)
    return xr.DataArray(found)
