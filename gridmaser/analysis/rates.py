"""Quantities that tie neighbouring bins together: stimulated emission rates, the gain matrix, Watson's ratio."""

from typing import Any

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis.context import Parameters, along, at, labelled, require_dimension
from gridmaser.errors import BadInput
from gridmaser.job.parameters import faraday_coefficient, zeeman_shift
from gridmaser.physics import saturation
from gridmaser.physics.polarization import angle_factors, to_field_frame
from gridmaser.physics.shift import STENCIL_REACH
from gridmaser.store.schema import COUNTER, STOKES


def both_rays(dataset: xr.Dataset) -> list[xr.DataArray]:
    """(i, q, u, v) of ray 1 plus ray 2, in ray 1's frame."""
    own = [dataset[name] for name in STOKES]
    if not dataset.keys() & set(COUNTER):
        if "ray" not in dataset.coords and np.any(Parameters(dataset)["rays"] == 2):
            raise BadInput("This quantity needs both rays; keep the counter_* variables in the selection.")
        return own
    signs = zip(own, COUNTER, (1, 1, -1, -1), strict=True)
    return [values + sign * dataset[name].fillna(0) for values, name, sign in signs]


def _spacing(dataset: xr.Dataset, quantity: str) -> float:
    require_dimension(dataset, "varpi", quantity)
    steps = np.diff(dataset["varpi"].values)
    if not np.allclose(steps, steps[0], rtol=1e-6) or steps[0] <= 0:
        raise BadInput(f"{quantity} needs evenly rising values along the dimension varpi.")
    return float(steps.mean())


def _at_shift(dataset: xr.Dataset, values: xr.DataArray, side: int, quantity: str) -> xr.DataArray:
    """Values at ϖ + side · Δω."""
    bins = side * zeeman_shift(Parameters(dataset)) / _spacing(dataset, quantity)
    moved = along(profiles.shifted, "varpi", values, bins, new={"varpi": dataset.sizes["varpi"]})
    return xr.DataArray(moved.transpose(..., *values.dims))


def _by_frequency(dataset: xr.Dataset) -> list[xr.DataArray]:
    keys = Parameters(dataset)
    i, q, u, v = both_rays(dataset)
    along_field, _ = to_field_frame(q, u, keys["phi"])
    rates = saturation.absorption_rates(
        i, along_field, v, *angle_factors(keys["theta"]), keys["eta_minus"], keys["eta_plus"]
    )
    return [(rate * keys["loss_rate"]).transpose(..., *i.dims) for rate in rates]


def transition_rates(dataset: xr.Dataset) -> xr.Dataset:
    minus, pi, plus = _by_frequency(dataset)
    quantity = "A stimulated emission rate"
    rates = {"minus": _at_shift(dataset, minus, 1, quantity), "pi": pi, "plus": _at_shift(dataset, plus, -1, quantity)}
    names = {"minus": "sigma-", "pi": "pi", "plus": "sigma+"}
    return xr.Dataset(
        {
            f"rate_{key}": labelled(rate, key, f"{names[key]} stimulated emission rate", "s^-1")
            for key, rate in rates.items()
        }
    )


def centre_rate(dataset: xr.Dataset) -> xr.DataArray:
    reach = float(np.max(zeeman_shift(Parameters(dataset)))) + (STENCIL_REACH + 1) * _spacing(dataset, "R0")
    rates = at(transition_rates(dataset.sel(varpi=slice(-reach, reach))), "varpi", 0, "R0")
    total = (rates["rate_minus"] + rates["rate_pi"] + rates["rate_plus"]).drop_vars("varpi")
    return labelled(total, "R0", "stimulated emission rate at line centre", "s^-1")


def total_rate(dataset: xr.Dataset) -> xr.DataArray:
    # The sum over bins does not feel the shift. Each kept bin stands for those left out beside it.
    weight = _spacing(dataset, "R") / Parameters(dataset)["varpi_step"]
    minus, pi, plus = _by_frequency(dataset)
    return labelled(
        (minus + pi + plus).sum("varpi", skipna=False) * weight, "R", "stimulated emission rate of all bins", "s^-1"
    )


def watson_ratio(dataset: xr.Dataset) -> xr.DataArray:
    spacing, intensity = _spacing(dataset, "The Watson ratio"), dataset["stokes_i"].astype(float)
    # Radio velocity falls as ϖ rises.
    change = (intensity.shift(varpi=1) - intensity.shift(varpi=-1)) * zeeman_shift(Parameters(dataset)) / (2 * spacing)
    ratio = dataset["stokes_v"] / change.where(abs(change) > 1e-14 * intensity)
    return labelled(ratio, "watson_ratio", "v / (pB di/dv)")


def gain_matrix(dataset: xr.Dataset) -> xr.Dataset:
    keys = Parameters(dataset)
    c, s2 = angle_factors(keys["theta"])
    minus, plus = (
        _at_shift(dataset, dataset[name], side, "The gain") for name, side in (("delta_minus", -1), ("delta_plus", 1))
    )
    gain_i, gain_p, gain_v = saturation.line_gain(
        minus, dataset["delta_pi"], plus, c, s2, keys["eta_minus"], keys["eta_plus"]
    )
    gain_q, gain_u = to_field_frame(gain_p, 0, -keys["phi"])
    elements: dict[str, Any] = {
        "i": gain_i,
        "q": gain_q,
        "u": gain_u,
        "v": gain_v,
        "qu": -faraday_coefficient(keys) * c,
    }
    return xr.Dataset(
        {f"gamma_{key}": labelled(value, key, f"gain matrix element {key}") for key, value in elements.items()}
    )
