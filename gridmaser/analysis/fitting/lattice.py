"""Observables on a fine lattice of (θ, τ_f, B), with the derivatives and the prior that a scan needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

FITTED = ("theta", "tau_f", "B")
_MEASURABLE = ("m_l", "p_c", "i")


@dataclass(frozen=True)
class Lattice:
    """Arrays over (θ, τ_f, B), NaN where nothing is solved.

    `fields` has `p` and `w` (q/i and u/i at line centre, on axes with p > 0 across the projected field), `m_l`, `p_c`,
    `i` (as ln i) and `excess` (above 0 outside the model's validity). `doubts` has the estimated
    interpolation error of the measurable ones. `open_ends` says which ends of each axis merely stop.
    """

    axes: dict[str, np.ndarray]
    fields: dict[str, np.ndarray]
    doubts: dict[str, np.ndarray]
    open_ends: dict[str, tuple[bool, bool]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fields["p"].shape

    @cached_property
    def coarser(self) -> "Lattice":
        fields, doubts = (
            {name: table[::2, ::2, ::2].copy() for name, table in tables.items()}
            for tables in (self.fields, self.doubts)
        )
        return Lattice({name: axis[::2] for name, axis in self.axes.items()}, fields, doubts, self.open_ends)

    @cached_property
    def slopes(self) -> dict[str, np.ndarray]:
        """The change of each measurable field from node to node, as (axis, flat node)."""
        slopes = {name: _slopes(self.fields[name]) for name in ("p", "w", "p_c", "i")}
        # Through p and w, since m_l has a cusp where they pass zero.
        angle = np.arctan2(self.fields["w"], self.fields["p"]).ravel()
        return slopes | {"m_l": np.cos(angle) * slopes["p"] + np.sin(angle) * slopes["w"]}

    @cached_property
    def reach(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The least and the most that each measurable field comes to near each flat node."""
        spans = {name: 1.8 * np.linalg.norm(self.slopes[name], axis=0) for name in _MEASURABLE}
        return {
            name: (self.fields[name].ravel() - span, self.fields[name].ravel() + span) for name, span in spans.items()
        }

    @cached_property
    def bending(self) -> dict[str, np.ndarray]:
        """How far each measurable field is from linear across half a cell, by flat node."""
        bends: dict[str, np.ndarray] = {}
        for name in ("p", "w", "p_c", "i"):
            slopes = self.slopes[name].reshape(3, *self.shape)
            bends[name] = np.sum([abs(_slopes(slopes[axis])[axis]) for axis in range(3)], axis=0) / 8
        return bends | {"m_l": np.hypot(bends["p"], bends["w"])}

    def has_neighbour(self, places: np.ndarray, axis: int, side: int) -> np.ndarray:
        """Whether the next node along an axis is solved, for (axis, …) indices."""
        moved = places.copy()
        moved[axis] = np.clip(places[axis] + side, 0, self.shape[axis] - 1)
        return np.asarray((moved[axis] != places[axis]) & np.isfinite(self.fields["p"][tuple(moved)]))

    @cached_property
    def prior(self) -> np.ndarray:
        """Each node's probability: an isotropic field direction, and τ_f and B uniform in their logarithms."""
        weights = []
        for name, axis in self.axes.items():
            edges = np.concatenate([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]])
            weights.append(
                np.ones(1)
                if axis.size == 1
                else np.diff(-np.cos(np.radians(edges)) if name == "theta" else np.log(edges))
            )
        return np.einsum("i,j,k->ijk", *(weight / weight.sum() for weight in weights)).ravel()

    @cached_property
    def sides(self) -> np.ndarray | None:
        """Which side of the van Vleck flip each node is on; None if Faraday rotation blurs the flip."""
        p, w = self.fields["p"], self.fields["w"]
        return (p > 0).ravel() if np.nanmax(abs(w)) <= 0.25 * np.nanmax(abs(p)) else None


# The values of the axes that are not fitted, and the lattice there.
Family = tuple[dict[str, Any], Lattice]


def _slopes(field: np.ndarray) -> np.ndarray:
    slopes = np.zeros((3, *field.shape))
    for axis in range(3):
        steps = np.diff(field, axis=axis)
        gap = np.full_like(field.take([0], axis), np.nan)
        before, after = np.concatenate([gap, steps], axis), np.concatenate([steps, gap], axis)
        slopes[axis] = np.nan_to_num((np.fmin(before, after) + np.fmax(before, after)) / 2)
    return slopes.reshape(3, -1)
