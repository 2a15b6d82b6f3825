"""Observables on a fine lattice of the fitted axes, with the derivatives and the prior that a scan needs."""

import functools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridmaser.analysis.fitting.families import Family

# Fields that are held as logarithms.
LOGARITHMIC = ("i", "tb_omega", "fwhm")


@dataclass(frozen=True)
class Lattice:
    """Arrays over `axes`, the values along each of the family's ranges; NaN where nothing is solved.

    `fields` has the measurable quantities; `p` and `w`, q/i and u/i with p > 0 across the projected field; and
    `excess` and `circular_excess`, above 0 outside the model's validity. `doubts` are their interpolation errors.
    """

    family: Family
    axes: list[np.ndarray]
    fields: dict[str, np.ndarray]
    doubts: dict[str, np.ndarray]
    _derived: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fields["p"].shape

    @cached_property
    def solved(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.fields["p"]))

    @cached_property
    def coarser(self) -> "Lattice":
        halved = (slice(None, None, 2),) * len(self.shape)
        fields, doubts = (
            {name: table[halved].copy() for name, table in tables.items()} for tables in (self.fields, self.doubts)
        )
        return Lattice(self.family, [axis[::2] for axis in self.axes], fields, doubts)

    def slopes(self, name: str) -> np.ndarray:
        """The change of a field from node to node, as (axis, flat node)."""
        if (key := ("slopes", name)) not in self._derived:
            if name == "m_l":
                # Through p and w, since m_l has a cusp where they pass zero.
                angle = np.arctan2(self.fields["w"], self.fields["p"]).ravel()
                self._derived[key] = np.cos(angle) * self.slopes("p") + np.sin(angle) * self.slopes("w")
            else:
                self._derived[key] = np.array(
                    [_slope(self.fields[name], axis, name).ravel() for axis in range(len(self.shape))]
                )
        return self._derived[key]

    def reach(self, name: str) -> np.ndarray:
        """The least and the most that a field comes to near each flat node."""
        if (key := ("reach", name)) not in self._derived:
            span = 1.8 * np.linalg.norm(self.slopes(name), axis=0)
            self._derived[key] = self.fields[name].ravel() + np.array([-span, span])
        return self._derived[key]

    def uncertainty(self, name: str) -> np.ndarray:
        """By flat node: a field's doubt, and how far it is from linear across half a cell."""
        if (key := ("uncertainty", name)) not in self._derived:
            bends = [
                sum(abs(_slope(slope.reshape(self.shape), axis)) for axis, slope in enumerate(self.slopes(part))) / 8
                for part in (("p", "w") if name == "m_l" else (name,))
            ]
            self._derived[key] = (self.doubts[name] + np.linalg.norm(np.array(bends), axis=0)).ravel()
        return self._derived[key]

    def has_neighbour(self, places: np.ndarray, axis: int, side: int) -> np.ndarray:
        """Whether the next node along an axis is solved, for (axis, …) indices."""
        moved = places.copy()
        moved[axis] = np.clip(places[axis] + side, 0, self.shape[axis] - 1)
        return np.asarray((moved[axis] != places[axis]) & self.solved[tuple(moved)])

    @cached_property
    def prior(self) -> np.ndarray:
        """Each flat node's probability."""
        weights = []
        for values, axis in zip(self.axes, self.family.ranges, strict=True):
            edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
            widths = np.diff(axis.uniform(edges)) if axis.is_free else np.ones(1)
            weights.append(widths / widths.sum())
        return np.asarray(functools.reduce(np.multiply.outer, weights).ravel())

    @cached_property
    def sides(self) -> np.ndarray | None:
        """Which side of the van Vleck flip each node is on; None if rotation blurs the flip."""
        p, w = self.fields["p"], self.fields["w"]
        return (p > 0).ravel() if np.nanmax(abs(w)) <= 0.25 * np.nanmax(abs(p)) else None


def _slope(values: np.ndarray, axis: int, name: str = "") -> np.ndarray:
    steps = np.diff(values, axis=axis)
    gap = np.full_like(values.take([0], axis), np.nan)
    before, after = np.concatenate([gap, steps], axis), np.concatenate([steps, gap], axis)
    slope = (np.fmin(before, after) + np.fmax(before, after)) / 2
    if name == "signed_p_c":
        # Its sign jumps where v reverses, and a jump is no slope.
        gentler = np.where(abs(before) < abs(after), before, after)
        slope = np.where(abs(slope) > 3 * abs(gentler), gentler, slope)
    return np.asarray(np.nan_to_num(slope))
