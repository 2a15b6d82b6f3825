"""The largest differences between two sweeps, at the points that they share."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gridmaser.analysis.context import require_data, select, with_all_axes
from gridmaser.analysis.leaving import batches, measured
from gridmaser.analysis.origins import job_of
from gridmaser.errors import BadInput, counted
from gridmaser.job.comparison import differences, job_differences
from gridmaser.job.document import overlapping_keys
from gridmaser.job.job import Job
from gridmaser.job.sections import CASE, CHAIN_KEYS, SECTION_OF
from gridmaser.reports import Report, listed, place_text
from gridmaser.store.format.schema import COUNTER, INVERSIONS, STOKES, Status
from gridmaser.store.selection import Wanted
from gridmaser.study.pairing import paired

# Below this m_l, an EVPA is mostly the solver's error and means nothing to an observer.
_LEAST_POLARIZATION = 1e-4
_OF_THE_PEAK = ("i", "m_l", "evpa", "m_c")
_OF_THE_LINE = ("p_c", "fwhm")
_UNITS = {"i": "of its value", "fwhm": "of its value", "evpa": "degree"} | dict.fromkeys(STOKES + COUNTER, "of i")
_PLACE = (CASE, *CHAIN_KEYS, "theta", "tau_f", "varpi", "tau")


class Difference(NamedTuple):
    """The largest `size` that the difference of a quantity has, its `place`, and the two sweeps' values there."""

    size: float
    first: float
    second: float
    place: dict[str, float | str]


@dataclass(repr=False)
class Comparison(Report):
    """`largest` has a `Difference` for each quantity, over the `points` that both sweeps have solved.

    `i`, `m_l`, `evpa` and `m_c` are at the peak of ray 1 as it leaves, and `p_c` and `fwhm` are of that line, each in
    its sweep's own bins. The stored arrays follow, over all the `bins` and `depths` that the two share.
    """

    names: tuple[str, str]
    job_differences: list[str]
    points: int = 0
    bins: int = 0
    depths: int = 0
    largest: dict[str, Difference] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each quantity, with the largest difference, the two values, and a column for each axis."""
        rows = {
            name: {"difference": found.size, "unit": _UNITS.get(name, ""), "first": found.first, "second": found.second}
            | found.place
            for name, found in self.largest.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def lines(self) -> Iterator[str]:
        first, second = self.names
        yield f"{first} and {second} share {counted(self.points, 'solved point')}."
        if self.job_differences:
            yield f"Beside {first}, {second} has\n{listed(self.job_differences)}"
        first_place, *others = [found.place for found in self.largest.values() if found.size] or [{}]
        common = {key: value for key, value in first_place.items() if all(other.get(key) == value for other in others)}
        if common:
            yield f"All the largest differences lie at {place_text(common)}."
        yield "In the light that leaves, at the peak of i or across the line:"
        yield from self._rows(_OF_THE_PEAK + _OF_THE_LINE, common)
        yield f"In the arrays, over the {counted(self.bins, 'bin')} and {counted(self.depths, 'depth')} that both have:"
        yield from self._rows(STOKES + COUNTER + INVERSIONS, common)

    def _rows(self, names: Iterable[str], said: Collection[str]) -> Iterator[str]:
        for name in filter(self.largest.__contains__, names):
            size, first, second, place = self.largest[name]
            where = place_text({key: value for key, value in place.items() if key not in said})
            details = f"{_UNITS.get(name, ''):<12} {first:.7g} and {second:.7g}{' at ' * bool(where)}{where}"
            yield f"  {name:<12} {size:<7.2g} {details if size else ''}".rstrip()


def _fixed_differences(new: Job, old: Job) -> list[str]:
    """Of the keys that neither job sweeps. Where the lines differ, their names stand for all their constants."""
    swept = {key for axis in (*new.swept, *old.swept) for key in overlapping_keys(axis)}
    names = [{"line.name": "/".join(job.values("name")) or None} for job in (new, old)]
    has_other_line = bool(differences(*names)) and all(job.values("name") for job in (new, old))
    ignored = ("sweep.", "skip", CASE, *(f"{SECTION_OF[key]}.{key}:" for key in swept), *["line."] * has_other_line)
    return differences(*names) * has_other_line + [
        text for text in job_differences(new, old) if not text.startswith(ignored)
    ]


def compare(
    sweeps: tuple[xr.Dataset, xr.Dataset],
    names: tuple[str, str],
    selection: Mapping[str, Wanted],
    tell: Callable[[str], None],
) -> Comparison:
    """The selection narrows the first sweep. A batch of points of each is read at a time."""
    first, second = map(with_all_axes, sweeps)
    first = select(first, {key: wanted for key, wanted in selection.items() if key.lower() != "varpi"})[0]
    bins = select(first, {key: wanted for key, wanted in selection.items() if key.lower() == "varpi"})[0][
        "varpi"
    ].values
    comparison = Comparison(names, _fixed_differences(job_of(second), job_of(first)))
    shared_depths = np.intersect1d(first["tau"], second["tau"])
    comparison.depths = shared_depths.size
    comparison.bins = np.intersect1d(bins, second["varpi"]).size
    for one, other in paired(*(_only(sweep, "tau", shared_depths) for sweep in (first, second))):
        pair = _Pair(one, other, comparison.largest, tell)
        comparison.points += int(pair.done.sum())
        if 1 in shared_depths:
            pair.compare_leaving_light()
        if shared_depths.size and comparison.bins:
            pair.compare_arrays(np.intersect1d(bins, other["varpi"]))
    if not comparison.largest:
        raise BadInput(f"{names[0]} and {names[1]} have no solved point in common at any depth that both keep.")
    return comparison


def _only(sweep: xr.Dataset, dim: str, values: np.ndarray) -> xr.Dataset:
    """A list of values is much slower to read than a whole axis."""
    return sweep if values.size == sweep.sizes[dim] else sweep.sel({dim: values})


class _Pair:
    """Two selections of the same points. What is found raises the `largest` differences."""

    def __init__(
        self, one: xr.Dataset, other: xr.Dataset, largest: dict[str, Difference], tell: Callable[[str], None]
    ) -> None:
        self.one, self.other = one, other
        self.largest = largest
        self.tell = tell
        self.done = (one["status"].variable.compute() == Status.DONE) & (
            other["status"].variable.compute() == Status.DONE
        )

    def _batches(
        self, what: str, one: xr.Dataset, other: xr.Dataset
    ) -> Iterator[tuple[xr.Dataset, xr.Dataset, xr.Variable]]:
        """Parts of the two, loaded, and which of their points both have solved."""
        dims = [str(dim) for dim in (*self.done.dims[:-1], "tau") if dim in one.dims]
        for cut in batches(one, dims, other.nbytes):
            self.tell(f"comparing {what}")
            done = self.done.isel(cut, missing_dims="ignore")
            if done.any():
                yield one.isel(cut).compute(), other.isel(cut).compute(), done

    def _note(self, name: str, first: xr.DataArray, second: xr.DataArray, sizes: np.ndarray) -> None:
        """`sizes` lie over the dimensions of `first`, and are NaN where they do not count."""
        size = np.fmax.reduce(sizes, axis=None)
        if size > (self.largest[name].size if name in self.largest else -1):
            index = np.unravel_index((sizes == size).argmax(), sizes.shape)
            point = first[index]
            own = _PLACE if "varpi" in first.dims else _PLACE[:-2]
            place = {key: point[key].item() for key in own if key in point.coords}
            self.largest[name] = Difference(float(size), float(point), float(second[index]), place)

    def compare_leaving_light(self) -> None:
        names = _OF_THE_PEAK + _OF_THE_LINE * (min(self.one.sizes["varpi"], self.other.sizes["varpi"]) > 1)
        faces = [
            sweep.drop_vars([*COUNTER, *INVERSIONS], errors="ignore").maser.exit() for sweep in (self.one, self.other)
        ]
        for one, other, _ in self._batches("the light that leaves", faces[0], faces[1]):
            first, second = measured(one, names), measured(other, names)
            for name in names:
                size = second[name].values - first[name].values
                if name == "evpa":
                    is_polarized = np.minimum(first["m_l"].values, second["m_l"].values) > _LEAST_POLARIZATION
                    size = np.where(is_polarized, (size + 90) % 180 - 90, np.nan)
                self._note(
                    name, first[name], second[name], abs(size / first[name].values if name in ("i", "fwhm") else size)
                )

    def compare_arrays(self, bins: np.ndarray) -> None:
        for group in (STOKES, COUNTER, INVERSIONS):
            names = [name for name in group if name in self.one and name in self.other]
            if not names:
                continue
            whole = [_only(sweep[names], "varpi", bins) for sweep in (self.one, self.other)]
            for one, other, done in self._batches(", ".join(names), whole[0], whole[1]):
                scale = 1 if group is INVERSIONS else one[group[0]].values
                is_done = done.set_dims(dict(one[names[0]].sizes)).values
                for name in names:
                    sizes = abs(other[name].values - one[name].values) / scale
                    if group is not COUNTER:
                        require_data(sizes, is_done)
                    sizes[~is_done] = np.nan
                    self._note(name, one[name], other[name], sizes)
