"""Choosing what each panel of a figure shows, when a sweep has more dimensions than a plot."""

import itertools
from collections.abc import Collection

import numpy as np
import xarray as xr

from gridmaser.errors import BadInput
from gridmaser.store.format.schema import Status

_MOST_UNASKED_PANELS = 4
_MOST_PANELS = 24
_USUAL = {"theta": 30.0, "varpi": 0.0, "tau": 1.0, "tau_f": np.inf}
# The value of each dimension that one panel shows.
Place = dict[str, float | str]


def solved_values(data: xr.Dataset, dim: str) -> np.ndarray:
    """The values of a dimension at which anything is solved."""
    done = data["status"] == Status.DONE
    if dim not in done.dims:
        return np.atleast_1d(data[dim].values)
    return data[dim].values[done.any([other for other in done.dims if other != dim]).values]


def _usual(data: xr.Dataset, dim: str) -> float | str:
    values = solved_values(data, dim)
    if dim in _USUAL:
        return values[abs(values - min(_USUAL[dim], values.max())).argmin()]
    return values[0]


def _combinations(data: xr.Dataset, dims: list[str]) -> list[Place]:
    places = (dict(zip(dims, values, strict=True)) for values in itertools.product(*(data[dim].values for dim in dims)))
    done = data["status"] == Status.DONE
    solved = (place for place in places if done.sel({dim: place[dim] for dim in dims if dim in done.dims}).any())
    return list(itertools.islice(solved, _MOST_PANELS + 1))


def choose_panels(data: xr.Dataset, drawn: Collection[str], asked: Collection[str]) -> tuple[xr.Dataset, list[Place]]:
    """Narrow the data to the `drawn` dimensions and those that get a panel for each value, and list the panels.

    What the user `asked` for gets panels. So do the chains, while they are few. The rest takes its usual value.
    """
    if not (data["status"] == Status.DONE).any():
        raise BadInput("No point of this selection is solved.")
    spare = [str(dim) for dim in data["stokes_i"].dims if dim not in drawn]
    for dim in spare[::-1]:
        if data.sizes[dim] == 1 or (dim in _USUAL and dim not in asked):
            data = data.sel({dim: _usual(data, dim)})
    for dim in [dim for dim in spare if dim in data.dims and dim not in asked]:
        if len(_combinations(data, [dim for dim in spare if dim in data.dims])) > _MOST_UNASKED_PANELS:
            data = data.sel({dim: _usual(data, dim)})
    dims = [dim for dim in spare if dim in data.dims]
    panels = _combinations(data, dims)
    if len(panels) > _MOST_PANELS:
        raise BadInput(f"That would be over {_MOST_PANELS} panels; select fewer values of {', '.join(dims)}.")
    return data, panels
