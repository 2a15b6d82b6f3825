"""Interpolating a family's observables onto a lattice."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy.special import wrightomega

from gridmaser.analysis import profiles
from gridmaser.analysis.fitting.families import Family, OutOfRange, Range
from gridmaser.analysis.fitting.interpolation import interpolate, principal_profiles
from gridmaser.analysis.fitting.lattice import Lattice
from gridmaser.analysis.fitting.observables import Observables

# Nodes along θ, τ_f, B and each other axis, by how many of the others are free. Odd, so that every second
# node spans the same range.
_NODES = {0: (151, 161, 21, 1), 1: (91, 81, 15, 11), 2: (51, 49, 11, 7)}
_MOST_PROFILES, _CHUNK = 14, 20_000
Estimate = tuple[np.ndarray, np.ndarray]


class _Surface:
    def __init__(self, family: Family) -> None:
        self.family, self.seen = family, Observables(family)
        self.coherent = bool(family.keys["coherent"].any())
        # ln i + load · i is nearly linear in τ_f, before saturation and after. Polarization follows ln(1 + load · i).
        self.load = 16 / 3 * int(family.keys["rays"].max())
        self.loaded = np.log(self.load * self.seen.peak) + self.load * self.seen.peak
        others = tuple(axis for axis in range(self.loaded.ndim) if axis != 1)
        self.typical = np.maximum.accumulate(np.nanmedian(self.loaded, axis=others))
        counts = _NODES[min(sum(axis.is_free for axis in family.ranges[3:]), 2)]
        self.axes = [self._axis(axis, counts[min(number, 3)]) for number, axis in enumerate(family.ranges)]

    def _progress(self, tau_f: np.ndarray) -> np.ndarray:
        loaded = np.interp(tau_f, self.family.ranges[1].nodes, self.typical)
        return np.asarray(np.log1p(wrightomega(loaded).real) + np.log1p(tau_f))

    def _axis(self, axis: Range, count: int) -> np.ndarray:
        if not axis.is_free:
            return np.array([axis.low])
        if axis.name == "tau_f":
            dense = np.geomspace(axis.low, axis.high, 20_001)
            measure = self._progress(dense) + 0.3 * np.log(dense)
            return np.interp(np.linspace(measure[0], measure[-1], count), measure, dense)
        # The density matrix changes as fast with B as with τ_f.
        count = 2 * count - 1 if axis.name == "B" and self.coherent else count
        return (np.geomspace if axis.is_scale else np.linspace)(axis.low, axis.high, count)

    def _smooth_in(self, axis: Range, values: np.ndarray, follows_depth: bool) -> np.ndarray:
        if axis.name == "tau_f":
            return values if follows_depth else self._progress(values)
        return np.log(values) if axis.is_scale and axis.nodes[0] > 0 and (axis.name != "B" or self.coherent) else values

    def estimate(self, table: np.ndarray, follows_depth: bool = False, follows_field: bool = False) -> Estimate:
        """A table on the lattice, and its doubt. It may be nearly linear in τ_f, or proportional to B."""
        field = self.family.ranges[2].nodes
        scales: Sequence[Any] = (1.0, 1.0)
        if follows_field and field[0] > 0 and not self.coherent:
            scales = [values.reshape(-1, *[1] * (table.ndim - 3)) for values in (field, self.axes[2])]
        table, doubt = table / scales[0], np.zeros_like(table)
        for number, axis in enumerate(self.family.ranges):
            nodes, targets = (self._smooth_in(axis, x, follows_depth) for x in (axis.nodes, self.axes[number]))
            table, doubt = interpolate(table, doubt, nodes, targets, number)
        return table * scales[1], doubt * scales[1]

    def _log_field(self, fields: np.ndarray) -> np.ndarray:
        return np.log(np.where(fields > 0, fields, 1e-3 * fields[-1] + 1e-100)).reshape(-1, *[1] * (len(self.axes) - 3))

    def intensity(self) -> Estimate:
        """ln i."""
        values, doubt = self.estimate(self.loaded, follows_depth=True)
        loaded = wrightomega(values).real
        return np.log(loaded / self.load), doubt / (1 + loaded)

    def signed_p_c(self) -> Estimate:
        v = self.seen.circular
        size, sign = np.ptp(v, axis=-1), profiles.peak_to_peak_sign(v)
        toward = np.sign(90 - self.family.ranges[0].nodes).reshape(-1, *[1] * (size.ndim - 1))
        if np.unique((sign * toward)[size > 1e-10]).size < 2:
            return self.estimate(sign * size, follows_field=True)
        # Where v reverses, its profile changes smoothly and its peak-to-peak size does not.
        weights, shapes = principal_profiles(v, _MOST_PROFILES)
        parts = [self.estimate(weight, follows_field=True) for weight in np.moveaxis(weights, -1, 0)]
        values, doubts = (np.stack([part[n].ravel() for part in parts], axis=-1) for n in (0, 1))
        signed = np.empty(len(values))
        for start in range(0, len(values), _CHUNK):
            v = values[start : start + _CHUNK].astype(np.float32) @ shapes.astype(np.float32)
            signed[start : start + _CHUNK] = np.ptp(v, axis=-1) * np.where(
                v.argmax(axis=-1) >= v.argmin(axis=-1), 1, -1
            )
        doubt = np.linalg.norm(doubts * np.ptp(shapes, axis=-1), axis=-1)
        return signed.reshape(parts[0][0].shape), doubt.reshape(parts[0][0].shape)

    def estimates(self, quantities: Collection[str]) -> dict[str, Estimate]:
        seen = self.seen
        found = {"p": self.estimate(seen.at_peak_of_i(1)), "w": self.estimate(seen.at_peak_of_i(2))}
        found["i"] = self.intensity()
        found["m_l"] = np.hypot(found["p"][0], found["w"][0]), np.hypot(found["p"][1], found["w"][1])
        for name, table in seen.logarithms().items():
            if name in ("tb_omega", "R0_over_g_omega"):
                # These follow i, which is interpolated best on its own.
                found[name] = self.estimate(table - np.log(seen.peak))[0] + found["i"][0], found["i"][1]
            else:
                # Most of it goes as 1/B.
                scaled = table.clip(-4, 4) + self._log_field(self.family.ranges[2].nodes) * (not self.coherent)
                found[name] = (
                    self.estimate(scaled)[0] - self._log_field(self.axes[2]) * (not self.coherent),
                    found["i"][1],
                )
        found["R0_over_g_omega"][0][...] -= self._log_field(self.axes[2])
        if {"p_c", "signed_p_c"} & set(quantities):
            found["signed_p_c"] = signed, doubt = self.signed_p_c()
            found["p_c"] = abs(signed), doubt
        if "m_c_ipeak" in quantities:
            found["m_c_ipeak"] = self.estimate(seen.at_peak_of_i(3), follows_field=True)
        if "m_c_vpeak" in quantities:
            # It is as odd in cos θ as v is, which its size hides.
            toward = np.sign(90 - self.family.ranges[0].nodes).reshape(-1, *[1] * (seen.peak.ndim - 1))
            values, doubt = self.estimate(toward * seen.at_peak_of_v, follows_field=True)
            found["m_c_vpeak"] = abs(values), doubt
            v = seen.circular
            found["lobe"] = self.estimate((v.max(axis=-1) + v.min(axis=-1)) / (np.ptp(v, axis=-1) + 1e-14))
        if "fwhm" in quantities:
            found["fwhm"] = self.estimate(np.log(seen.width))
        return found


def lattice_of(family: Family, quantities: Collection[str]) -> Lattice:
    """With the fields that these measured quantities need."""
    with np.errstate(invalid="ignore", divide="ignore"):
        surface = _Surface(family)
        found = surface.estimates(quantities)
    if np.isnan(found["p"][0]).all():
        raise OutOfRange("No solved points surround the selection.")
    return Lattice(
        family,
        surface.axes,
        {name: pair[0] for name, pair in found.items()},
        {name: pair[1] for name, pair in found.items()},
    )


def lattices(families: Sequence[Family], quantities: Collection[str]) -> list[Lattice]:
    """Of those families that have solved points around the selection."""
    found, obstacle = [], OutOfRange()
    for family in families:
        try:
            found.append(lattice_of(family, quantities))
        except OutOfRange as error:
            obstacle = error
    if not found:
        raise obstacle
    return found
