"""Interpolating a sweep's observables onto a lattice, for each family of its other axes."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import wrightomega

from gridmaser.analysis.context import at, require_data, select, with_all_axes
from gridmaser.analysis.fitting.interpolation import interpolate
from gridmaser.analysis.fitting.lattice import FITTED, Family, Lattice
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.physics.polarization import to_field_frame
from gridmaser.store.schema import Status

# Odd, so that every second node spans the same range.
_NODES = {"theta": 151, "tau_f": 161, "B": 21}


def _observables(family: xr.Dataset) -> dict[str, np.ndarray]:
    face = family.maser.exit()
    centre, v = at(face, "varpi", 0, "A fit"), abs(face["stokes_v"])
    p, w = to_field_frame(centre["stokes_q"], centre["stokes_u"], Setting(family)["phi"])
    i = face["stokes_i"].max("varpi", skipna=False)
    # A band that ends before v peaks cannot give p_c.
    inside = face.maser.interior
    core = inside & inside.shift(varpi=1, fill_value=False) & inside.shift(varpi=-1, fill_value=False)
    at_ends, within = (v.where(bins, 0).max("varpi", skipna=False) for bins in (inside & ~core, core))
    spans_peak = at_ends <= 0.999 * within + 1e-14 * i
    p_c = face.maser.p_c.where(spans_peak) if face.sizes["varpi"] > 1 else i * np.nan
    found = {"p": p / centre["stokes_i"], "w": w / centre["stokes_i"], "p_c": p_c, "i": i}
    for name, circular in (("excess", False), ("circular_excess", True)):
        found[name] = np.log(family.maser._excess(circular) / i)
    table = xr.Dataset({name: values.reset_coords(drop=True) for name, values in found.items()})
    table = table.where(family["status"] == Status.DONE).transpose(*FITTED).compute()
    require_data(
        (table["p"] + table["w"] + table["i"]).values, (family["status"] == Status.DONE).transpose(*FITTED).values
    )
    return {name: table[name].values.astype(float) for name in found}


def _bounds(name: str, nodes: np.ndarray, wanted: Any) -> tuple[float, float]:
    """The range to scan. The logarithmic priors leave out 0."""
    usable = nodes[nodes > 0] if name != "theta" and nodes.size > 1 else nodes
    try:
        if isinstance(wanted, slice):
            low, high = (
                default if end is None else float(end)
                for end, default in ((wanted.start, -np.inf), (wanted.stop, np.inf))
            )
        else:
            low = high = float(wanted)
    except (TypeError, ValueError):
        raise BadInput(f"A fit takes one number for {name}, or a range such as {name}=1:5.") from None
    if not low <= high or not (low <= nodes[-1] and high >= (nodes if low == high else usable)[0]):
        raise OutOfRange(f"The selected {name} lies outside the solved range, {nodes[0]:g} to {nodes[-1]:g}.")
    return (low, high) if low == high else (max(low, usable[0]), min(high, nodes[-1]))


class OutOfRange(BadInput):
    """A family has no solution within the selection."""


def _lattice(family: xr.Dataset, wanted: Mapping[str, Any]) -> Lattice:
    done = family["status"] == Status.DONE
    # A value that the job skipped throughout is no gap in the grid.
    family = family.isel({name: done.any([other for other in FITTED if other != name]).values for name in FITTED})
    nodes, tables = {name: family[name].values.astype(float) for name in FITTED}, _observables(family)
    bounds = {name: _bounds(name, nodes[name], wanted.get(name, slice(None))) for name in FITTED}
    # ln i + load · i is nearly linear in τ_f, before saturation and after. Polarization follows ln(1 + load · i).
    load = 16 / 3 * int(family["rays"])
    tables["i"] = np.log(load * tables["i"]) + load * tables["i"]
    typical = np.maximum.accumulate(np.nanmedian(tables["i"], axis=(0, 2)))

    def progress(tau_f: np.ndarray) -> np.ndarray:
        return np.log1p(wrightomega(np.interp(tau_f, nodes["tau_f"], typical)).real) + np.log1p(tau_f)

    axes = {name: np.linspace(low, high, _NODES[name] if low < high else 1) for name, (low, high) in bounds.items()}
    if axes["B"].size > 1:
        axes["B"] = np.geomspace(*bounds["B"], _NODES["B"])
    if axes["tau_f"].size > 1:
        dense = np.geomspace(*bounds["tau_f"], 20_001)
        measure = progress(dense) + 0.3 * np.log(dense)
        axes["tau_f"] = np.interp(np.linspace(measure[0], measure[-1], _NODES["tau_f"]), measure, dense)
    fields, doubts = {}, {}
    for name, table in tables.items():
        # p_c is nearly proportional to B.
        scales = (nodes["B"], axes["B"]) if name == "p_c" and nodes["B"][0] > 0 else (1.0, 1.0)
        table, doubt = table / scales[0], np.zeros_like(table)
        for number, axis in enumerate(FITTED):
            places = [progress(x) if axis == "tau_f" and name != "i" else x for x in (nodes[axis], axes[axis])]
            table, doubt = interpolate(table, doubt, places[0], places[1], number)
        fields[name], doubts[name] = table * scales[1], doubt * scales[1]
    if np.isnan(fields["p"]).all():
        raise OutOfRange("No solved points surround the selection.")
    loaded = wrightomega(fields["i"]).real
    fields["i"], doubts["i"] = np.log(loaded / load), doubts["i"] / (1 + loaded)
    fields["excess"] += fields["i"]
    fields["circular_excess"] += fields["i"]
    fields["m_l"], doubts["m_l"] = np.hypot(fields["p"], fields["w"]), np.hypot(doubts["p"], doubts["w"])
    # The model mirrors itself at these angles, so nothing new lies beyond them.
    ends = {
        name: tuple(low < high and (name != "theta" or end not in (0, 90, 180)) for end in (low, high))
        for name, (low, high) in bounds.items()
    }
    return Lattice(axes, fields, doubts, {name: (bool(low), bool(high)) for name, (low, high) in ends.items()})


def _conventions(family: xr.Dataset) -> dict[str, Any]:
    keys = Setting(family)
    return {name: keys[name].values.ravel()[0] or "none" for name in ("transfer", "counter_doppler", "faraday")}


def families(sweep: xr.Dataset, selection: Mapping[str, Any]) -> list[Family]:
    """A lattice for each solved combination of the axes that are not fitted (n_e, rays, …)."""
    names = {name.lower(): name for name in FITTED}
    wanted = {names[key.lower()]: value for key, value in selection.items() if key.lower() in names}
    sweep, _ = select(
        with_all_axes(sweep), {key: value for key, value in selection.items() if key.lower() not in names}
    )
    sweep = sweep.assign(status=sweep["status"].compute())
    others = [str(dim) for dim in sweep["status"].dims if dim not in FITTED]
    found, obstacle = [], BadInput("No point of this selection is solved.")
    for values in itertools.product(*(sweep[dim].values.tolist() for dim in others)):
        family = sweep.sel(place := dict(zip(others, values, strict=True)))
        try:
            if (family["status"] == Status.DONE).any():
                found.append((place | _conventions(family), _lattice(family, wanted)))
        except OutOfRange as error:
            obstacle = error
    if not found:
        raise obstacle
    return found
