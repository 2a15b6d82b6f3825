"""Laying a kind of figure out: a stack of quantities for each panel, and one key beside them all."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import cm, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gridmaser.analysis import profiles
from gridmaser.analysis.context import require_dimension
from gridmaser.analysis.origins import job_of
from gridmaser.analysis.plots import marks
from gridmaser.analysis.plots.panels import Place, choose_panels, solved_values
from gridmaser.analysis.plots.quantities import AT_THE_PEAK, LINEAR, Axis, Drawable, caption
from gridmaser.analysis.plots.saving import Picture
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.physics.polarization import FIELD_FROM_PHI, gkk_polarization

_MOST_LEGEND_ENTRIES = 13
_GKK_STYLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}


@dataclass(frozen=True)
class FigureKind:
    """Maps of each quantity over `x` and `y`, or, with no `y`, curves against `x` for each value of `hue`."""

    summary: str
    quantities: tuple[Drawable, ...]
    x: Axis
    y: Axis | None = None
    hue: str = "tau_f"
    with_gkk: bool = False
    off_centre: bool = False
    marks_validity: bool = True
    zero_contour: bool = False
    by_splitting: bool = False


def _without_dark_wings(data: xr.Dataset) -> xr.Dataset:
    """Without the dark wings of a very wide band."""
    edge = float(Setting(data).each(lambda chain: chain.outermost + 4 * chain.doppler_width).max())
    inner = data.sel(varpi=slice(-edge, edge))
    if inner.sizes["varpi"] > 1:
        return inner
    return data


def _load(kind: FigureKind, data: xr.Dataset, across: str) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """x, y, and each quantity as (`across`, x), read in one pass."""
    if kind.x.dim == "varpi":
        data = _without_dark_wings(data)
    taken = {
        str(number): quantity.take(data).reset_coords(drop=True) for number, quantity in enumerate(kind.quantities)
    }
    loaded = xr.Dataset(taken).compute().transpose(across, kind.x.dim)
    if kind.y:
        y = kind.y.take(data).transpose(across, ...)
    else:
        y = data[across]
    return kind.x.take(data).values, y.values, [values.values for values in loaded.values()]


def _hue(kind: FigureKind, data: xr.Dataset, asked: Collection[str]) -> str:
    """The kind's own, unless it has one value and a chain's axis has several."""
    several = [str(dim) for dim in data["status"].dims[:-2] if data.sizes[dim] > 1]
    if kind.hue not in data.dims:
        raise BadInput(f"This figure needs the coordinate {kind.hue}; select it without drop=True.")
    if data.sizes[kind.hue] > 1 or not several:
        return kind.hue
    return min(several, key=lambda dim: dim not in asked)


def _matching(other: xr.Dataset, data: xr.Dataset, kind: FigureKind, hue: str) -> xr.Dataset:
    """The second sweep at the same place as a panel of the first."""
    for dim in [str(dim) for dim in other["stokes_i"].dims if dim not in (hue, kind.x.dim)]:
        if dim in data.dims:
            continue
        if dim in data.coords and data[dim].item() in other[dim].values:
            other = other.sel({dim: data[dim].item()})
        elif other.sizes[dim] == 1 and dim not in ("B", "n_e", "rays", "theta", "tau_f", "varpi", "tau"):
            other = other.isel({dim: 0})
        else:
            raise BadInput(f"The second store has no matching {dim}; select a {dim} that both have.")
    shared = np.intersect1d(other[hue].values, data[hue].values)
    if not shared.size:
        raise BadInput(f"The two stores have no {hue} in common.")
    return other.sel({hue: shared})


def _source_names(data: xr.Dataset, other: xr.Dataset) -> list[str]:
    """By the first key of the model in which the two differ."""
    models = [job_of(data).fixed, job_of(other).fixed]
    key = next((key for key in models[0] if models[0][key] != models[1].get(key)), None)
    if key:
        return [f"{key} = {model.get(key)}" for model in models]
    return ["first store", "second store"]


def _add_key(figure: Figure, hue: str, values: np.ndarray, extra: list[Line2D]) -> None:
    shades = marks.palette(values.size)
    labels = [caption(hue, value) for value in values]
    if values.size <= _MOST_LEGEND_ENTRIES:
        extra = [Line2D([], [], color=shade, label=label) for shade, label in zip(shades, labels, strict=True)] + extra
    else:
        steps = cm.ScalarMappable(colors.Normalize(-0.5, values.size - 0.5), colors.ListedColormap(shades))
        ticks = np.linspace(0, values.size - 1, 8).round().astype(int)
        figure.colorbar(steps, ax=figure.axes, aspect=30).set_ticks(ticks.tolist(), labels=[labels[n] for n in ticks])
    if extra:
        figure.legend(handles=extra, loc="outside right center", frameon=False, fontsize="small")


def _stacks(kind: FigureKind, panels: list[Place]) -> tuple[Figure, list[list[Axes]]]:
    """A column of axes for each panel, wrapped into rows."""
    height = len(kind.quantities)
    count = len(panels)
    inner = len({place[dim] for place in panels for dim in list(place)[-1:]})
    if 1 < inner <= 3 and count % inner == 0 and count > 4:
        columns = inner
    elif count <= 4:
        columns = count
    else:
        columns = 3
    rows = height * math.ceil(count / columns)
    if rows == 1:
        tall = 3.4
    elif kind.y:
        tall = 2.7
    else:
        tall = 2.3
    # Room for each map's colour bar, or for the curves' key.
    beside = 1.6
    if kind.y:
        beside = 0.6 * columns
    figure = Picture(figsize=(max(4.0 * columns, 5.2) + beside, tall * rows + 0.8), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    stacks = []
    for number in range(count):
        top = number // columns * height
        column = number % columns
        first = figure.add_subplot(grid[top, column])
        stacks.append([first, *(figure.add_subplot(grid[top + row, column], sharex=first) for row in range(1, height))])
    return figure, stacks


def _title(kind: FigureKind, data: xr.Dataset, place: Place) -> str:
    captions = {dim: caption(dim, value) for dim, value in place.items()}
    if kind.by_splitting and "B" in place:
        keys = Setting(data)
        captions["B"] = caption("splitting", float((keys["zeeman_shift"] / keys["doppler_width"]).max()))
    return ", ".join(captions.values())


def _field_angles(data: xr.Dataset) -> np.ndarray:
    """The projected field's position angles, in (−90°, 90°]."""
    return np.unique(90 - (90 - Setting(data)["phi"].values - FIELD_FROM_PHI) % 180)


def _label(quantity: Drawable, data: xr.Dataset) -> str:
    if quantity.scale != "angle":
        return quantity.label
    angles = ", ".join(f"{angle:g}°" for angle in _field_angles(data))
    if Setting(data)["field_angle_change"].any():
        return f"{quantity.label}\nfield at {angles} in mid-cloud"
    return f"{quantity.label}\nfield at {angles}"


def _is_outside(kind: FigureKind, quantity: Drawable, data: xr.Dataset, across: str, table: np.ndarray) -> np.ndarray:
    """Which values of a drawn table lie where the model does not hold."""
    if quantity.circular:
        holds = data.maser.valid_circular
    else:
        holds = data.maser.valid
    holds = holds.reset_coords(drop=True).expand_dims([dim for dim in (across, kind.x.dim) if dim not in holds.dims])
    return np.asarray(~holds.transpose(across, kind.x.dim).values & np.isfinite(table))


def _draw_maps(kind: FigureKind, stack: list[Axes], data: xr.Dataset) -> None:
    assert kind.y is not None
    x, y, tables = _load(kind, data, kind.y.dim)
    for axes, quantity, table in zip(stack, kind.quantities, tables, strict=True):
        cells = marks.draw_map(axes, x, y, table, quantity.scale, kind.y.may_be_log and marks.spans_decades(y))
        axes.figure.colorbar(cells, ax=axes, label=_label(quantity, data))
        if kind.zero_contour and np.nanmin(table) < 0 < np.nanmax(table) and min(table.shape) > 1:
            axes.contour(x, y, table, levels=[0], colors="black", linewidths=1)
        if kind.marks_validity:
            marks.draw_crosses(axes, x, y.reshape(len(y), -1), _is_outside(kind, quantity, data, kind.y.dim, table))
        axes.set_ylabel(kind.y.label)


def _unwrapped(kind: FigureKind, data: xr.Dataset, angles: np.ndarray) -> np.ndarray:
    """Curves in which passing ±90° is no jump. Each is in the usual range at θ = 90°, or else at its end."""
    anchor = angles.shape[1] - 1
    if kind.x.dim == "theta":
        anchor = int(abs(data["theta"].values - 90).argmin())
    before = profiles.unwrapped(angles[:, anchor::-1])[:, ::-1]
    after = profiles.unwrapped(angles[:, anchor:])
    return np.hstack([before, after[:, 1:]])


def _draw_curves(
    kind: FigureKind, stack: list[Axes], data: xr.Dataset, hue: str, shades: dict[float | str, np.ndarray], style: str
) -> None:
    x, values, tables = _load(kind, data, hue)
    for axes, quantity, table in zip(stack, kind.quantities, tables, strict=True):
        if quantity.scale == "angle":
            table = _unwrapped(kind, data, table)
        marks.draw_curves(axes, x, table, [shades[value] for value in values], quantity.scale, style)
        axes.set_ylabel(_label(quantity, data))
        if quantity.scale == "angle":
            marks.draw_field_lines(axes, x, _field_angles(data))
        if kind.marks_validity:
            marks.draw_crosses(axes, x, table, _is_outside(kind, quantity, data, hue, table))
        if kind.x.may_be_log and marks.spans_decades(x):
            axes.set_xscale("log")
        if kind.with_gkk and quantity is LINEAR and style == "-":
            theta = np.linspace(x.min(), x.max(), 361)
            axes.plot(theta, abs(gkk_polarization(theta)), **_GKK_STYLE)


def _following_the_peak(kind: FigureKind, sweeps: list[xr.Dataset], asked: Collection[str]) -> FigureKind:
    """A kind that shows line centre shows the peak of i instead, if a line may peak elsewhere."""
    if kind.x.dim == "varpi" or kind.off_centre or "varpi" in asked:
        return kind
    if not any(Setting(sweep)["is_off_centre"].any() for sweep in sweeps):
        return kind
    return replace(kind, quantities=tuple(AT_THE_PEAK.get(quantity, quantity) for quantity in kind.quantities))


def build(
    kind: FigureKind, data: xr.Dataset, asked: Collection[str], other: xr.Dataset | None = None, hue: str | None = None
) -> Figure:
    """Draw a selection in which the user narrowed the axes `asked`."""
    if other is not None and kind.y:
        raise BadInput("Two stores can be overlaid only as curves, not as maps.")
    for axis in filter(None, (kind.x, kind.y)):
        require_dimension(data, axis.dim, "This figure")
    data = data.assign(status=data["status"].compute())
    if kind.off_centre and "varpi" not in asked:
        width = float(np.min(Setting(data)["doppler_width"]))
        data = data.sel(varpi=[0.7 * width], method="nearest")
    kind = _following_the_peak(kind, [sweep for sweep in (data, other) if sweep is not None], asked)
    if kind.y:
        across = kind.y.dim
    else:
        across = hue or _hue(kind, data, asked)
    drawn_dims = [kind.x.dim, across]
    if any(quantity.of_spectrum for quantity in kind.quantities):
        drawn_dims.append("varpi")
    data, panels = choose_panels(data, drawn_dims, asked)
    if LINEAR not in kind.quantities or not Setting(data).each(lambda chain: chain.has_gkk_limit).all():
        kind = replace(kind, with_gkk=False)
    figure, stacks = _stacks(kind, panels)
    values = solved_values(data, across)
    shades = dict(zip(values, marks.palette(values.size), strict=True))
    for stack, place in zip(stacks, panels, strict=True):
        panel = data.sel(place)
        if kind.y:
            _draw_maps(kind, stack, panel)
        else:
            panel = panel.sel({across: values})
            _draw_curves(kind, stack, panel, across, shades, "-")
            if other is not None:
                _draw_curves(kind, stack, _matching(other, panel, kind, across), across, shades, "--")
        stack[0].set_title(_title(kind, panel, place), fontsize="medium")
        stack[-1].set_xlabel(kind.x.label)
        for axes in stack[:-1]:
            axes.tick_params(labelbottom=False)
    marked = {drawn.get_label() for axes in figure.axes for drawn in axes.collections}
    extra = [Line2D([], [], label=label, **style) for label, style in marks.KEY_STYLES.items() if label in marked]
    if kind.y and extra:
        figure.legend(handles=extra, loc="outside lower center", frameon=False, fontsize="small")
    if not kind.y:
        if kind.with_gkk:
            extra.append(Line2D([], [], label="GKK limit", **_GKK_STYLE))
        if other is not None:
            first, second = _source_names(data, other)
            extra.append(Line2D([], [], color="0.3", linestyle="-", label=first))
            extra.append(Line2D([], [], color="0.3", linestyle="--", label=second))
        _add_key(figure, across, values, extra)
    fixed = [
        (str(dim), data[dim].item())
        for dim in (*job_of(data).axes, "varpi", "tau")
        if dim in data.coords and dim not in data.dims
    ]
    figure.suptitle(
        _title(kind, data, dict(pair for pair in fixed if pair != ("tau", 1))), fontsize="medium", wrap=True
    )
    return figure
