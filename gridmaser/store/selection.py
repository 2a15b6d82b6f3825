"""Selections as the command line writes them: `B=1`, `theta=15,30`, `tau_f=3:30`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gridmaser.errors import BadInput, suggestion, warn
from gridmaser.job.sections import SECTION_OF, in_unit_of_key

# One value, several, or an inclusive range.
Wanted = float | str | slice | Sequence[float] | Sequence[str] | np.ndarray


def parse_selection(texts: Iterable[str]) -> dict[str, Wanted]:
    """Each key's value, list of values, or inclusive slice. Values stay text until they meet their axis."""
    selection: dict[str, Wanted] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not value:
            raise BadInput(f"--sel {text}: write it as axis=value, axis=a,b,c or axis=from:to.")
        if key.lower() in map(str.lower, selection):
            raise BadInput(f"--sel names {key} twice; list its values once, as {key}=a,b.")
        start, colon, stop = value.partition(":")
        values = value.strip("[]").split(",")
        if colon:
            selection[key] = slice(start or None, stop or None)
        elif len(values) > 1:
            selection[key] = values
        else:
            selection[key] = values[0]
    return selection


def in_axis_units(selection: Mapping[str, Wanted]) -> dict[str, Wanted]:
    """The selection with each key in its proper case, and any Quantity or "2 mG" in the unit of its axis."""
    names = {name.lower(): name for name in (*SECTION_OF, "varpi", "tau")}
    found: dict[str, Wanted] = {}
    for key, wanted in selection.items():
        name = names.get(key.lower(), key)
        if name in found:
            raise BadInput(f"The selection names {name} twice, in different letter cases; keep one.")
        if isinstance(wanted, slice) and wanted.step is not None:
            warn(f"A range of {name} takes no step, so all of it is selected; list the values that you want.")
        found[name] = cast(Wanted, in_unit_of_key(name, wanted))
    return found


def selected_indices(coordinates: Mapping[Any, ArrayLike], selection: Mapping[str, Wanted]) -> dict[str, np.ndarray]:
    """Sorted indices along each selected axis. A value must lie on its axis: none is rounded to another."""
    names = {str(name).lower(): str(name) for name in coordinates}
    indices = {}
    for key, wanted in in_axis_units(selection).items():
        if key.lower() not in names:
            raise BadInput(f"There is no axis {key} to select. {suggestion(key, names.values())}")
        name = names[key.lower()]
        axis = np.atleast_1d(np.array(np.asarray(coordinates[name]).tolist()))
        if isinstance(wanted, slice):
            is_inside = np.ones(axis.size, bool)
            if wanted.start is not None:
                is_inside &= axis >= _typed(name, wanted.start, axis)
            if wanted.stop is not None:
                is_inside &= axis <= _typed(name, wanted.stop, axis)
            found = np.flatnonzero(is_inside)
            if not found.size:
                raise BadInput(f"No {name} lies in that range; it runs from {axis[0]} to {axis[-1]}.")
        else:
            found = np.unique([_index(name, value, axis) for value in np.atleast_1d(wanted)])
        indices[name] = found
    return indices


def _typed(name: str, value: float | str, axis: np.ndarray) -> float | str:
    try:
        if axis.dtype.kind == "U":
            return str(value).strip().lower()
        return float(value)
    except ValueError:
        raise BadInput(f"{name}={value}: that is not a number.") from None


def _index(name: str, value: float | str, axis: np.ndarray) -> int:
    value = _typed(name, value, axis)
    if axis.dtype.kind == "U":
        matches = np.flatnonzero(axis == value)
        near = list(axis)
    else:
        matches = np.flatnonzero(np.isclose(axis, value, rtol=1e-9, atol=0))
        near = [f"{other:.12g}" for other in np.sort(axis[abs(axis - value).argsort()[:3]])]
    if not matches.size:
        raise BadInput(f"{name}={value} is not in the store; the nearest values are {', '.join(near)}.")
    return int(matches[0])
