"""A sweep as families: a fit interpolates along the fitted axes, and takes each value of the others on its own."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridmaser.analysis.context import select, with_all_axes
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput, suggestion
from gridmaser.job.parameters import Parameters
from gridmaser.job.presets import METHANOL_NOTE, is_methanol
from gridmaser.physics.line import radio_velocity
from gridmaser.physics.polarization import to_field_frame
from gridmaser.store.schema import Status

ALWAYS_FITTED = ("theta", "tau_f", "B")
_NEVER_FITTED = ("rays", "upper", "lower", "preferred", "phi", "field_angle")
# Axes whose prior is uniform in the logarithm, if they do not start at 0. τ_f and B leave out 0 instead.
_SCALES = (
    "n_e",
    "doppler_width",
    "doppler_width_kms",
    "loss_rate",
    "pump_rate",
    "seed_intensity",
    "einstein_a",
    "preferred_pump",
)
# A result has other uses for these axes' names.
_COLUMN_OF_AXIS = {"name": "line_name", "field_angle": "sweep_field_angle"}
_MOST_FREE_AXES, _WIDEST_STEP = 5, 5.0


class OutOfRange(BadInput):
    """A family has no solution within the selection."""


@dataclass(frozen=True)
class Range:
    """The solved `nodes` of an axis, and the part of it that is fitted."""

    name: str
    nodes: np.ndarray
    low: float
    high: float

    @property
    def is_free(self) -> bool:
        return self.low < self.high

    @property
    def is_scale(self) -> bool:
        return self.low > 0 and self.name in ("tau_f", "B", *_SCALES)

    def uniform(self, values: Any) -> Any:
        """A rising function of the axis in which its prior is uniform. The field's direction is isotropic."""
        return -np.cos(np.radians(values)) if self.name == "theta" else np.log(values) if self.is_scale else values

    @property
    def open_ends(self) -> tuple[bool, bool]:
        """Which ends merely stop. The model mirrors itself at some angles, so nothing new lies beyond them."""
        low, high = (
            self.is_free and (self.name != "theta" or end not in (0, 90, 180)) for end in (self.low, self.high)
        )
        return low, high


@dataclass(frozen=True)
class Family:
    """`place` has the values of the axes that are not fitted. `data` spans the `ranges`, in their order."""

    place: dict[str, Any]
    data: xr.Dataset
    ranges: list[Range]
    angle_is_bounded: bool

    @property
    def dims(self) -> list[str]:
        return [axis.name for axis in self.ranges]

    @property
    def place_columns(self) -> dict[str, Any]:
        return {_COLUMN_OF_AXIS.get(axis, axis): value for axis, value in self.place.items()}

    @cached_property
    def keys(self) -> Setting:
        return Setting(self.data)

    @cached_property
    def done(self) -> np.ndarray:
        return np.asarray((self.data["status"] == Status.DONE).transpose(*self.dims).values)

    def table(self, values: xr.DataArray) -> np.ndarray:
        """Values over the fitted axes, and any other dimension after them; NaN where nothing is solved."""
        whole = values.broadcast_like(self.data["status"]).transpose(*self.dims, ...).values.astype(float)
        return np.where(self.done.reshape(self.done.shape + (1,) * (whole.ndim - self.done.ndim)), whole, np.nan)

    @cached_property
    def can_reverse(self) -> bool:
        """Whether the fit may take 180° − θ from θ, by reversing u and v."""
        return not self.angle_is_bounded and bool(self.keys.each(_mirrors_with_the_field).all())

    @cached_property
    def notes(self) -> list[str]:
        """Those that go with every solution."""
        if self.keys.each(lambda chain: is_methanol(chain.frequency)).any():
            return [METHANOL_NOTE]
        return []

    @cached_property
    def assumptions(self) -> dict[str, Any]:
        """The keys that shape a result and are not fitted."""
        words = {
            name: self.keys[name].values.ravel()[0] or "none"
            for name in ("transfer", "counter_doppler", "response", "faraday")
        }
        numbers = {
            name: self.keys[name] for name in ("frequency", "loss_rate", "pump_alignment", "faraday_coefficient")
        }
        numbers["doppler_width_kms"] = self.keys.each(width_in_kms)
        for name in ("velocity_change_kms", "field_angle_change", "preferred", "preferred_pump"):
            if self.keys[name].all():
                numbers[name] = self.keys[name]
        fixed = {name: float(values.max()) for name, values in numbers.items() if values.min() == values.max()}
        return {name: value for name, value in (words | fixed).items() if name not in self.dims}


def width_in_kms(chain: Parameters) -> float:
    return float(f"{-radio_velocity(chain.doppler_width, chain.frequency) / 1000:.9g}")


def _mirrors_with_the_field(chain: Parameters) -> bool:
    seeds = [chain.seed, (chain.counter_seed[0], chain.counter_seed[1], -chain.counter_seed[2], chain.counter_seed[3])]
    odd = [abs(to_field_frame(q, u, chain.phi)[1]) + abs(v) > 1e-9 * i for i, q, u, v in seeds[: chain.rays]]
    return (
        not any(odd) and not chain.field_angle_change and chain.pump.theta in (None, 90) and chain.pump.phi % 180 == 0
    )


def _range(name: str, nodes: np.ndarray, wanted: Any) -> Range:
    usable = nodes[nodes > 0] if name in ("tau_f", "B") and nodes.size > 1 else nodes
    try:
        if isinstance(wanted, slice):
            low = -np.inf if wanted.start is None else float(wanted.start)
            high = np.inf if wanted.stop is None else float(wanted.stop)
        else:
            low = high = float(wanted)
    except (TypeError, ValueError):
        raise BadInput(f"A fit takes one number for {name}, or a range such as {name}=1:5.") from None
    if not low <= high or not (low <= nodes[-1] and high >= (nodes if low == high else usable)[0]):
        raise OutOfRange(f"The selected {name} lies outside the solved range, {nodes[0]:g} to {nodes[-1]:g}.")
    return Range(name, nodes, *((low, high) if low == high else (max(low, usable[0]), min(high, nodes[-1]))))


def _is_fine(values: np.ndarray) -> bool:
    """Whether an axis can be interpolated: three values or more, and no leap between two of them."""
    positive = values[values > 0]
    return values.size >= 3 and bool((positive[1:] <= _WIDEST_STEP * positive[:-1]).all())


def _fitted_axes(sweep: xr.Dataset, selection: Mapping[str, Any], free: Collection[str]) -> list[str]:
    numeric = [str(dim) for dim in sweep["status"].dims if dim in sweep.coords and sweep[dim].dtype.kind in "fi"]
    others = [dim for dim in numeric if dim not in (*ALWAYS_FITTED, *_NEVER_FITTED) and sweep.sizes[dim] > 1]
    for name in free:
        if name.lower() not in (axis.lower() for axis in (*others, *ALWAYS_FITTED)):
            raise BadInput(
                f"{name} is no numeric axis that can be fitted. {suggestion(name, [*others, *ALWAYS_FITTED])}"
            )
    fitted = list(ALWAYS_FITTED)
    for dim in others:
        wanted, values = selection.get(dim.lower(), slice(None)), sweep[dim].values
        listed = not isinstance(wanted, slice) and (np.ndim(wanted) > 0 or _is_on(values, wanted))
        if not listed and (dim.lower() in map(str.lower, free) or _is_fine(values)):
            fitted.append(dim)
    return fitted


def _is_on(values: np.ndarray, wanted: Any) -> bool:
    try:
        return bool(np.isclose(values, float(wanted), rtol=1e-9, atol=0).any())
    except ValueError:
        return True  # The selection names the fault.


def _family(data: xr.Dataset, place: dict[str, Any], fitted: list[str], selection: Mapping[str, Any]) -> Family:
    done = data["status"] == Status.DONE
    # A value that the job skipped throughout is no gap in the grid.
    data = data.isel({name: done.any([other for other in fitted if other != name]).values for name in fitted})
    ranges = [
        _range(name, data[name].values.astype(float), selection.get(name.lower(), slice(None))) for name in fitted
    ]
    if len(free := [axis.name for axis in ranges if axis.is_free]) > _MOST_FREE_AXES:
        raise BadInput(f"A fit takes at most {_MOST_FREE_AXES} free axes; fix some of {', '.join(free)} with --sel.")
    return Family(place, data, ranges, "theta" in selection)


def families(sweep: xr.Dataset, selection: Mapping[str, Any], free: Collection[str] = ()) -> list[Family]:
    """One for each solved combination of the axes that are not fitted. `free` ones are fitted, however coarse."""
    sweep, selection = with_all_axes(sweep), {key.lower(): value for key, value in selection.items()}
    if "B" not in sweep.dims:
        raise BadInput("A fit needs the coordinate B; select it without drop=True.")
    fitted = _fitted_axes(sweep, selection, [free] if isinstance(free, str) else free)
    sweep, _ = select(sweep, {key: value for key, value in selection.items() if key not in map(str.lower, fitted)})
    if sweep.sizes.get("name", 1) > 1:
        lines = sweep["name"].values.tolist()
        raise BadInput(f"The sweep has the lines {', '.join(lines)}; say which was observed: --sel name={lines[0]}.")
    sweep = sweep.assign(status=sweep["status"].compute())
    others = [str(dim) for dim in sweep["status"].dims if dim not in fitted]
    found, obstacle = [], BadInput("No point of this selection is solved.")
    for values in itertools.product(*(sweep[dim].values.tolist() for dim in others)):
        data = sweep.sel(place := dict(zip(others, values, strict=True)))
        try:
            if (data["status"] == Status.DONE).any():
                found.append(_family(data, place, fitted, selection))
        except OutOfRange as error:
            obstacle = error
    if not found:
        raise obstacle
    return found
