"""Selections as the command line writes them: `B=1`, `theta=15,30`, `tau_f=3:30`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gridmaser.errors import BadInput, suggestion, warn
from gridmaser.job.sections import CASE, SECTION_OF, in_unit_of_key

_MOST_NAMED = 30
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
    names = {name.lower(): name for name in (*SECTION_OF, CASE, "varpi", "tau")}
    found: dict[str, Wanted] = {}
    for key, wanted in selection.items():
        name = names.get(key.lower(), key)
        if name in found:
            raise BadInput(f"The selection names {name} twice, in different letter cases; keep one.")
        if isinstance(wanted, slice) and wanted.step is not None:
            warn(f"A range of {name} takes no step, so all of it is selected; list the values that you want.")
        found[name] = cast(Wanted, in_unit_of_key(name, wanted))
    return found


def selected_indices(
    coordinates: Mapping[Any, ArrayLike],
    selection: Mapping[str, Wanted],
    of_cases: Mapping[Any, ArrayLike] | None = None,
) -> dict[str, np.ndarray]:
    """Sorted indices along each selected axis. A value must lie on its axis: none is rounded to another.

    A key `of_cases` selects the cases that have the wanted values.
    """
    of_cases = of_cases or {}
    known = {**coordinates, **of_cases}
    names = {str(name).lower(): str(name) for name in known}
    masks: dict[str, np.ndarray] = {}
    for key, wanted in in_axis_units(selection).items():
        if key.lower() not in names:
            raise BadInput(f"There is no axis {key} to select. {suggestion(key, names.values())}")
        name = names[key.lower()]
        axis = np.atleast_1d(np.array(np.asarray(known[name]).tolist()))
        dim = CASE if name in of_cases else name
        masks[dim] = masks.get(dim, True) & _is_wanted(name, wanted, axis)
        if not masks[dim].any():
            raise BadInput("No case has all the values that are selected.")
    return {name: np.flatnonzero(mask) for name, mask in masks.items()}


def _is_wanted(name: str, wanted: Wanted, axis: np.ndarray) -> np.ndarray:
    if not isinstance(wanted, slice):
        return np.logical_or.reduce([_matches(name, value, axis) for value in np.atleast_1d(wanted)])
    is_inside = np.ones(axis.size, bool)
    if wanted.start is not None:
        is_inside &= _folded(axis) >= _typed(name, wanted.start, axis)
    if wanted.stop is not None:
        is_inside &= _folded(axis) <= _typed(name, wanted.stop, axis)
    if not is_inside.any():
        raise BadInput(f"No {name} lies in that range; it runs from {min(axis)} to {max(axis)}.")
    return is_inside


def _folded(axis: np.ndarray) -> np.ndarray:
    return np.strings.lower(axis) if axis.dtype.kind == "U" else axis


def _typed(name: str, value: float | str, axis: np.ndarray) -> float | str:
    try:
        if axis.dtype.kind == "U":
            return str(value).strip().lower()
        return float(value)
    except ValueError:
        raise BadInput(f"{name}={value}: that is not a number.") from None


def _matches(name: str, value: float | str, axis: np.ndarray) -> np.ndarray:
    value = _typed(name, value, axis)
    distinct = np.unique(axis)
    if axis.dtype.kind == "U":
        matches = _folded(axis) == value
        near = list(distinct[:_MOST_NAMED])
    else:
        matches = np.isclose(axis, value, rtol=1e-9, atol=0)
        near = [f"{other:.12g}" for other in np.sort(distinct[abs(distinct - value).argsort()[:3]])]
    if not matches.any():
        raise BadInput(f"{name}={value} is not in the store; the nearest values are {', '.join(near)}.")
    return np.asarray(matches)
