"""The part of an axis that a fit explores, and its prior."""

from dataclasses import dataclass

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.job.parameters import Parameters
from gridmaser.store.selection import Wanted

# Axes whose prior is uniform in the logarithm, if their range does not reach 0.
_SCALES = (
    "tau_f",
    "B",
    "n_e",
    "doppler_width",
    "doppler_width_kms",
    "loss_rate",
    "pump_rate",
    "seed_intensity",
    "counter_seed_ratio",
    "einstein_a",
    "preferred_pump",
)
# A cubic needs this many nodes beyond each end of a range.
_SPARE_NODES = 2
_SAME_VALUE = 1e-9


class OutOfRange(BadInput):
    """A family has no solution within the selection."""


@dataclass(frozen=True)
class FittedRange:
    """A key is fitted from `low` to `high`, in its own unit. The store has solutions at its `nodes`."""

    name: str
    nodes: np.ndarray
    low: float
    high: float

    @property
    def span(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def is_free(self) -> bool:
        return self.low < self.high

    @property
    def is_swept(self) -> bool:
        """Whether the store shows how the light changes along it."""
        return self.nodes.size > 1

    @property
    def is_scale(self) -> bool:
        return self.low > 0 and self.name in _SCALES

    def at_share(self, share: np.ndarray) -> np.ndarray:
        """The values at these shares of the way from `low` to `high`, which for a scale is taken in the logarithm."""
        if self.is_scale:
            values = self.low * (self.high / self.low) ** share
        else:
            values = self.low + (self.high - self.low) * share
        return np.asarray(values.clip(self.low, self.high))

    def share_of(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `at_share`."""
        if self.is_scale:
            return np.asarray(np.log(values / self.low) / np.log(self.high / self.low))
        return (values - self.low) / (self.high - self.low)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """The coordinate in which the light is interpolated."""
        if self.is_scale and self.nodes[0] > 0:
            return np.asarray(np.log(values))
        return values

    def from_smooth(self, coordinates: np.ndarray) -> np.ndarray:
        if self.is_scale and self.nodes[0] > 0:
            return np.asarray(np.exp(coordinates))
        return coordinates

    def uniform(self, values: np.ndarray) -> np.ndarray:
        """A rising function of the axis in which its prior is uniform. The field's direction is isotropic."""
        if self.name == "theta":
            return np.asarray(-np.cos(np.radians(values)))
        if self.is_scale:
            return np.asarray(np.log(values))
        return values

    def is_open_at(self, ends: np.ndarray) -> np.ndarray:
        """Whether each end merely stops. The model mirrors itself at some angles, and nothing new lies beyond those."""
        return ~np.isin(ends, (0, 90, 180)) | (self.name != "theta")


def ends_of(name: str, wanted: Wanted, least: float, most: float) -> tuple[float, float]:
    """Of a selection. An open end is `least` or `most`."""
    try:
        if not isinstance(wanted, slice):
            return float(wanted), float(wanted)  # type: ignore[arg-type]
        if wanted.start is None:
            low = least
        else:
            low = float(wanted.start)
        if wanted.stop is None:
            high = most
        else:
            high = float(wanted.stop)
    except (TypeError, ValueError):
        raise BadInput(f"A fit takes one number for {name}, or a range: {name}=1:5, in Python slice(1, 5).") from None
    if low > high and wanted.start is not None and wanted.stop is not None:
        raise BadInput(f"The range of {name} runs from {low:g} down to {high:g}; give its lower end first.")
    return low, high


def swept_range(name: str, nodes: np.ndarray, wanted: Wanted) -> FittedRange:
    """The selected part of an axis, with only the nodes that it needs."""
    low, high = ends_of(name, wanted, -np.inf, np.inf)
    outside = OutOfRange(f"The selected {name} lies outside the solved range, {nodes[0]:g} to {nodes[-1]:g}.")
    if low == high:
        on_node = nodes[np.isclose(nodes, low, rtol=_SAME_VALUE, atol=0)]
        if on_node.size:
            return FittedRange(name, on_node[:1], float(on_node[0]), float(on_node[0]))
    if not low <= high or low > nodes[-1] or high < nodes[0]:
        raise outside
    if name in ("tau_f", "B") and nodes.size > 1:
        # Their priors are uniform in the logarithm.
        nodes = nodes[nodes > 0]
    if low < high:
        low = max(low, nodes[0])
        high = min(high, nodes[-1])
    if low > high:
        raise outside
    first = nodes.searchsorted(low, side="right") - 1 - _SPARE_NODES
    last = nodes.searchsorted(high, side="left") + _SPARE_NODES
    return FittedRange(name, nodes[max(first, 0) : last + 1], float(low), float(high))


def value_in(chain: Parameters, name: str) -> float | None:
    """Of a job's key; None if the chain has no single number for it."""
    if name == "seed_intensity":
        is_plain = not any(chain.seed[1:]) and (chain.counter_seed == chain.seed or chain.counter_seed_ratio)
        return chain.seed[0] if is_plain else None
    if name == "counter_seed_ratio" and chain.counter_seed == chain.seed:
        return 1.0
    value = getattr(chain, name, None)
    if isinstance(value, int | float):
        return float(value)
    return None


def _usual_ends(name: str, value: float, chain: Parameters) -> tuple[float, float]:
    """For a key that the sweep holds at `value`; NaN if nothing is usual."""
    usual = {
        "seed_intensity": (value / 1000, value * 1000),
        "counter_seed_ratio": (value / 100, value * 100),
        "loss_rate": (value / 10, value * 10),
        "doppler_width": (value / 2, value * 2),
        "doppler_width_kms": (value / 2, value * 2),
        "preferred_pump": (value / 10, value * 10),
        "velocity_change_kms": (value - 2 * chain.doppler_width_kms, value + 2 * chain.doppler_width_kms),
        "field_angle_change": (value - 90, value + 90),
    }
    return usual.get(name, (np.nan, np.nan))


def unswept_range(name: str, chain: Parameters, wanted: Wanted) -> FittedRange:
    """For a freed key of which the sweep has one value, so that only the solver can explore it."""
    value = value_in(chain, name)
    if value is None:
        raise BadInput(f"The sweep's job has no single {name} to start from; make it an axis of the sweep.")
    low, high = ends_of(name, wanted, *_usual_ends(name, value, chain))
    if not low <= high:
        raise BadInput(f"{name} is no axis of the sweep, so give its range: --sel {name}=LOW:HIGH.")
    return FittedRange(name, np.array([value]), low, high)
