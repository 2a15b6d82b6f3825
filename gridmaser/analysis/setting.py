"""The parameters behind each point of a dataset, after whatever xarray has done to it."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridmaser.errors import BadInput
from gridmaser.job.document import Document
from gridmaser.job.parameters import Parameters, parameters_of
from gridmaser.job.recorded import recorded_document
from gridmaser.job.sections import EXTRA_AXES, SECTION_OF
from gridmaser.store.digest import DIGEST, MODULUS, digest_of, fixed_keys, is_known, job_digest

_CHAIN_KEYS = ("B", "n_e", "rays", *EXTRA_AXES)
_LENGTH_KEYS = ("frequency", "doppler_width", "loss_rate", "einstein_a", "pump_rate")
_PLASMA_KEYS = ("B", "n_e", "faraday", *_LENGTH_KEYS)
_SOURCES = {
    "zeeman_shift": ("B", "zeeman_per_gauss"),
    "g_omega": ("B", "zeeman_per_gauss"),
    "depth_per_cm": _LENGTH_KEYS,
}
_JOIN_ADVICE = (
    "Join them along a coordinate named after each key that differs, such as "
    "xr.concat(sweeps, xr.DataArray([5, 50], dims='loss_rate')), or compute the quantity before joining."
)


def job_of(dataset: xr.Dataset) -> Document:
    if "job" not in dataset.attrs:
        raise BadInput("This dataset has lost its `job` attribute, which holds the model's parameters.")
    return recorded_document(dataset.attrs)


def _over(coordinates: dict[str, xr.DataArray], function: Callable[[dict[str, Any]], Any]) -> xr.DataArray:
    """A function of the coordinates' values at each place, without the dimensions that it does not depend on."""
    if not coordinates:
        return xr.DataArray(function({}))
    grids = xr.broadcast(*coordinates.values())
    places = zip(*(grid.values.ravel().tolist() for grid in grids), strict=True)
    values = np.array([function(dict(zip(coordinates, place, strict=True))) for place in places])
    result = xr.DataArray(values.reshape(grids[0].shape), grids[0].coords, grids[0].dims)
    for dim in result.dims:
        if result.sizes[dim] and (result == result.isel({dim: 0}, drop=True)).all():
            result = result.isel({dim: 0}, drop=True)
    return result


class Setting:
    """A coordinate named after a key gives that key. The rest come from the `job` attribute."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._data, self._job = dataset, job_of(dataset)
        self._fixed = fixed_keys(self._job)
        self._given = {key: dataset[key].reset_coords(drop=True) for key in SECTION_OF if key in dataset.coords}
        self._dropped = {axis: values for axis, values in self._job["sweep"].items() if axis not in self._given}
        self._parameters: dict[tuple[Any, ...], Parameters] = {}
        self._check_joins()

    def _check_joins(self) -> None:
        data = self._data
        if DIGEST not in data:
            labelled = {
                dim for key in (*self._given, "varpi", "tau", "ray") if key in data.coords for dim in data[key].dims
            }
            spanned = {dim for name in ("stokes_i", "status", "peak_i") if name in data for dim in data[name].dims}
            for dim in spanned - labelled:
                raise BadInput(f"Nothing says which job each sweep along {dim} had. {_JOIN_ADVICE}")
            return
        found = data[DIGEST].reset_coords(drop=True).compute().round()
        found = found.where(is_known(found.values))
        if (abs(found - job_digest(self._job)) > 0).sum() == 0:
            return
        joined = {key: values for key, values in self._given.items() if key not in self._job["sweep"]}
        wanted = _over(joined, lambda keys: digest_of(self._fixed | keys))
        if (abs(found % MODULUS - wanted) > 0).any():
            raise BadInput(
                f"This dataset joins sweeps whose jobs differ in a key that is no coordinate. {_JOIN_ADVICE}"
            )
        for axis in self._dropped:
            raise BadInput(f"This dataset joins several sweeps, so it needs the coordinate {axis}; keep it.")

    def _variants(self, keys: dict[str, Any]) -> Iterator[tuple[tuple[Any, ...], Parameters]]:
        """The parameters for each value that the dropped axes may have had."""
        for values in itertools.product(*(self._dropped[axis] for axis in self._unknown)):
            if (place := (*keys.values(), *values)) not in self._parameters:
                found = self._fixed | dict(zip(self._unknown, values, strict=True)) | keys
                self._parameters[place] = parameters_of(found)
            yield values, self._parameters[place]

    @cached_property
    def _unknown(self) -> list[str]:
        return [axis for axis in self._dropped if axis in _CHAIN_KEYS]

    def each(self, function: Callable[[Parameters], Any]) -> xr.DataArray:
        """A scalar function of each chain's parameters. It is refused if a dropped coordinate would change it."""

        def at_place(keys: dict[str, Any]) -> Any:
            results = [(values, function(chain)) for values, chain in self._variants(keys)]
            first, result = results[0]
            # The nearest variant that differs shows which coordinate matters.
            for values, other in sorted(
                results, key=lambda pair: sum(a != b for a, b in zip(pair[0], first, strict=True))
            ):
                if other != result:
                    raise _lacking(
                        next(axis for axis, a, b in zip(self._unknown, values, first, strict=True) if a != b)
                    )
            return result

        return _over({key: values for key, values in self._given.items() if key in _CHAIN_KEYS}, at_place)

    def require(self, condition: Callable[[Parameters], bool], message: str) -> None:
        if not self.each(condition).all():
            raise BadInput(message)

    def possible(self, key: str) -> xr.DataArray:
        """θ or τ_f; if it was dropped, all that it may have been, along a dimension `possible_…`."""
        if len(values := self._dropped.get(key, ())) > 1:
            return xr.DataArray(values, dims=f"possible_{key}")
        return self[key]

    def __getitem__(self, key: str) -> xr.DataArray:
        """θ, τ_f, a key of [grid], or an attribute of `Parameters`, for the ray that `stokes_*` holds."""
        if key in ("theta", "tau_f") or SECTION_OF.get(key) == "grid":
            if len(self._dropped.get(key, ())) > 1:
                raise _lacking(key)
            known = self._fixed | {axis: values[0] for axis, values in self._dropped.items()} | self._given
            values = xr.DataArray(known[key])
        else:
            values = self.each(lambda chain: getattr(chain, key))
            # Dimensions of the keys behind it stay, even where their values happen to make no difference.
            plasma = key == "faraday_coefficient" and "faraday" in self._fixed | self._given
            for source in self._given.keys() & set(_PLASMA_KEYS if plasma else _SOURCES.get(key, (key,))):
                values = values.broadcast_like(self._given[source])
            values = values.transpose(*(dim for dim in SECTION_OF if dim in values.dims), ...)
        if key in ("theta", "phi") and self.is_ray_2.any():
            # Ray 2 sees the field reversed, and the sky from behind.
            return xr.DataArray(xr.where(self.is_ray_2, (180 if key == "theta" else 0) - values, values))
        return values

    @property
    def is_ray_2(self) -> xr.DataArray:
        return self._data["ray"].reset_coords(drop=True) == 2 if "ray" in self._data.coords else xr.DataArray(False)


def _lacking(key: str) -> BadInput:
    return BadInput(f"This quantity needs the coordinate {key}; select it without drop=True.")
