"""The marks that figures are made of. NaN is drawn as a gap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, colormaps, colors
from matplotlib.axes import Axes

_COLOUR_MAPS = {"linear": "viridis", "log": "viridis", "signed": "RdBu_r", "angle": "twilight"}
_GAP = "0.8"
_MOST_MARKED_POINTS = 40
# More would bury the curve.
_MOST_CROSSES = 20
# On a linear scale, a map would look blank below this share of another's largest value.
_FAINT_SHARE = 1 / 30
_OUTSIDE = "model does not hold"
_FIELD = "projected field"
_CROSS = "orangered"
KEY_STYLES: dict[str, dict[str, Any]] = {
    _OUTSIDE: {"color": _CROSS, "marker": "x", "linestyle": "", "markersize": 5},
    _FIELD: {"color": "0.5", "linestyle": "-.", "linewidth": 0.9},
}


def palette(count: int) -> np.ndarray:
    """Ordered colours that differ in lightness, so they read without colour vision too."""
    return np.asarray(colormaps["viridis"](np.linspace(0, 0.88, count)))


def spans_decades(values: np.ndarray) -> bool:
    return bool(np.nanmin(values) > 0 and np.nanmax(values) > 30 * np.nanmin(values))


def draw_curves(
    axes: Axes, x: np.ndarray, curves: np.ndarray, shades: Sequence[np.ndarray], scale: str, style: str
) -> None:
    """One line for each row of `x` and of `curves`. A point without an x is no gap, and is passed over."""
    marker = "." if x.shape[1] <= _MOST_MARKED_POINTS else None
    for own_x, curve, shade in zip(x, curves, shades, strict=True):
        kept = np.isfinite(own_x)
        axes.plot(own_x[kept], curve[kept], color=shade, linestyle=style, linewidth=1.3, marker=marker, markersize=3.5)
    if scale == "log" and (curves > 0).any():
        axes.set_yscale("log")


def draw_crosses(axes: Axes, x: np.ndarray, y: np.ndarray, outside: np.ndarray) -> None:
    """Mark the points, (row, x), where the model does not hold; of many, an even sample."""
    sample = tuple(slice(None, None, 1 + size // (_MOST_CROSSES + 1)) for size in outside.shape)
    x, y, outside = (values[sample] for values in np.broadcast_arrays(x, y, outside))
    if outside.any():
        axes.scatter(x[outside], y[outside], s=14, marker="x", color=_CROSS, linewidths=0.8, label=_OUTSIDE, zorder=3)


def draw_field_lines(axes: Axes, x: np.ndarray, angles: np.ndarray) -> None:
    """Where the projected field lies, on an axis of position angles."""
    low, high = axes.get_ylim()
    repeats = np.add.outer(angles, 180 * np.arange(low // 180 - 1, high // 180 + 2)).ravel()
    shown = repeats[(repeats >= low) & (repeats <= high)]
    if not shown.size:
        shown = repeats[[abs(repeats - (low + high) / 2).argmin()]]
    axes.hlines(shown, np.nanmin(x), np.nanmax(x), label=_FIELD, zorder=1, **KEY_STYLES[_FIELD])


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    """Cell edges halfway between the centres. The outer cells end at their centres."""
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (0.1 * abs(centres[0]) or 1)
    if log:
        halfway = np.sqrt(centres[1:] * centres[:-1])
    else:
        halfway = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], halfway, centres[-1:]])


def colour_scale(tables: Sequence[np.ndarray], scale: str) -> cm.ScalarMappable:
    """One for all the maps of a quantity. It is logarithmic too where one map would else be blank beside another."""
    return cm.ScalarMappable(_norm([table[np.isfinite(table)] for table in tables], scale), _COLOUR_MAPS[scale])


def _norm(tables: list[np.ndarray], scale: str) -> colors.Normalize:
    known = np.concatenate(tables)
    if scale == "angle":
        return colors.Normalize(-90, 90)
    if scale == "log" and (known > 0).any():
        return colors.LogNorm(known[known > 0].min(), known.max())
    largest = abs(known).max(initial=0) or 1
    lowest = -largest if scale == "signed" else known.min(initial=0)
    faintest = min(filter(None, (abs(table).max(initial=0) for table in tables)), default=largest)
    if _FAINT_SHARE * largest > faintest > _FAINT_SHARE**4 * largest:
        return colors.SymLogNorm(10 ** np.floor(np.log10(faintest)), vmin=lowest, vmax=largest)
    return colors.Normalize(lowest, largest)


def draw_map(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, shades: cm.ScalarMappable, log_y: bool
) -> None:
    """`values` is (y, x). `y` may be so too, where each column has depths of its own."""
    style: dict[str, Any] = {"cmap": shades.cmap, "norm": shades.norm, "rasterized": True}
    across = _edges(x, False)
    axes.patch.set(facecolor=_GAP, hatch="////", edgecolor="white")
    if log_y:
        axes.set_yscale("log")
    if y.ndim == 1:
        axes.pcolormesh(across, _edges(y, log_y), values, **style)
        return
    for column, (heights, cells) in enumerate(zip(y.T, values.T, strict=True)):
        known = np.flatnonzero(np.isfinite(heights))
        if known.size:
            # An unsolved point has no height of its own, but keeps its place as a gap.
            rows = np.arange(known[0], known[-1] + 1)
            edges = _edges(np.interp(rows, known, heights[known]), log_y)
            axes.pcolormesh(across[column : column + 2], edges, cells[rows, None], **style)
