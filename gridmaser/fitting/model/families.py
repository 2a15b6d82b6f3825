"""A sweep as families: a fit moves freely along the fitted axes, and takes each value of the others on its own."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from gridmaser.analysis.context import select, with_all_axes
from gridmaser.analysis.origins import Value, job_of
from gridmaser.analysis.setting import Setting
from gridmaser.analysis.validity import warn_of_rates_at_rest
from gridmaser.errors import BadInput, suggestion, warn
from gridmaser.fitting.model.angles import ALL_ANGLES, Angles, Span, mirrored, stored_span
from gridmaser.fitting.model.ranges import FittedRange, OutOfRange, Wanted, ends_of, swept_range, unswept_range
from gridmaser.job.document import Document, with_keys
from gridmaser.job.job import Job
from gridmaser.job.parameters import NEGLIGIBLE, Parameters, parameters_of
from gridmaser.job.sections import CASE, EXTRA_AXES
from gridmaser.physics.polarization import to_field_frame
from gridmaser.store.format.schema import Status
from gridmaser.store.selection import in_axis_units

# Every family's axes start with these, and a place's columns likewise.
ALWAYS_FITTED = ("theta", "tau_f", "B")
THETA, TAU_F, FIELD = range(3)
TURN = "field_angle_change"
_ORIENTATIONS = ("phi", "field_angle")
_NEVER_FITTED = ("rays", "upper", "lower", "preferred", *_ORIENTATIONS)
_MOST_FREE_AXES = 6
# An axis with a larger ratio between two neighbours is fitted only if it is freed.
_WIDEST_STEP = 5.0


@dataclass(frozen=True)
class Family:
    """The solutions that share one value of each axis that is not fitted.

    A *place* is a row with a value for each of the `ranges`. `data` spans their nodes, and `held` has the values of
    the other axes. `keys` are the `job`'s at the first node. The `wanted` ranges are the user's. They differ from the
    store's `ranges` in θ and in the field's turn, where mirror images supply the field's other direction.
    """

    held: dict[str, Value]
    data: xr.Dataset
    ranges: list[FittedRange]
    wanted: list[FittedRange]
    job: Job
    keys: dict[str, Value]

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.ranges]

    @cached_property
    def done(self) -> np.ndarray:
        """Which nodes are solved."""
        return self.table("status") == Status.DONE

    def table(self, record: str) -> np.ndarray:
        """One of the store's numbers for each solution, over the nodes."""
        values = self.data[record]
        values = values.expand_dims([name for name in self.names if name not in values.dims])
        return np.asarray(values.transpose(*self.names).values)

    @cached_property
    def node_places(self) -> np.ndarray:
        """(*nodes, axis)."""
        return np.stack(np.meshgrid(*(axis.nodes for axis in self.ranges), indexing="ij"), axis=-1)

    def keys_at(self, place: np.ndarray) -> dict[str, Value]:
        return self.keys | dict(zip(self.names, place.tolist(), strict=True))

    def chain_at(self, place: np.ndarray) -> Parameters:
        return parameters_of(self.job.fixed | self.keys_at(place))

    def document_at(self, place: np.ndarray) -> Document:
        """The job of that one solution."""
        document = self.job.resolved()
        document["skip"] = []
        return with_keys(document, self.keys_at(place))

    def column(self, places: np.ndarray, name: str, otherwise: float) -> np.ndarray:
        """A key's value at each place, whether it is fitted or not."""
        if name in self.names:
            return places[..., self.names.index(name)]
        return np.full(places.shape[:-1], otherwise)

    @cached_property
    def corners(self) -> list[Parameters]:
        """The chains at the ends of the ranges, the lowest first and the highest last."""
        ends = [sorted({axis.low, axis.high}) for axis in self.ranges[FIELD:]]
        point = [axis.low for axis in self.ranges[:FIELD]]
        return [self.chain_at(np.array([*point, *corner])) for corner in itertools.product(*ends)]

    @property
    def chain(self) -> Parameters:
        """For whatever the fitted axes do not change."""
        return self.corners[-1]

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether i is even in ϖ, and v odd."""
        return all(chain.simplified.is_symmetric for chain in self.corners)

    @cached_property
    def mirrors_itself(self) -> bool:
        """Whether 180° − θ follows from θ, by reversing w, v and any turn of the field."""
        chains = [chain.simplified for chain in self.corners]
        turns = [chain.field_angle_change for chain in chains]
        return min(turns) == -max(turns) and all(map(_mirrors_with_the_field, chains))


def _mirrors_with_the_field(chain: Parameters) -> bool:
    # Ray 2 sees the sky from behind.
    for (i, q, u, v), phi in [(chain.seed, chain.phi), (chain.counter_seed, -chain.phi)][: chain.rays]:
        _, w = to_field_frame(q, u, phi)
        if abs(w) + abs(v) > NEGLIGIBLE * i:
            return False
    return chain.pump.theta in (None, 90) and chain.pump.phi % 180 == 0


def _is_fine(values: np.ndarray) -> bool:
    """Whether an axis can be interpolated: three values or more, and no leap between two of them."""
    positive = values[values > 0]
    return values.size >= 3 and bool((positive[1:] <= _WIDEST_STEP * positive[:-1]).all())


def _picks_nodes(values: np.ndarray, wanted: Wanted) -> bool:
    if isinstance(wanted, slice):
        return False
    if np.ndim(wanted) > 0:
        return True
    try:
        return bool(np.isclose(values, float(wanted), rtol=1e-9, atol=0).any())  # type: ignore[arg-type]
    except ValueError:
        return True  # The selection names the fault.


def _numeric_axes(sweep: xr.Dataset) -> list[str]:
    """Those beyond θ, τ_f and B along which a fit could move."""
    dims = [str(dim) for dim in sweep["status"].dims if dim in EXTRA_AXES and dim not in _NEVER_FITTED]
    return [dim for dim in dims if dim in sweep.coords and sweep[dim].dtype.kind in "fi" and sweep.sizes[dim] > 1]


def _checked_names(free: Collection[str]) -> list[str]:
    """Each freed key once, in its proper spelling, but for those that are always fitted."""
    known = [key for key in (*ALWAYS_FITTED, *EXTRA_AXES) if key not in _NEVER_FITTED]
    by_folded = {key.lower(): key for key in known}
    for name in free:
        if name.lower() == "n_e":
            raise BadInput("n_e cannot be freed, but the rotation that it makes can: --free faraday_coefficient.")
        if name.lower() not in by_folded:
            raise BadInput(f"{name} is no numeric axis that can be fitted. {suggestion(name, known)}")
    names = dict.fromkeys(by_folded[name.lower()] for name in free)
    return [name for name in names if name not in ALWAYS_FITTED]


def _swept_axes(sweep: xr.Dataset, selection: Mapping[str, Wanted], free: Collection[str]) -> list[str]:
    """The sweep's own axes that are fitted."""
    fitted = list(ALWAYS_FITTED)
    for name in _numeric_axes(sweep):
        values = sweep[name].values
        if _picks_nodes(values, selection.get(name, slice(None))):
            continue
        if name in free or _is_fine(values):
            fitted.append(name)
    return fitted


def _solved_nodes(data: xr.Dataset, swept: list[str]) -> dict[str, np.ndarray]:
    """The values of each fitted axis. One that the job skipped throughout is left out, and is no gap in the grid."""
    done = data["status"] == Status.DONE
    return {
        name: data[name].values.astype(float)[done.any([other for other in swept if other != name]).values]
        for name in swept
    }


def _with_mirror_images(family: Family, nodes: Mapping[str, np.ndarray]) -> Family | None:
    """The family with the ranges that also serve the field's other direction; None if nothing would be gained."""
    angles = stored_span(family.wanted[THETA].span, (nodes["theta"][0], nodes["theta"][-1]))
    if angles is None:
        return None
    ranges = [swept_range("theta", nodes["theta"], slice(*angles)), *family.wanted[1:]]
    if TURN in family.names:
        number = family.names.index(TURN)
        most = max(map(abs, ranges[number].span))
        if ranges[number].is_swept:
            ranges[number] = swept_range(TURN, nodes[TURN], slice(-most, most))
        else:
            ranges[number] = replace(ranges[number], low=-most, high=most)
    wider = replace(family, ranges=ranges)
    return wider if wider.mirrors_itself else None


def _family(
    data: xr.Dataset, held: dict[str, Value], swept: list[str], unswept: list[str], selection: Mapping[str, Wanted]
) -> Family:
    nodes = _solved_nodes(data, swept)
    low, high = ends_of("theta", selection.get("theta", slice(None)), *ALL_ANGLES)
    wanted = [FittedRange("theta", nodes["theta"], max(low, 0.0), min(high, 180.0))]
    wanted += [swept_range(name, nodes[name], selection.get(name, slice(None))) for name in swept[1:]]
    job, keys = Setting(data.sel({axis.name: axis.nodes for axis in wanted})).first_chain()
    chain = parameters_of(job.fixed | keys)
    wanted += [unswept_range(name, chain, selection.get(name, slice(None))) for name in unswept]
    asked = Family(held, data, wanted, wanted, job, keys)
    family = _with_mirror_images(asked, nodes)
    if family is None:
        if low > nodes["theta"][-1] and not asked.mirrors_itself and 180 - high <= nodes["theta"][-1]:
            raise OutOfRange("This model does not mirror itself, so θ above 90° needs a sweep that has those angles.")
        family = replace(asked, ranges=[swept_range("theta", nodes["theta"], slice(low, high)), *wanted[1:]])

    data = data.sel({axis.name: axis.nodes for axis in family.ranges if axis.name in swept})
    if not (data["status"] == Status.DONE).any():
        raise OutOfRange("No solved points surround the selection.")
    family = replace(family, data=data.assign(peak_i=data["peak_i"].compute(), peak_rate=data["peak_rate"].compute()))
    free = [axis.name for axis in family.ranges if axis.is_free]
    if len(free) > _MOST_FREE_AXES:
        raise BadInput(f"A fit takes at most {_MOST_FREE_AXES} free axes; fix some of {', '.join(free)} with --sel.")
    if unswept:
        _check_ranges(family)
    return family


def _check_ranges(family: Family) -> None:
    """A job must allow both ends of a key that no job has swept."""
    for end in ("low", "high"):
        place = family.node_places.reshape(-1, len(family.ranges))[0].copy()
        for number, axis in enumerate(family.ranges[FIELD + 1 :], FIELD + 1):
            if not axis.is_swept:
                place[number] = getattr(axis, end)
        Job.exactly(family.document_at(place))


def _without_turned_copies(found: list[Family]) -> list[Family]:
    """Of the families that differ only by a turn on the sky, the most complete. A fit turns it to suit the data."""
    kept: dict[object, Family] = {}
    for family in found:
        seeds = (family.chain.seed, family.chain.counter_seed)[: family.chain.rays]
        seed_has_an_angle = any(q or u for _, q, u, _ in seeds)
        model = tuple(value for name, value in family.held.items() if seed_has_an_angle or name not in _ORIENTATIONS)
        kept[model] = max(kept.get(model, family), family, key=lambda one: one.done.sum())
    return list(kept.values())


def _searched_spans(family: Family, number: int) -> tuple[Span, ...]:
    stored = family.ranges[number].span
    if number != THETA:
        return (family.wanted[number].span,)
    images = [mirrored(stored)] if family.mirrors_itself else []
    return Angles.within(family.wanted[THETA].span, stored, *images).spans


def _unmet_selections(family: Family, selection: Mapping[str, Wanted]) -> Iterator[str]:
    """Warnings of whatever the user has asked for and the fit cannot give."""
    for name in selection.keys() & set(_ORIENTATIONS):
        yield (
            f"A fit always frees the field's position angle, so selecting {name} only picks that part of the sweep. "
            "Compare your angle with each solution's field_angle."
        )
    for number, name in enumerate(family.names):
        wanted = selection.get(name)
        if not isinstance(wanted, slice):
            continue
        spans = _searched_spans(family, number)
        low, high = ends_of(name, wanted, spans[0][0], spans[-1][1])
        if number == THETA:
            low, high = max(low, 0.0), min(high, 180.0)
        if sum(last - first for first, last in spans) < (1 - 1e-6) * (high - low):
            parts = " and ".join(f"{first:g} to {last:g}" for first, last in spans)
            yield f"Of {name} from {low:g} to {high:g}, the sweep serves only {parts}, so the rest is not searched."


def _one_case(sweep: xr.Dataset, selection: Mapping[str, Wanted]) -> tuple[xr.Dataset, dict[str, Wanted]]:
    """The case that is selected, as a sweep of its own, and the rest of the selection."""
    own = {key: wanted for key, wanted in selection.items() if key in sweep.coords and sweep[key].dims == (CASE,)}
    sweep, _ = select(sweep, own)
    if sweep.sizes[CASE] > 1:
        raise BadInput(
            "A fit moves along the axes of a grid, and cases are separate clouds. Select one of them, as in "
            f"--sel case={sweep[CASE].values[0]}."
        )
    return with_all_axes(sweep.isel({CASE: 0})), {key: wanted for key, wanted in selection.items() if key not in own}


def families(sweep: xr.Dataset, selection: Mapping[str, Wanted], free: Collection[str] = ()) -> list[Family]:
    """One for each solved combination of the axes that are not fitted. `free` keys are fitted, swept or not."""
    sweep = with_all_axes(sweep)
    selection = in_axis_units(selection)
    if CASE in sweep.dims and job_of(sweep).cases.labels:
        sweep, selection = _one_case(sweep, selection)
    if "B" not in sweep.dims:
        raise BadInput("A fit needs the coordinate B; select it without drop=True.")
    free = _checked_names(free)
    swept = _swept_axes(sweep, selection, free)
    unswept = [name for name in free if name not in _numeric_axes(sweep)]
    for name in sorted(selection.keys() & set(EXTRA_AXES) - {*sweep.coords, *free, *_NEVER_FITTED}):
        if isinstance(selection[name], slice):
            raise BadInput(f"There is no axis {name} to select. To fit it within that range, add --free {name}.")
    sweep, _ = select(sweep, {key: value for key, value in selection.items() if key not in (*swept, *unswept)})
    warn_of_rates_at_rest(sweep)
    others = [str(dim) for dim in sweep["status"].dims if dim not in swept]
    found = []
    obstacle = BadInput("No point of this selection is solved.")
    for values in itertools.product(*(sweep[dim].values.tolist() for dim in others)):
        position = dict(zip(others, values, strict=True))
        data = sweep.sel(position)
        if not (data["status"] == Status.DONE).any():
            continue
        held = {name: value for name, value in position.items() if name not in unswept}
        try:
            found.append(_family(data, held, swept, unswept, selection))
        except OutOfRange as error:
            obstacle = error
    if not found:
        raise obstacle
    if "counter_seed_ratio" in free and all(family.chain.rays == 1 for family in found):
        raise BadInput("counter_seed_ratio cannot be fitted, since this sweep has no second ray.")
    for message in dict.fromkeys(words for family in found for words in _unmet_selections(family, selection)):
        warn(message)
    return _without_turned_copies(found)
