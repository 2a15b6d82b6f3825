"""Fitting each feature, and the table of solutions with its warnings."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridmaser.analysis.fitting.lattice import FITTED, Family, Lattice
from gridmaser.analysis.fitting.modes import Mode, acceptable_chi2, describe, separate_modes
from gridmaser.analysis.fitting.observations import Feature
from gridmaser.analysis.fitting.scan import Measured, scan
from gridmaser.errors import BadInput
from gridmaser.files import written_whole
from gridmaser.physics.polarization import FIELD_FROM_PHI

_INTERVAL = (0.158655, 0.841345)
# A flat posterior's 68% interval covers 68% of the prior.
_UNCONSTRAINED_SHARE = 0.5
_ANGLE_COLUMNS = ("field_angle", "field_angle_err", "field_angle_reversed")


def constraints(feature: Feature) -> Measured:
    """The EVPA constrains nothing but the field's position angle, which is free."""
    return {name: pair for name, pair in feature.measured.items() if name != "evpa"}


def _is_coarse(lattice: Lattice, nodes: Any, measured: Measured) -> Any:
    """Whether the interpolation error rivals a measurement's own."""
    coarse = np.zeros(np.shape(nodes), bool)
    for name, (_, error) in measured.items():
        scale = np.exp(lattice.fields["i"].ravel()[nodes]) if name == "i" else 1
        coarse |= (lattice.doubts[name].ravel()[nodes] + lattice.bending[name][nodes]) * scale > error
    return coarse


def _notes(mode: Mode, measured: Measured) -> Iterator[str]:
    found, lattice = mode.scan, mode.scan.lattice
    good = mode.members[found.misfit[mode.members] <= found.misfit[mode.members].min() + 1.5]
    places = np.array(np.unravel_index(found.nodes[good], lattice.shape))
    origin = np.array(np.unravel_index(mode.node, lattice.shape))
    for axis, name in enumerate(FITTED):
        if lattice.shape[axis] == 1:
            continue
        sides = [side for side, is_open in zip((-1, 1), lattice.open_ends[name], strict=True) if is_open]
        reached = [side for side in sides if not lattice.has_neighbour(places, axis, side).all()]
        values = mode.value(axis, np.array([0, *np.quantile(mode.draws[axis], _INTERVAL), lattice.shape[axis]]))
        first, low, high, last = np.cos(np.radians(values)) if name == "theta" else np.log(values)
        if len(reached) == 2 or (high - low) / (last - first) > _UNCONSTRAINED_SHARE:
            yield f"{name} unconstrained"
        elif reached:
            yield f"{name} unconstrained {'above' if reached == [1] else 'below'} (fits as well at the grid's edge)"
        if abs(mode.best[axis] - origin[axis]) < 0.5 and not all(
            lattice.has_neighbour(origin, axis, side) for side in sides
        ):
            yield f"best fit on the grid's edge in {name}"
    if len(measured) < sum(size > 1 for size in lattice.shape):
        yield "underdetermined (fewer measurements than parameters, so the intervals depend on the priors)"
    if lattice.fields["excess"].ravel()[mode.node] >= 0:
        yield "outside the model's validity"
    elif "p_c" in measured and lattice.fields["circular_excess"].ravel()[mode.node] >= 0:
        yield "outside the model's validity for circular polarization"
    weights = found.weight[mode.members]
    if (
        _is_coarse(lattice, mode.node, measured)
        or weights[_is_coarse(lattice, found.nodes[mode.members], measured)].sum() > weights.sum() / 3
    ):
        yield "grid too coarse to interpolate"


def _field_angle(mode: Mode, evpa: float, error: float) -> dict[str, float]:
    """The observed EVPA less the model's, which is measured from the field; and the same for 180° − θ."""
    places = np.column_stack([mode.best, mode.draws])
    p, w = mode.field("p", places), mode.field("w", places)
    if np.hypot(p[0], w[0]) < 1e-14:
        return {}
    model = np.degrees(np.arctan2(w, p)) / 2 - FIELD_FROM_PHI
    spread = np.quantile(abs((model[1:] - model[0] + 90) % 180 - 90), _INTERVAL[1] - _INTERVAL[0])
    return dict(
        zip(_ANGLE_COLUMNS, ((evpa - model[0]) % 180, np.hypot(error, spread), (evpa + model[0]) % 180), strict=True)
    )


def _row(mode: Mode, feature: Feature) -> dict[str, Any]:
    row: dict[str, Any] = {"chi2": mode.chi2, "notes": "; ".join(_notes(mode, constraints(feature)))}
    for axis, name in enumerate(FITTED):
        low, high = np.quantile(mode.draws[axis], _INTERVAL)
        row |= dict(
            zip((name, f"{name}_low", f"{name}_high"), mode.value(axis, [mode.best[axis], low, high]), strict=True)
        )
    return row | (_field_angle(mode, *feature.measured["evpa"]) if "evpa" in feature.measured else {})


def find_modes(lattice: Lattice, feature: Feature) -> list[Mode]:
    """Every separate solution that is an acceptable fit."""
    measured = constraints(feature)
    if "p_c" in measured and (np.isnan(lattice.fields["p_c"]) & np.isfinite(lattice.fields["p"])).any():
        raise BadInput(
            "The store's band ends before Stokes v peaks, so it cannot give p_c; run a wider band or leave p_c out."
        )
    found, limit = scan(lattice, measured), acceptable_chi2(len(measured))
    groups = separate_modes(found, limit, by_side=bool(feature.measured.keys() & {"m_l", "evpa"}))
    modes = (describe(found, members, measured) for members in groups if found.misfit[members].min() <= limit + 3)
    return [mode for mode in modes if mode.chi2 <= limit]


def _no_fit_note(families: Sequence[Family], measured: Measured) -> str:
    if not measured:
        return "nothing fits (no m_l, p_c or i is given)"
    for _, lattice in families:
        # Would it fit if the interpolation were off by as much as it may be?
        near = np.ones(lattice.shape, bool)
        for name, (value, error) in measured.items():
            model = np.exp(lattice.fields[name]) if name == "i" else lattice.fields[name]
            near &= abs(model - value) <= 3 * (error + lattice.doubts[name] * (model if name == "i" else 1))
        if _is_coarse(lattice, np.flatnonzero(near), measured).any():
            return "nothing fits; grid too coarse to interpolate"
    return "nothing fits"


def _rows(families: Sequence[Family], feature: Feature) -> list[dict[str, Any]]:
    identity, measured = {"name": feature.name, "line": feature.line}, constraints(feature)
    found = [(place, mode) for place, lattice in families if measured for mode in find_modes(lattice, feature)]
    if not found:
        return [identity | {"solution": 0, "notes": _no_fit_note(families, measured)}]
    total = sum(mode.weight for _, mode in found)
    found.sort(key=lambda pair: -pair[1].weight)
    return [
        identity | place | _row(mode, feature) | {"solution": number, "probability": mode.weight / total}
        for number, (place, mode) in enumerate(found, 1)
    ]


def fit_features(families: Sequence[Family], features: Sequence[Feature]) -> pd.DataFrame:
    """A row for each solution, the most probable first; a feature that nothing fits gets one empty row."""
    intervals = [f"{name}{end}" for name in FITTED for end in ("", "_low", "_high")]
    columns = ["name", "solution", *intervals, "chi2", "probability", *_ANGLE_COLUMNS, *families[0][0], "line", "notes"]
    return pd.DataFrame([row for feature in features for row in _rows(families, feature)], columns=columns)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if re.match(r"[=@]|[+-](?![\d.]+$)", name) else name


def write_results(table: pd.DataFrame, path: Path) -> None:
    with written_whole(path) as scratch:
        table.assign(name=table["name"].map(_as_text)).to_csv(scratch, index=False, float_format="%.6g")
