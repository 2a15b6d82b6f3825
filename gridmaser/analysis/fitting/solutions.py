"""The solutions of one feature, each as a row with its warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridmaser.analysis.fitting import reporting
from gridmaser.analysis.fitting.lattice import LOGARITHMIC, Lattice
from gridmaser.analysis.fitting.modes import Mode, acceptable_chi2, describe, separate_modes
from gridmaser.analysis.fitting.scan import Measured, nearby, scan
from gridmaser.analysis.observed.features import Feature, Measurement
from gridmaser.physics.polarization import FIELD_FROM_PHI

_SIGNED = ("signed_p_c", "m_c_ipeak")
_SIZES = ("p_c", "m_c_vpeak")
# The difference between the lobes of v, over their sum, from which an observer can tell which is the peak.
_UNEQUAL_LOBES = 0.1


@dataclass(frozen=True)
class Solution:
    """A mode; if `reversed`, it stands for the field at 180° − θ."""

    mode: Mode
    reversed: bool


def constraints(feature: Feature, reverse: bool = False) -> Measured:
    """What a lattice is scanned for. The EVPA constrains nothing but the field's position angle, which is free."""
    found = {}
    for name, seen in feature.measured.items():
        flip = (name in _SIGNED and reverse) or (name in _SIZES and seen.value < 0)
        if name != "evpa":
            found[name] = seen.negated() if flip else seen
    return found


def _lobe_agreement(solution: Solution, feature: Feature) -> float:
    """Above 0 if the stronger lobe of v has the sign of the measured m_c_vpeak; 0 if that cannot be told."""
    seen, mode = feature.measured.get("m_c_vpeak"), solution.mode
    if seen is None or seen.side or abs(seen.value) < 2 * seen.error:
        return 0.0
    lobe = float(mode.field("lobe", mode.best[:, None])[0]) * (-1 if solution.reversed else 1)
    return lobe * np.sign(seen.value) if abs(lobe) > _UNEQUAL_LOBES else 0.0


def _modes(lattice: Lattice, measured: Measured, by_side: bool) -> list[Mode]:
    found, limit = scan(lattice, measured), acceptable_chi2(len(measured))
    groups = separate_modes(found, limit, by_side)
    modes = (describe(found, members, measured) for members in groups if found.misfit[members].min() <= limit + 3)
    return [mode for mode in modes if mode.chi2 <= limit]


def find_solutions(lattice: Lattice, feature: Feature) -> list[Solution]:
    """Every separate solution that is an acceptable fit. A sign may put one beyond the sweep's own angles."""
    if not constraints(feature):
        return []
    by_side, angles = bool(feature.measured.keys() & {"m_l", "evpa"}), lattice.family.ranges[0]
    found = [Solution(mode, False) for mode in _modes(lattice, constraints(feature), by_side)]
    if lattice.family.can_reverse:
        if feature.measured.keys() & set(_SIGNED):
            others = [Solution(mode, True) for mode in _modes(lattice, constraints(feature, reverse=True), by_side)]
        else:
            others = [Solution(one.mode, True) for one in found if _lobe_agreement(one, feature) < 0]
        for other in others:
            if not angles.low < 180 - other.mode.value(0, other.mode.best[0]) < angles.high:
                found.append(other)
    return [solution for solution in found if _lobe_agreement(solution, feature) >= 0]


def _is_coarse(lattice: Lattice, nodes: Any, measured: Measured) -> Any:
    """Whether the interpolation error rivals a measurement's own."""
    coarse = np.zeros(np.shape(nodes), bool)
    for name, seen in measured.items():
        scale = np.exp(lattice.fields[name].ravel()[nodes]) if name in LOGARITHMIC else 1
        coarse |= lattice.uncertainty(name)[nodes] * scale > max(seen.error, abs(seen.side * seen.value) / 3)
    return coarse


def _axis_notes(mode: Mode) -> Iterator[str]:
    found, lattice = mode.scan, mode.scan.lattice
    good = mode.members[found.misfit[mode.members] <= found.misfit[mode.members].min() + 1.5]
    places = np.array(np.unravel_index(found.nodes[good], lattice.shape))
    origin = np.array(np.unravel_index(mode.node, lattice.shape))
    for number, axis in enumerate(lattice.family.ranges):
        if axis.is_free:
            sides = [side for side, is_open in zip((-1, 1), axis.open_ends, strict=True) if is_open]
            reached = [side for side in sides if not lattice.has_neighbour(places, number, side).all()]
            on_edge = abs(mode.best[number] - origin[number]) < 0.5
            on_edge &= not all(lattice.has_neighbour(origin, number, side) for side in sides)
            yield from reporting.axis_notes(axis, mode.value(number, mode.draws[number]), reached, on_edge)


def _notes(solution: Solution, feature: Feature) -> Iterator[str]:
    mode, measured = solution.mode, constraints(feature)
    found, lattice = mode.scan, mode.scan.lattice
    yield from lattice.family.notes
    for note in _axis_notes(mode):
        yield reporting.mirrored_note(note) if solution.reversed else note
    if sum(not seen.side for seen in measured.values()) < sum(size > 1 for size in lattice.shape):
        yield "underdetermined (fewer measurements than parameters, so the intervals depend on the priors)"
    linear, circular = (lattice.fields[name].ravel()[mode.node] for name in ("excess", "circular_excess"))
    yield from reporting.validity_notes(linear, circular, bool(measured.keys() & {*_SIGNED, *_SIZES}))
    weights = found.weight[mode.members]
    coarse_share = weights[_is_coarse(lattice, found.nodes[mode.members], measured)].sum() / weights.sum()
    if _is_coarse(lattice, mode.node, measured) or coarse_share > 1 / 3:
        yield reporting.TOO_COARSE
    if "p_c" in measured and feature.measured["p_c"].value < 0:
        yield "the sign of p_c is ignored (a column signed_p_c would use it)"
    if "m_c_vpeak" in measured and feature.measured["m_c_vpeak"].value < 0 and not _lobe_agreement(solution, feature):
        yield "the sign of m_c_vpeak is ignored (the two lobes of v are alike)"


def _field_angle(solution: Solution, evpa: Measurement) -> dict[str, float]:
    """The observed EVPA less the model's angle from the field; and the same for 180° − θ."""
    mode = solution.mode
    places = np.column_stack([mode.best, mode.draws])
    p, w = mode.field("p", places), mode.field("w", places) * (-1 if solution.reversed else 1)
    if np.hypot(p[0], w[0]) < 1e-14:
        return {}
    model = np.degrees(np.arctan2(w, p)) / 2 - FIELD_FROM_PHI
    return {
        "field_angle": (evpa.value - model[0]) % 180,
        "field_angle_err": float(np.hypot(evpa.error, reporting.angle_spread(model[1:], model[0]))),
        "field_angle_reversed": (evpa.value + model[0]) % 180,
    }


def solution_row(solution: Solution, feature: Feature) -> dict[str, Any]:
    mode, family = solution.mode, solution.mode.scan.lattice.family
    row = family.assumptions | family.place_columns | {"chi2": mode.chi2, "notes": "; ".join(_notes(solution, feature))}
    for number, name in enumerate(family.dims):
        best, draws = mode.value(number, mode.best[number]), mode.value(number, mode.draws[number])
        row |= reporting.interval(
            name, *((180 - best, 180 - draws) if solution.reversed and not number else (best, draws))
        )
    row |= {name: float(np.exp(mode.field(name, mode.best[:, None])[0])) for name in reporting.DERIVED}
    return row | (_field_angle(solution, feature.measured["evpa"]) if "evpa" in feature.measured else {})


def _beyond_reach(lattices: Sequence[Lattice], name: str, seen: Measurement) -> str | None:
    least, most = (
        min(np.nanmin(one.fields[name]) for one in lattices),
        max(np.nanmax(one.fields[name]) for one in lattices),
    )
    if name in LOGARITHMIC:
        least, most = np.exp([least, most])
    if name in _SIGNED and any(one.family.can_reverse for one in lattices):
        least, most = min(least, -most), max(most, -least)
    if seen.interval(3)[0] > most:
        return f"{name} = {seen.value:.4g} is above the {most:.3g} that the sweep reaches"
    if seen.interval(3)[1] < least:
        return f"{name} = {seen.value:.4g} is below the {least:.3g} that the sweep reaches"
    return None


def _may_fit_between_nodes(lattice: Lattice, measured: Measured) -> bool:
    """Would it fit if the interpolation were off by as much as it may be?"""
    near = lattice.solved.copy()
    for name, seen in measured.items():
        model = np.exp(lattice.fields[name]) if name in LOGARITHMIC else lattice.fields[name]
        allowed = 3 * (seen.error + lattice.doubts[name] * (model if name in LOGARITHMIC else 1))
        near &= (abs(model - seen.value) <= allowed) | (seen.side * (model - seen.value) < 0)
    return bool(_is_coarse(lattice, np.flatnonzero(near), measured).any())


def no_fit_note(lattices: Sequence[Lattice], feature: Feature) -> str:
    if not feature.measured:
        return "nothing fits (the row has no measurement)"
    if not (measured := constraints(feature)):
        return "nothing fits (nothing but an EVPA is given)"
    causes = [cause for name, seen in measured.items() if (cause := _beyond_reach(lattices, name, seen))]
    for name, seen in measured.items() if not causes and len(measured) > 1 else ():
        # What the sweep offers for this one, where it matches all the others.
        rest = {other: value for other, value in measured.items() if other != name}
        offered = np.concatenate([one.fields[name].ravel()[nearby(one, rest, 3)] for one in lattices])
        if (offered := offered[np.isfinite(offered)]).size:
            low, high = (
                np.exp([offered.min(), offered.max()]) if name in LOGARITHMIC else (offered.min(), offered.max())
            )
            causes.append(f"{name} = {seen.value:.4g} where the other measurements allow {low:.3g} to {high:.3g}")
    note = f"nothing fits ({', or '.join(causes) or 'no point matches even all but one of the measurements'})"
    return note + f"; {reporting.TOO_COARSE}" * any(_may_fit_between_nodes(one, measured) for one in lattices)
