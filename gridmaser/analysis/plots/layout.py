"""Laying a kind of figure out: a stack of quantities for each panel, and one key beside them all."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import cm, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gridmaser.analysis.context import require_dimension
from gridmaser.analysis.origins import job_of
from gridmaser.analysis.plots import marks
from gridmaser.analysis.plots.branches import Branches
from gridmaser.analysis.plots.captions import caption
from gridmaser.analysis.plots.panels import Place, choose_panels, solved_values
from gridmaser.analysis.plots.quantities import AT_THE_PEAK, FREQUENCY, LINEAR, Axis, Drawable
from gridmaser.analysis.plots.saving import Picture
from gridmaser.analysis.plots.titles import describe_sweeps, panel_title
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.job.sections import CASE
from gridmaser.physics.polarization import FIELD_FROM_PHI, gkk_polarization

# The colour of each value of the hue.
Shades = dict[float | str, np.ndarray]

_MOST_LEGEND_ENTRIES = 13
_GKK_STYLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
_ROUNDING = 1e-9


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
    shares_scales: bool = True


class _Panel(NamedTuple):
    """What one sweep gives a stack of axes. `x` and each of the `tables` are (`y`, point), and `y` may be so too."""

    data: xr.Dataset
    x: np.ndarray
    y: np.ndarray
    tables: dict[Drawable, np.ndarray]


def _without_dark_wings(data: xr.Dataset) -> xr.Dataset:
    """Without the dark wings of a very wide band."""
    edge = float(Setting(data).each(lambda chain: chain.outermost + 4 * chain.doppler_width).max())
    inner = data.sel(varpi=slice(-edge, edge))
    if inner.sizes["varpi"] > 1:
        return inner
    return data


def _load(kind: FigureKind, data: xr.Dataset, across: str) -> _Panel:
    """Every quantity over (`across`, x), read in one pass."""
    if kind.x.dim == "varpi":
        data = _without_dark_wings(data)
    taken = {str(number): quantity.take(data) for number, quantity in enumerate(kind.quantities)}
    taken["x"] = kind.x.take(data)
    if kind.x.dim == "varpi":
        # A join with another band leaves empty bins between this one's.
        taken["x"] = taken["x"].where(data["stokes_i"].notnull())
    loaded = xr.Dataset({name: values.reset_coords(drop=True) for name, values in taken.items()}).compute()
    x, *tables = (values.transpose(across, kind.x.dim).values for values in xr.broadcast(loaded["x"], *loaded.values()))
    y = kind.y.take(data).transpose(across, ...) if kind.y else data[across]
    return _Panel(data, x, y.values, dict(zip(kind.quantities, tables, strict=False)))


def _hue(kind: FigureKind, data: xr.Dataset, asked: Collection[str]) -> str:
    """The kind's own, unless it has one value and a chain's axis has several."""
    several = [str(dim) for dim in data["status"].dims[:-2] if data.sizes[dim] > 1]
    if kind.hue in data.coords and data[kind.hue].dims == (CASE,):
        return CASE
    if kind.hue not in data.dims:
        raise BadInput(f"This figure needs the coordinate {kind.hue}; select it without drop=True.")
    if data.sizes[kind.hue] > 1 or not several:
        return kind.hue
    return min(several, key=lambda dim: dim not in asked)


def _matching(other: xr.Dataset, data: xr.Dataset, kind: FigureKind, hue: str) -> xr.Dataset:
    """The second sweep at the same place as a panel of the first."""
    tables = [job_of(sweep).cases for sweep in (data, other)]
    if any(CASE in sweep.dims for sweep in (data, other)) and tables[0].rows != tables[1].rows:
        raise BadInput("The two stores have different cases; select one case of each in Python, and overlay those.")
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


def _add_key(figure: Figure, hue: str, values: np.ndarray, extra: list[Line2D]) -> None:
    shades = marks.palette(values.size)
    labels = [caption(hue, value) for value in values.tolist()]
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
    # Room for the maps' colour bars, or for the curves' key.
    beside = 1.6
    if kind.y:
        beside = 0.9
    figure = Picture(figsize=(max(4.0 * columns, 5.2) + beside, tall * rows + 0.8), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    # Two lines' widths in frequency may differ a hundredfold.
    shares_x = kind.x is not FREQUENCY or not {"name", CASE} & panels[0].keys()
    stacks: list[list[Axes]] = []
    for number in range(count):
        top = number // columns * height
        stack: list[Axes] = []
        for row in range(height):
            beside_it = stacks[0][row] if stacks and kind.shares_scales else None
            above_it = stack[0] if stack else beside_it if shares_x else None
            stack.append(figure.add_subplot(grid[top + row, number % columns], sharex=above_it, sharey=beside_it))
        stacks.append(stack)
    return figure, stacks


def _field_angles(data: xr.Dataset) -> np.ndarray:
    """The projected field's position angles, in (−90°, 90°]."""
    return np.unique(90 - (90 - Setting(data)["phi"].values - FIELD_FROM_PHI) % 180)


def _label(quantity: Drawable, sweeps: list[xr.Dataset]) -> str:
    if quantity.scale != "angle":
        return quantity.label
    angles = ", ".join(f"{angle:g}°" for angle in np.unique(np.concatenate([_field_angles(data) for data in sweeps])))
    if any(Setting(data)["field_angle_change"].any() for data in sweeps):
        return f"{quantity.label}\nfield at {angles} in mid-cloud"
    return f"{quantity.label}\nfield at {angles}"


def _is_outside(kind: FigureKind, quantity: Drawable, data: xr.Dataset, across: str, table: np.ndarray) -> np.ndarray:
    """Which values of a drawn table lie where the model does not hold, and should be marked so."""
    if not kind.marks_validity:
        return np.zeros(table.shape, bool)
    if quantity.circular:
        holds = data.maser.valid_circular
    else:
        holds = data.maser.valid
    holds = holds.reset_coords(drop=True).expand_dims([dim for dim in (across, kind.x.dim) if dim not in holds.dims])
    return np.asarray(~holds.transpose(across, kind.x.dim).values & np.isfinite(table))


def _draw_maps(kind: FigureKind, stacks: list[list[Axes]], panels: list[_Panel]) -> None:
    assert kind.y is not None
    is_log = kind.y.may_be_log and marks.spans_decades(panels[0].y)
    for row, quantity in enumerate(kind.quantities):
        shades = marks.colour_scale([panel.tables[quantity] for panel in panels], quantity.scale)
        alike = [stack[row] for stack in stacks]
        for axes, (data, x, y, tables) in zip(alike, panels, strict=True):
            x = np.fmax.reduce(x, axis=0)
            table = tables[quantity]
            is_outside = _is_outside(kind, quantity, data, kind.y.dim, table)
            kept = np.isfinite(x)
            marks.draw_map(axes, x[kept], y, table[:, kept], shades, is_log)
            if kind.zero_contour and np.nanmin(table) < 0 < np.nanmax(table) and min(table.shape) > 1:
                axes.contour(x, y, table, levels=[0], colors="black", linewidths=1)
            marks.draw_crosses(axes, x, y.reshape(len(y), -1), is_outside)
            axes.set_ylabel(kind.y.label)
        label = _label(quantity, [panel.data for panel in panels])
        for _, side_by_side in itertools.groupby(alike, key=lambda axes: axes.get_position().y0):
            alike[0].figure.colorbar(shades, ax=list(side_by_side), label=label)


def _draw_curves(
    kind: FigureKind, stack: list[Axes], panel: _Panel, hue: str, shades: Shades, style: str, branches: Branches
) -> None:
    data, x, values, tables = panel
    if kind.x.dim in data["status"].dims and data["status"].isnull().any():
        # A curve runs on across the points that only another sweep of a join has.
        is_own = data["status"].notnull().broadcast_like(data[hue])
        is_own = is_own.any([dim for dim in is_own.dims if dim not in (hue, kind.x.dim)])
        x = np.where(is_own.transpose(hue, kind.x.dim).values, x, np.nan)
    for axes, quantity in zip(stack, kind.quantities, strict=True):
        table = tables[quantity]
        if quantity.scale == "angle":
            # The first curve is in the usual range at θ = 90°, or else at its end.
            anchor = int(abs(data["theta"].values - 90).argmin()) if kind.x.dim == "theta" else x.shape[1] - 1
            table = np.array([branches.placed(own_x, curve, anchor) for own_x, curve in zip(x, table, strict=True)])
        marks.draw_curves(axes, x, table, [shades[value] for value in values], quantity.scale, style)
        axes.set_ylabel(_label(quantity, [data]))
        if quantity.scale == "angle":
            marks.draw_field_lines(axes, x, _field_angles(data))
        marks.draw_crosses(axes, x, table, _is_outside(kind, quantity, data, hue, table))
        if kind.x.may_be_log and marks.spans_decades(x):
            axes.set_xscale("log")
        if kind.with_gkk and quantity in (LINEAR, AT_THE_PEAK[LINEAR]) and style == "-":
            theta = np.linspace(x.min(), x.max(), 361)
            axes.plot(theta, abs(gkk_polarization(theta)), **_GKK_STYLE)


def _following_the_peak(kind: FigureKind, data: xr.Dataset, asked: Collection[str]) -> FigureKind:
    """A kind that shows one bin shows the peak of i, unless a bin is chosen."""
    is_chosen = "varpi" in asked or "varpi" not in data.dims or (data.sizes["varpi"] == 1 and data["varpi"].item())
    if kind.x.dim == "varpi" or kind.off_centre or is_chosen:
        return kind
    return replace(kind, quantities=tuple(AT_THE_PEAK.get(quantity, quantity) for quantity in kind.quantities))


def _without_empty_rows(kind: FigureKind, panels: list[_Panel]) -> FigureKind:
    def is_shown(quantity: Drawable) -> bool:
        return not quantity.may_be_left_out or any((abs(panel.tables[quantity]) > _ROUNDING).any() for panel in panels)

    return replace(kind, quantities=tuple(filter(is_shown, kind.quantities)))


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
    kind = _following_the_peak(kind, data, asked)
    across = kind.y.dim if kind.y else hue or _hue(kind, data, asked)
    drawn_dims = [kind.x.dim, across]
    if any(quantity.of_spectrum for quantity in kind.quantities):
        drawn_dims.append("varpi")
    data, places = choose_panels(data, drawn_dims, asked)
    values = solved_values(data, across)
    if not kind.y:
        data = data.sel({across: values})
    panels = [_load(kind, data.sel(place), across) for place in places]
    overlays = []
    if other is not None:
        overlays = [_load(kind, _matching(other, data.sel(place), kind, across), across) for place in places]
    kind = _without_empty_rows(kind, panels + overlays)
    kind = replace(kind, with_gkk=kind.with_gkk and bool(Setting(data).each(lambda chain: chain.has_gkk_limit).all()))

    figure, stacks = _stacks(kind, places)
    if kind.y:
        _draw_maps(kind, stacks, panels)
    else:
        shades = dict(zip(values, marks.palette(values.size), strict=True))
        branches = Branches()
        for sweep, style in ((panels, "-"), (overlays, "--")):
            for stack, panel in zip(stacks, sweep, strict=False):
                _draw_curves(kind, stack, panel, across, shades, style, branches)
    for stack, place, panel in zip(stacks, places, panels, strict=True):
        stack[0].set_title(panel_title(panel.data, place, kind.by_splitting), fontsize="medium")
        stack[-1].set_xlabel(kind.x.label)
        for axes in stack[:-1]:
            axes.tick_params(labelbottom=False)
    second = None if other is None else _matching(other, data, kind, across)
    is_at_peak = bool(set(AT_THE_PEAK.values()) & set(kind.quantities))
    names = describe_sweeps(figure, data, second, kind.by_splitting, is_at_peak)

    marked = {drawn.get_label() for axes in figure.axes for drawn in axes.collections}
    extra = [Line2D([], [], label=label, **style) for label, style in marks.KEY_STYLES.items() if label in marked]
    if kind.y and extra:
        figure.legend(handles=extra, loc="outside lower center", frameon=False, fontsize="small")
    if not kind.y:
        if kind.with_gkk:
            extra.append(Line2D([], [], label="GKK limit", **_GKK_STYLE))
        if other is not None:
            extra.append(Line2D([], [], color="0.3", linestyle="-", label=names[0]))
            extra.append(Line2D([], [], color="0.3", linestyle="--", label=names[1]))
        _add_key(figure, across, values, extra)
    return figure
