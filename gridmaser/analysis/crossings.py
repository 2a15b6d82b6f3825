"""The places between a sweep's points at which a quantity passes a level, with the errors that the grid leaves."""

import contextlib

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from gridmaser.analysis.context import along, at, rising
from gridmaser.analysis.interpolation import crossing_error
from gridmaser.analysis.peaks import intensity_near_peak
from gridmaser.analysis.profiles import largest, sign_changes
from gridmaser.analysis.setting import Setting
from gridmaser.analysis.validity import warn_of_rates_at_rest
from gridmaser.errors import BadInput, warn
from gridmaser.physics.saturation import SATURATION
from gridmaser.units import in_unit, is_in_unit_of

_LARGE_FLIP_ERROR = 0.2  # degrees
_LARGE_DEPTH_ERROR = 0.02  # of τ_f
_TARGET_UNITS = {"intensity": "1", "tb_omega": "K sr", "R0": "s^-1", "length": "cm"}


def flip_angles(fraction: xr.DataArray, is_absent: xr.DataArray, zero: float) -> tuple[xr.DataArray, xr.DataArray]:
    """The θ in degrees at which a `fraction` changes its sign, along the dimension `flip`, and their errors."""
    theta = fraction["theta"].values
    new = {"flip": theta.size - 1}
    angles = along(sign_changes, "theta", fraction, is_absent, new=new, x=theta, zero=zero)

    def errors(values: np.ndarray, crossings: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, (*crossings.shape[:-1], theta.size))
        found = np.full(crossings.shape, np.nan)
        for place in map(tuple, np.argwhere(np.isfinite(crossings))):
            found[place] = crossing_error(values[place[:-1]], theta, crossings[place])
        return found

    # `along` takes one dimension, and there is one flip fewer than angles.
    padded = angles.pad(flip=(0, 1)).rename(flip="theta")
    return angles, along(lambda values, at: errors(values, at[..., :-1]), "theta", fraction, padded, new=new)


def warning_of_flips(angles: xr.DataArray, errors: xr.DataArray) -> xr.DataArray:
    """The angles, which warn as they are computed if their errors are large."""
    message = "The steps in theta leave a flip angle uncertain by up to {:.2g}°; see flip_angles_err."
    return _warning_above(angles, errors, _LARGE_FLIP_ERROR, message)


def warning_of_depths(depths: xr.DataArray, errors: xr.DataArray) -> xr.DataArray:
    message = "The steps in tau_f leave tau_f_at uncertain by up to {:.0%}; see tau_f_at_err."
    return _warning_above(depths, errors / depths.where(depths > 0), _LARGE_DEPTH_ERROR, message)


def _warning_above(result: xr.DataArray, errors: xr.DataArray, limit: float, message: str) -> xr.DataArray:
    def check(values: np.ndarray, own_errors: np.ndarray) -> np.ndarray:
        if (own_errors > limit).any():
            warn(f"{message.format(np.nanmax(own_errors))} gridmaser refine adds the values that are needed.")
        return values

    if result.chunks:
        # One warning, and not one for each chunk.
        result, errors = result.chunk(-1), errors.chunk(-1)
    return xr.DataArray(xr.apply_ufunc(check, result, errors, dask="parallelized", output_dtypes=[float]))


def depth_target(**given: object) -> tuple[str, float]:
    """The one target that `tau_f_at` was given, in its own unit. An `intensity` with a unit is what that unit says."""
    given = {name: value for name, value in given.items() if value is not None}
    if len(given) != 1:
        raise BadInput(f"tau_f_at takes one of {', '.join(_TARGET_UNITS)}.")
    ((name, value),) = given.items()
    if name == "intensity":
        name = next((other for other, unit in _TARGET_UNITS.items() if is_in_unit_of(value, unit)), name)
    target = in_unit(value, _TARGET_UNITS[name], name)
    with contextlib.suppress(TypeError, ValueError):
        if not float(target) < 0:  # type: ignore[arg-type]
            return name, float(target)  # type: ignore[arg-type]
    unit = "I_sat" if name == "intensity" else _TARGET_UNITS[name]
    raise BadInput(f"tau_f_at takes one {name}, in {unit} and not negative, unlike {value!s:.60}.")


def depth_reaching(face: xr.Dataset, name: str, target: float) -> tuple[xr.DataArray, xr.DataArray]:
    """The τ_f at which the light of a `face` has this peak `intensity`, `tb_omega` or `R0`, and its error."""
    face = rising(face, "tau_f", f"The depth at this {name}")
    setting = Setting(face)
    if name == "R0":
        if not {"peak_rate", "peak_i"} <= set(face):
            raise BadInput("The depth for a given R0 needs peak_rate and peak_i; keep them in the selection.")
        warn_of_rates_at_rest(face)
        rate = face["peak_rate"].drop_vars(["tau", "optical_depth"], errors="ignore")
        # R₀ is nearly proportional to i of both rays together, and so grows in the same way.
        scale = (face["peak_i"].variable / rate).mean("tau_f") / setting["rays"]
        peak, level = rate * scale, target * scale
    else:
        at(face, "varpi", 0, f"The depth at this {name}")
        spectra = face if "varpi" in face.dims else face.expand_dims("varpi")
        peak = along(largest, "varpi", intensity_near_peak(spectra))
        level = target / setting["tb_omega"] if name == "tb_omega" else xr.DataArray(target)
    return along(_depth_and_error, "tau_f", peak, level, setting["rays"], outputs=2, tau_f=face["tau_f"].values)  # type: ignore[no-any-return]


def _depth_and_error(
    intensity: np.ndarray, target: np.ndarray, rays: np.ndarray, tau_f: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both are NaN outside the solved range."""

    def one(row: np.ndarray, level: float, count: float) -> tuple[float, float]:
        known = np.isfinite(row)
        # Nearly linear in τ_f, both before saturation and after.
        growth, wanted = (np.log(i) + SATURATION * count * i for i in (row[known].astype(float), level))
        if growth.size < 2 or (np.diff(growth) <= 0).any():
            return np.nan, np.nan
        depth = float(PchipInterpolator(growth, tau_f[known], extrapolate=False)(wanted))
        return depth, crossing_error(growth, tau_f[known], depth)

    return np.vectorize(one, signature="(n),(),()->(),()", otypes=[float, float])(intensity, target, rays)  # type: ignore[no-any-return]
