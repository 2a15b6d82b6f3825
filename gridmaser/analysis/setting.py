"""The parameters behind each point of a dataset."""

import functools
import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridmaser.analysis.origins import Value, origins_of
from gridmaser.errors import BadInput
from gridmaser.job.job import Job
from gridmaser.job.parameters import Parameters, parameters_of
from gridmaser.job.sections import CASE, SECTION_OF, Grid

_POINT_AXES = ("theta", "tau_f")
_LENGTH_KEYS = ("frequency", "doppler_width", "loss_rate", "einstein_a", "pump_rate")
_PLASMA_KEYS = ("B", "n_e", "faraday", *_LENGTH_KEYS)
_SOURCES = {
    "zeeman_shift": ("B", "zeeman_per_gauss"),
    "g_omega": ("B", "zeeman_per_gauss"),
    "depth_per_cm": _LENGTH_KEYS,
}


class ChainDescription(NamedTuple):
    """All that a chain's solutions depend on, but for θ and τ_f. A wide band may have any number of bins."""

    parameters: Parameters
    grid: Grid
    has_wide_band: bool


@functools.lru_cache(maxsize=20_000)
def _described(job: Job, swept: tuple[tuple[str, Value], ...]) -> ChainDescription:
    try:
        parameters = parameters_of(job.fixed | dict(swept))
    except (KeyError, TypeError) as error:
        raise BadInput(f"No job has the coordinates {dict(swept)}; give the axes their own values back.") from error
    return ChainDescription(parameters, job.grid, job.has_wide_band)


def _over(coordinates: dict[str, xr.DataArray], function: Callable[[dict[str, Value]], object]) -> xr.DataArray:
    """A function of the coordinates' values at each place, without the dimensions that it does not depend on."""
    if not coordinates:
        return xr.DataArray(function({}))
    # In NumPy, since this runs dozens of times for each quantity, and xarray takes a millisecond a step.
    sizes = {dim: size for values in coordinates.values() for dim, size in values.sizes.items()}
    grids = [values.variable.set_dims(sizes).values.ravel().tolist() for values in coordinates.values()]
    results = [function(dict(zip(coordinates, place, strict=True))) for place in zip(*grids, strict=True)]
    table = np.array(results).reshape(tuple(sizes.values()))
    constant = {}
    for axis, (dim, size) in enumerate(sizes.items()):
        if size and (table == table.take([0], axis)).all():
            constant[dim] = 0
    if len(constant) == len(sizes):
        return xr.DataArray(table.ravel()[0])
    labelled, *_ = xr.broadcast(*coordinates.values())
    return xr.DataArray(table, labelled.coords, labelled.dims).isel(constant, drop=True)


class Setting:
    """`coordinates` are those that give a key: the job's axes and cases, and what a join is confirmed to differ in."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._data = dataset
        self._origins = origins_of(dataset)
        job = self._origins.job
        present = {key: dataset[key].reset_coords(drop=True) for key in job.swept if key in dataset.coords}
        if job.cases.labels and CASE in dataset.coords and not job.cases.columns.keys() <= present.keys():
            labels = dataset[CASE].reset_coords(drop=True)
            for key, values in job.cases.columns_at(labels.values.ravel().tolist()).items():
                present.setdefault(key, labels.copy(data=np.reshape(values, labels.shape)))
        self.coordinates = present | self._origins.joined
        self._dropped = {key: job.values(key) for key in job.swept if key not in present}
        self._dropped_of_chains = [key for key in self._dropped if key not in _POINT_AXES]

    def _values_before_dropping(self, axis: str) -> list[Value]:
        if not self._origins.has_own_axes:
            raise BadInput(f"This dataset joins several sweeps, so it needs the coordinate {axis}; keep it.")
        return self._dropped[axis]

    @cached_property
    def _dropped_combinations(self) -> list[tuple[Value, ...]]:
        """The values that the dropped keys may have had together. Those of the cases come first, a row at a time."""
        columns = self._origins.job.cases.columns
        rows = zip(*(columns[key] for key in self._dropped_of_chains if key in columns), strict=True)
        axes = [self._values_before_dropping(key) for key in self._dropped_of_chains if key not in columns]
        return [(*row, *values) for row in dict.fromkeys(rows) or [()] for values in itertools.product(*axes)]

    def _variants(self, place: dict[str, Value]) -> Iterator[tuple[tuple[Value, ...], ChainDescription]]:
        """The chain for each value that the dropped keys may have had."""
        job = self._origins.job_at(place)
        for values in self._dropped_combinations:
            keys = place | dict(zip(self._dropped_of_chains, values, strict=True))
            yield values, _described(job, tuple((key, value) for key, value in keys.items() if key in job.swept))

    @property
    def _chain_coordinates(self) -> dict[str, xr.DataArray]:
        return {key: values for key, values in self.coordinates.items() if key not in _POINT_AXES}

    def each_described(self, function: Callable[[ChainDescription], object]) -> xr.DataArray:
        """A scalar function of each chain. It is refused if a dropped coordinate would change it."""

        def at_place(place: dict[str, Value]) -> object:
            results = [(values, function(chain)) for values, chain in self._variants(place)]
            first, result = results[0]
            differing = [
                [axis for axis, one, other in zip(self._dropped_of_chains, values, first, strict=True) if one != other]
                for values, found in results[1:]
                if found != result
            ]
            if differing:
                # The nearest variant that differs shows which coordinate matters.
                raise _lacking(min(differing, key=len)[0])
            return result

        return _over(self._chain_coordinates, at_place)

    def each(self, function: Callable[[Parameters], object]) -> xr.DataArray:
        """The same, for a function that needs no grid."""
        return self.each_described(lambda chain: function(chain.parameters))

    def first_chain(self) -> tuple[Job, dict[str, Value]]:
        """Its job, and the value of each of that job's axes and joined keys, but for θ and τ_f."""
        self.each(hash)  # refuses if a dropped coordinate matters
        keys: dict[str, Value] = {
            key: values.values.ravel().tolist()[0] for key, values in self._chain_coordinates.items()
        }
        dropped = dict(zip(self._dropped_of_chains, self._dropped_combinations[0], strict=True))
        return self._origins.job_at(keys), dropped | keys

    def largest(self, function: Callable[[ChainDescription], float]) -> float:
        """Of a function over every chain that the dataset may hold."""
        found = _over(self._chain_coordinates, lambda place: max(function(chain) for _, chain in self._variants(place)))
        return float(found.values.max(initial=-np.inf))

    def require(self, condition: Callable[[Parameters], bool], message: str) -> None:
        if not self.each(condition).all():
            raise BadInput(message)

    def possible(self, key: str) -> xr.DataArray:
        """θ or τ_f; if it was dropped, all that it may have been, along a dimension `possible_…`."""
        if len(self._dropped.get(key, ())) > 1:
            return xr.DataArray(self._dropped[key], dims=f"possible_{key}")
        return self[key]

    @cached_property
    def depths(self) -> list[float]:
        """The least and the greatest τ_f of the dataset, or else of its job. Empty if it has no points."""
        depths = np.ravel(self.coordinates.get("tau_f", self._origins.job.axes["tau_f"]))
        if depths.size:
            return [depths.min(), depths.max()]
        return []

    def __getitem__(self, key: str) -> xr.DataArray:
        """θ, τ_f, a key of [grid], or an attribute of `Parameters`, for the ray that `stokes_*` holds."""
        if key in _POINT_AXES:
            values = self._point_axis(key)
        elif key in Grid.model_fields:
            values = self.each_described(lambda chain: getattr(chain.grid, key))
        else:
            values = self._parameter(key)
        if key in ("theta", "phi") and self.is_ray_2.any():
            # Ray 2 sees the field reversed, and the sky from behind.
            for_ray_2 = 0 - values
            if key == "theta":
                for_ray_2 = 180 - values
            return xr.DataArray(xr.where(self.is_ray_2, for_ray_2, values))
        return values

    @property
    def local_phi(self) -> xr.DataArray:
        """φ in degrees at each depth, for the ray that `stokes_*` holds."""
        change = self["field_angle_change"]
        if not change.any():
            return self["phi"]
        if "tau" not in self._data.coords:
            raise _lacking("tau")
        turned = (self._data["tau"].reset_coords(drop=True) - 0.5) * change
        return xr.DataArray(self["phi"] + xr.where(self.is_ray_2, -turned, turned))

    def _point_axis(self, axis: str) -> xr.DataArray:
        if axis in self.coordinates:
            return self.coordinates[axis]
        values = self._values_before_dropping(axis)
        if len(values) > 1:
            raise _lacking(axis)
        return xr.DataArray(values[0])

    def _parameter(self, key: str) -> xr.DataArray:
        values = self.each(lambda chain: getattr(chain, key))
        sources = _SOURCES.get(key, (key,))
        if key == "faraday_coefficient" and "faraday" in self._origins.job.fixed | self.coordinates:
            sources = _PLASMA_KEYS
        # Dimensions of the keys behind it stay, even where their values happen to make no difference.
        for source in self.coordinates.keys() & set(sources):
            values = values.broadcast_like(self.coordinates[source])
        return values.transpose(*(dim for dim in SECTION_OF if dim in values.dims), ...)

    @property
    def is_ray_2(self) -> xr.DataArray:
        if "ray" in self._data.coords:
            return self._data["ray"].reset_coords(drop=True) == 2
        return xr.DataArray(False)


def _lacking(key: str) -> BadInput:
    return BadInput(f"This quantity needs the coordinate {key}; select it without drop=True.")
