"""Random clouds of any line, and all that gridmaser can say of a sweep.

Quantities, columns and plots are found by looking, so one that is added later is covered too.
"""

import inspect
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import QuadMesh

import gridmaser
from gridmaser import BadInput
from gridmaser.analysis.accessor import MaserAccessor
from gridmaser.analysis.plots.kinds import KINDS
from gridmaser.analysis.tables import write_csv
from gridmaser.job.presets import PRESETS

# A method that needs an argument and has none here fails every test that walks the accessor.
ARGUMENTS = {"evpa_unwrapped": {"dim": "theta"}, "tau_f_at": {"intensity": 0.03}, "tau_f_at_err": {"intensity": 0.03}}
# These say how a solution was found, and not what it is.
RECORDS = ("residual", "iterations", "series_convergence", "job_digest", "job_check")
MOLECULES = ("sio", "oh", "h2o-22", "ch3oh")
RESPONSES = ("populations", "density-matrix")


def draw_line(seed, most_j=12):
    """The keys of a random line. The seeds take the molecules, and then the responses, in turn."""
    rng = np.random.default_rng(seed)
    names = [name for name in PRESETS if name.startswith(MOLECULES[seed % len(MOLECULES)])]
    name = str(rng.choice([name for name in names if PRESETS[name].keys.get("upper", 1) <= most_j]))
    response = RESPONSES[(seed + seed // len(MOLECULES)) % 2]
    keys = {"name": name, "response": response, "B": float(rng.choice(PRESETS[name].fields[:-2]))}
    # With equal pumps, methanol has next to no circular polarization.
    return keys | {"preferred": 8, "preferred_pump": 10} if name.startswith("ch3oh") else keys


def draw_sweep(seed):
    """The keys of a small sweep of a random line, from unsaturated to saturated."""
    angles = np.array([20, 45, 65, 85]) + np.random.default_rng(seed).integers(-4, 5)
    numerics = {"seed_intensity": 1e-4, "tolerance": 1e-4, "tau_points": 2}
    return draw_line(seed) | {"theta": angles.tolist(), "tau_f": [1.5, 6]} | numerics


def _refusable(function, *arguments, **options):
    try:
        return function(*arguments, **options)
    except BadInput:
        return None


def quantities(sweep, arguments=ARGUMENTS):
    """Each array that the accessor gives, by name. What it refuses is left out."""
    found = {name: sweep[name] for name in sweep.data_vars}
    for name, member in inspect.getmembers(MaserAccessor):
        if name.startswith("_"):
            continue
        result = _refusable(getattr, sweep.maser, name)
        if not isinstance(member, property):
            result = _refusable(result, **arguments.get(name, {}))
        if isinstance(result, xr.Dataset):
            found |= {f"{name}.{part}": result[part] for part in result.data_vars}
        elif result is not None:
            found[name] = result
    return {name: values for name, values in found.items() if not name.endswith(RECORDS)}


def columns(sweep, folder):
    """Each numeric column that `export` writes."""
    write_csv(sweep, {}, folder / "exported.csv")
    table = pd.read_csv(folder / "exported.csv").drop(columns=list(RECORDS), errors="ignore")
    return {f"column {name}": values.to_numpy() for name, values in table.select_dtypes(["number", "bool"]).items()}


def drawn(figure):
    """The numbers in a figure, by what each panel's axis or colour bar calls them."""
    found = {}
    bars = {id(axes._colorbar.norm): axes.get_ylabel() for axes in figure.axes if hasattr(axes, "_colorbar")}
    for axes in figure.axes:
        if hasattr(axes, "_colorbar"):
            continue
        for line in axes.lines:
            found.setdefault(axes.get_ylabel().split("\n")[0], []).append(line.get_ydata())
        for mesh in axes.collections:
            if isinstance(mesh, QuadMesh):
                found.setdefault(bars[id(mesh.norm)].split("\n")[0], []).append(mesh.get_array().filled(np.nan).ravel())
                found.setdefault("the maps' heights", []).append(mesh.get_coordinates()[:, 0, 1])
    return {label: np.concatenate(parts) for label, parts in found.items()}


def plots(sweep, **selection):
    """The numbers in each kind of figure."""
    figures = {kind: _refusable(gridmaser.plot, sweep, kind, **selection) for kind in KINDS}
    found = {kind: drawn(figure) for kind, figure in figures.items() if figure}
    return {f"plot {kind}: {label}": values for kind, own in found.items() for label, values in own.items()}


def everything(sweep, folder):
    with warnings.catch_warnings(action="ignore"):
        return quantities(sweep) | columns(sweep, folder) | plots(sweep)


def is_angle(name):
    """Whether it is a position angle, which repeats after 180°."""
    return ("evpa" in name.lower() and not name.endswith("_err")) or name in (
        "fit field_angle",
        "fit field_angle_reversed",
    )


def differing(found, wanted, share):
    """The names of all that differs by more than a share of its largest value, or is there in only one of the two."""
    names = sorted(found.keys() ^ wanted.keys())
    for name in sorted(found.keys() & wanted.keys()):
        one, other = (np.asarray(values[name]) * 1.0 for values in (found, wanted))
        if one.shape != other.shape or (np.isnan(one) != np.isnan(other)).any():
            names.append(name)
            continue
        miss, scale = abs(one - other), np.nanmax(abs(other), initial=0)
        if is_angle(name):
            miss, scale = abs((one - other + 90) % 180 - 90), 90
        if (miss > share * scale + 1e-12 * ("stokes" not in name)).any():
            names.append(name)
    return names


def fitted(table):
    """The numeric columns of a fit's solutions, in the order of their angles."""
    table = table.sort_values("theta").drop(columns=["solution", "line"]).select_dtypes(["number", "bool"])
    return {f"fit {name}": values.to_numpy() for name, values in table.items()}
