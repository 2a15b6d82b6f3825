"""Which points of two sweeps are the same: those that agree in every key that either of them sweeps."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.job.axes import AxisValue
from gridmaser.job.parameters import value_of
from gridmaser.job.sections import CASE, CHAIN_KEYS
from gridmaser.reports import cell

_ALWAYS_MATCHED = ("B", "n_e", "rays", "theta", "tau_f")
# Indices along the dimensions of one sweep.
Indexers = dict[str, int | list[int]]


class _Side:
    """A sweep with all its axes. `keys` has the values of each key that it sweeps, along that key's dimension."""

    def __init__(self, sweep: xr.Dataset) -> None:
        setting = Setting(sweep)
        self.sweep = sweep
        self.keys = {
            key: values for key, values in setting.coordinates.items() if key in (*CHAIN_KEYS, "theta", "tau_f")
        }
        job, first = setting.first_chain()
        self.first_chain = job.fixed | first
        if {str(values.dims[0]) for values in self.keys.values() if values.ndim == 1} != set(sweep["status"].dims):
            raise BadInput(
                "Each dimension of a sweep that is compared must be an axis or its cases; select the others."
            )

    def dims_of(self, keys: set[str]) -> list[str]:
        return list(dict.fromkeys(str(values.dims[0]) for key, values in self.keys.items() if key in keys))

    def varies(self, key: str) -> bool:
        return key in self.keys and np.unique(self.keys[key].values).size > 1

    def places(self, keys: list[str], dims: list[str]) -> dict[tuple[AxisValue | None, ...], list[tuple[int, ...]]]:
        """For each combination of these keys' values, the indices along `dims` that have it."""
        columns = {
            key: (dims.index(str(own.dims[0])), own.values.tolist())
            for key, own in self.keys.items()
            if own.dims[0] in dims
        }
        found: dict[tuple[AxisValue | None, ...], list[tuple[int, ...]]] = {}
        for index in np.ndindex(*(self.sweep.sizes[dim] for dim in dims)):
            own = self.first_chain | {key: values[index[axis]] for key, (axis, values) in columns.items()}
            found.setdefault(tuple(value_of(key, own) for key in keys), []).append(index)
        return found


def paired(first: xr.Dataset, second: xr.Dataset) -> Iterator[tuple[xr.Dataset, xr.Dataset]]:
    """Pairs of selections, with the same dimensions in the same order, that together hold the shared points.

    A key with one value in each sweep need not agree, since it is what a comparison is about, unless it is one of the
    five axes that every sweep has.
    """
    sides = _Side(first), _Side(second)
    keys = [
        key
        for key in (*CHAIN_KEYS, "theta", "tau_f")
        if key in _ALWAYS_MATCHED or any(side.varies(key) for side in sides)
    ]
    of_cases = [key for key in keys if any(key in side.keys and side.keys[key].dims == (CASE,) for side in sides)]
    groups = [[key] for key in keys if key not in of_cases] + [of_cases] * bool(of_cases)
    shared: tuple[Indexers, Indexers] = {}, {}
    one_by_one: list[tuple[Indexers, Indexers]] = [({}, {})]
    for group in groups:
        dims = [side.dims_of(set(group)) for side in sides]
        places = [side.places(group, own) for side, own in zip(sides, dims, strict=True)]
        matches = [
            (one, places[1][values][0]) for values, own in places[0].items() if values in places[1] for one in own
        ]
        if not matches:
            raise _nothing_shared(group, places)
        if dims[0] == dims[1] and len(dims[0]) == 1:
            for indexers, indices in zip(shared, zip(*matches, strict=True), strict=True):
                indexers[dims[0][0]] = [index for (index,) in indices]
        else:
            choices = [
                [dict(zip(own, index, strict=True)) for own, index in zip(dims, match, strict=True)]
                for match in matches
            ]
            one_by_one = [(one | choice[0], other | choice[1]) for one, other in one_by_one for choice in choices]
    order = [dim for dim in first["status"].dims if dim in shared[0]]
    for own in one_by_one:
        one, other = (
            side.sweep.isel(dict.fromkeys(map(str, side.sweep["status"].dims), 0) | indexers | single)
            for side, indexers, single in zip(sides, shared, own, strict=True)
        )
        yield one, other.transpose(*order, ...)


def _nothing_shared(keys: list[str], places: Sequence[Mapping[tuple[AxisValue | None, ...], object]]) -> BadInput:
    if len(keys) > 1:
        return BadInput(f"The two sweeps share no point: no case has the same {', '.join(keys)} in both.")
    shown = [", ".join(cell(value) for (value,) in list(own)[:5]) + ", …" * (len(own) > 5) for own in places]
    return BadInput(f"The two sweeps share no point: one has {keys[0]} = {shown[0]}, and the other {shown[1]}.")
