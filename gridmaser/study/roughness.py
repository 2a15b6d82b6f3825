"""Where a store's θ and τ_f lie too far apart, and the values that would mend that."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from gridmaser.analysis import profiles
from gridmaser.analysis.interpolation import chord_errors
from gridmaser.analysis.leaving import AT_THE_PEAK, OF_THE_SPECTRUM, batches, measured
from gridmaser.errors import BadInput, suggestion
from gridmaser.job.axes import rounded
from gridmaser.store.format.schema import COUNTER, INVERSIONS
from gridmaser.store.store import Store
from gridmaser.units import in_unit

QUANTITIES = (*AT_THE_PEAK, *OF_THE_SPECTRUM, "R0")
# These span decades, so they are judged by their natural logarithm.
_LOGARITHMIC = ("i", "tb_omega", "fwhm", "R0")
_POINT_AXES = {"theta": -2, "tau_f": -1}
# In degrees, or units of depth. What is still rough on this scale jumps.
_SHORTEST_STEP = 0.01
_MOST_PARTS = 3


@dataclass(frozen=True)
class Gap:
    """Between two neighbours on an `axis`, straight lines may miss a `quantity` by this `error`, above its `bound`.

    `place` has the other coordinates of the line of points that is worst.
    """

    axis: str
    low: float
    high: float
    quantity: str
    error: float
    bound: float
    place: dict[str, float | str]

    @property
    def excess(self) -> float:
        return self.error / self.bound

    def new_values(self) -> list[float]:
        """Round numbers that cut it into even parts, or into even ratios if it is a wide one of τ_f."""
        if self.high - self.low < 2 * _SHORTEST_STEP:
            return []
        # The error falls with the square of the step, but a coarse grid shows it only roughly.
        parts = _MOST_PARTS if _MOST_PARTS**2 < self.excess / 2 < math.inf else 2
        is_wide = self.axis == "tau_f" and self.high > 2 * self.low > 0
        values = (np.geomspace if is_wide else np.linspace)(self.low, self.high, parts + 1)
        digits = math.ceil(-math.log10(np.diff(values).min() / 5))
        return [rounded(round(value, digits)) for value in values[1:-1].tolist()]


def checked_bounds(within: float, quantities: str | Iterable[str] | Mapping[str, float]) -> dict[str, float]:
    """Each quantity's bound: its own, as in "p_c=1e-4" or a mapping, or else `within`."""
    if isinstance(quantities, Mapping):
        quantities = [f"{name}={bound}" for name, bound in quantities.items()]
    texts = [quantities] if isinstance(quantities, str) else list(quantities)
    names = {name.lower(): name for name in QUANTITIES}
    bounds = {}
    for text in ",".join(texts).split(","):
        name, _, own = (part.strip() for part in text.partition("="))
        if name.lower() not in names:
            raise BadInput(f"refine knows no quantity {name!r}. {suggestion(name, QUANTITIES)}")
        try:
            bound = float(in_unit(own or within, "degree" if name.lower() == "evpa" else "1", f"The bound of {name}"))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            bound = math.nan
        if not 0 < bound < math.inf:
            raise BadInput(f"The bound of {name} should be a number above 0, not {own or within}.")
        bounds[names[name.lower()]] = bound
    return bounds


def _tables(store: Store, names: Iterable[str], tell: Callable[[str], None]) -> dict[str, np.ndarray]:
    """Each quantity at every point."""
    face = store.dataset(uses_dask=False).drop_vars([*COUNTER, *INVERSIONS], errors="ignore").maser.exit()
    tables = {name: np.full(store.layout.shape, np.nan, complex if name == "linear" else float) for name in names}
    cuts = list(batches(face, list(store.layout.axes)[:-1]))
    for number, cut in enumerate(cuts):
        tell(f"reading {store.name}, {number / len(cuts):.0%} done")
        for name, values in measured(face.isel(cut).compute(), tables).items():
            tables[name][tuple(cut.values())] = values.values
    return tables


def find_gaps(store: Store, bounds: Mapping[str, float], tell: Callable[[str], None]) -> list[Gap]:
    """One for each interval that is too long for some chain, the worst first."""
    layout = store.layout
    worst: dict[tuple[str, int], Gap] = {}
    for name, table in _tables(store, bounds, tell).items():
        for axis, number in _POINT_AXES.items():
            x = layout.axes[axis]
            if x.size < 2:
                continue
            values = np.moveaxis(np.log(table) if name in _LOGARITHMIC else table, number, -1)
            errors = np.nan_to_num(
                chord_errors(profiles.unwrapped(values) if name == "evpa" else values, x), posinf=np.inf
            )
            for interval in np.flatnonzero(errors.reshape(-1, x.size - 1).max(axis=0) > bounds[name]).tolist():
                own = errors[..., interval]
                index = list(map(int, np.unravel_index(own.argmax(), own.shape)))
                index.insert(len(layout.shape) + number, interval)
                place = {key: value for key, value in layout.place(tuple(index)).items() if key != axis}
                low, high = x[interval : interval + 2].tolist()
                gap = Gap(axis, low, high, name, float(own.max()), bounds[name], place)
                worst[axis, interval] = max(worst.get((axis, interval), gap), gap, key=lambda one: one.excess)
    return sorted(worst.values(), key=lambda gap: -gap.excess)
