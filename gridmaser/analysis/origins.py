"""Which job each point of a dataset had, after whatever xarray has done to it.

The `job` attribute is the first sweep's. A coordinate named after a key gives that key only if it is an axis of
that job, or if the points' stamps confirm it.
"""

import contextlib
import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gridmaser.errors import BadInput, warn
from gridmaser.job.document import with_keys
from gridmaser.job.job import Job
from gridmaser.job.recorded import recorded_job
from gridmaser.job.sections import CASE, EXTRA_AXES, Grid
from gridmaser.job.written_out import likely_statement
from gridmaser.store.format.digest import CHECK, DIGEST, Stamps
from gridmaser.store.reading.copies import stamp_arrays, value_off_the_grid

Value = float | str
_JOINABLE_KEYS = (*EXTRA_AXES, *Grid.model_fields, "terms")
_LIGHT = ("peak_i", "stokes_i", "status")
_JOIN_ADVICE = (
    "Join them along a coordinate named after each key that differs, such as "
    "xr.concat(sweeps, xr.DataArray([5, 50], dims='loss_rate')), or compute the quantity before joining."
)


@dataclass(frozen=True)
class Origins:
    """`job` is the attribute's. `joined` are the coordinates that override its fixed keys, and `jobs` the results.

    `has_own_axes` is whether every point shares the job's axes that have one value.
    """

    job: Job
    joined: dict[str, xr.DataArray]
    jobs: dict[tuple[Value, ...], Job]
    has_own_axes: bool

    def job_at(self, place: Mapping[str, Value]) -> Job:
        return self.jobs.get(tuple(place[key] for key in self.joined), self.job)


def job_of(dataset: xr.Dataset) -> Job:
    if "job" not in dataset.attrs:
        raise BadInput("This dataset has lost its `job` attribute, which holds the model's parameters.")
    try:
        return recorded_job(dataset.attrs)
    except (ValueError, KeyError, TypeError) as error:
        raise BadInput(f"This dataset's `job` attribute is damaged: {error}") from error


def origins_of(dataset: xr.Dataset) -> Origins:
    """Refuses a dataset whose points had jobs that nothing in it describes."""
    job = job_of(dataset)
    named = {
        key: dataset[key].reset_coords(drop=True)
        for key in _JOINABLE_KEYS
        if key in dataset.coords and key not in job.swept
    }
    if DIGEST not in dataset:
        return _unconfirmed(dataset, job, named)
    digest, check = stamp_arrays(dataset)
    stamps = Stamps(digest.values, check.values)
    _refuse_unstamped_light(dataset, digest)
    if not stamps.is_known.any():
        return _unconfirmed(dataset, job, named)
    if (stamps.has_fixed_keys_of(Stamps.of(job)) | ~stamps.is_known).all():
        has_own_axes = (stamps.has_single_axes_of(Stamps.of(job)) | ~stamps.is_known).all()
        _warn_of_stray_labels(dataset, job, stamps)
        return Origins(job, {}, {}, bool(has_own_axes))
    usable = [key for key, values in named.items() if set(values.dims) <= set(digest.dims)]
    for count in range(1, len(usable) + 1):
        for keys in itertools.combinations(usable, count):
            confirmed = _confirmed(job, {key: named[key] for key in keys}, digest, stamps)
            if confirmed:
                return confirmed
    if job.cases.labels and not stamps.is_scrambled:
        raise BadInput(
            "This dataset joins sweeps whose cases or other keys differ. Join their stores with gridmaser merge, or "
            "compute the quantity before joining."
        )
    if not stamps.is_scrambled:
        raise BadInput(f"This dataset joins sweeps whose jobs differ in a key that is no coordinate. {_JOIN_ADVICE}")
    warn("Arithmetic or a join has hidden which job this dataset had, so its `job` attribute is taken on trust.")
    return _unconfirmed(dataset, job, named)


def _warn_of_stray_labels(dataset: xr.Dataset, job: Job, stamps: Stamps) -> None:
    """Of axes that reach beyond the job's, which no selection or interpolation does."""
    if (np.isnan(stamps.check) & stamps.is_known).any():
        if _foreign_dimensions(dataset, job) or value_off_the_grid(dataset, job, list(job.axes)):
            warn(f"These sweeps are too old to have a {CHECK}, so that they share their seeds is taken on trust.")
    elif stamps.are_all_of(Stamps.of(job)):
        for axis, solved in job.axes.items():
            is_numeric = axis != CASE and not isinstance(solved[0], str)
            if is_numeric and axis in dataset.coords and dataset[axis].dtype.kind in "fi":
                values = dataset[axis].values
                lowest = solved[0] - 1e-6 * abs(solved[0])
                highest = solved[-1] + 1e-6 * abs(solved[-1])
                if ((values < lowest) | (values > highest)).any():
                    warn(
                        f"The coordinate {axis} reaches beyond what its job solved, and is taken as it stands. "
                        "Give labels in other units a name of their own."
                    )


def _foreign_dimensions(dataset: xr.Dataset, job: Job) -> set[Hashable]:
    """Those along which the light varies, and none of a sweep's own coordinates does."""
    own = [name for name in (*job.axes, *job.swept, "varpi", "tau", "ray") if name in dataset.coords]
    labelled = {dim for name in own for dim in dataset[name].dims} | {*job.axes, "varpi", "tau"}
    return {dim for name in _LIGHT if name in dataset for dim in dataset[name].dims} - labelled


def _refuse_unstamped_light(dataset: xr.Dataset, digest: xr.DataArray) -> None:
    """A masked point has neither stamp nor light. One with light alone came from a sweep without stamps."""
    unstamped = (digest.isnull() | (digest == 0)).variable
    # A difference within one sweep has zeros throughout.
    if not unstamped.any() or (digest == 0).all():
        return
    for name in _LIGHT:
        if name in dataset:
            light = dataset[name].variable
            if (unstamped & light.notnull() & (light != 0)).any():
                raise BadInput(
                    f"This dataset joins sweeps of which some have no {DIGEST}, so nothing says which job those had. "
                    "Open each with gridmaser.open_sweep and keep that variable, or take the quantity before joining."
                )
            return


@functools.lru_cache(maxsize=1024)
def _readings(job: Job, keys: tuple[tuple[str, Value], ...]) -> list[Job]:
    """The jobs that differ from this one in these keys: with its defaults derived afresh, or some, or none."""
    stated = likely_statement(job)
    readings = []
    for document in (stated, stated | {"grid": job.grid.model_dump()}, job.resolved()):
        with contextlib.suppress(BadInput):
            readings.append(Job.exactly(with_keys(document, dict(keys))))
    return readings


def _places(coordinates: Mapping[str, xr.DataArray]) -> Iterator[tuple[Value, ...]]:
    """Each distinct combination of the coordinates' values."""
    grids = xr.broadcast(*coordinates.values())
    return iter(dict.fromkeys(zip(*(grid.values.ravel().tolist() for grid in grids), strict=True)))


def _confirmed(job: Job, joined: dict[str, xr.DataArray], digest: xr.DataArray, stamps: Stamps) -> Origins | None:
    """The origins, if these coordinates account for the stamp of every point."""
    spread = [values.variable.set_dims(dict(digest.sizes)).values for values in joined.values()]
    jobs = {}
    has_own_axes = True
    for place in _places(joined):
        here = stamps.is_known.copy()
        for values, value in zip(spread, place, strict=True):
            here &= values == value
        found = Stamps(stamps.digest[here], stamps.check[here])
        for reading in _readings(job, tuple(zip(joined, place, strict=True))):
            if found.has_fixed_keys_of(Stamps.of(reading)).all():
                jobs[place] = reading
                has_own_axes = has_own_axes and bool(found.has_single_axes_of(Stamps.of(reading)).all())
                break
        if here.any() and place not in jobs:
            return None
        stamps_left = stamps.is_known & ~here
        stamps = Stamps(np.where(stamps_left, stamps.digest, np.nan), stamps.check)
    if stamps.is_known.any():
        return None
    return Origins(job, joined, jobs, has_own_axes)


def _unconfirmed(dataset: xr.Dataset, job: Job, named: dict[str, xr.DataArray]) -> Origins:
    """Without stamps, only a dimension that no sweep has shows a join."""
    foreign = _foreign_dimensions(dataset, job)
    joined = {key: values for key, values in named.items() if values.dims and set(values.dims) <= foreign}
    jobs = {}
    if joined:
        for place in _places(joined):
            readings = _readings(job, tuple(zip(joined, place, strict=True)))
            if not readings:
                joined = {}
                break
            jobs[place] = readings[0]
    for dim in sorted(map(str, foreign)):
        if not any(dim in values.dims for values in joined.values()):
            raise BadInput(f"Nothing says which job each sweep along {dim} had. {_JOIN_ADVICE}")
    if joined:
        warn(f"No {DIGEST} confirms that these sweeps differ only in {', '.join(joined)}, so that is taken on trust.")
    for key, values in named.items():
        if not values.ndim and _would_change(job, key, values.item()):
            warn(f"The coordinate {key} is ignored, since no {DIGEST} confirms that it is this sweep's {key}.")
    return Origins(job, joined, jobs, has_own_axes=True)


def _would_change(job: Job, key: str, value: Value) -> bool:
    readings = _readings(job, ((key, value),))
    return bool(readings) and not Stamps.of(readings[0]).has_fixed_keys_of(Stamps.of(job))
