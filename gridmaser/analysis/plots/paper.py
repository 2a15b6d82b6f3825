"""The figures of Tobin, Gray & Kemball (2023), as kinds and selections."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gridmaser.analysis.context import select, with_all_axes
from gridmaser.analysis.plots import quantities as q
from gridmaser.analysis.plots.kinds import KINDS
from gridmaser.analysis.plots.layout import FigureKind, build
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.store.format.schema import INVERSIONS
from gridmaser.store.selection import Wanted

_ANY = slice(None)
_FIELDS = [1, 5, 10]
_THIN = 7.85e3
_DENSE = 1.57e5
_PLAIN: dict[str, Wanted] = {"B": 1, "n_e": 0, "rays": 1}
_ANGLES = replace(KINDS["polarization"], with_gkk=False)
_SMALLEST_WIDE_SPLITTING = 0.049


def _only(kind: str, *quantities: q.Drawable) -> FigureKind:
    return replace(KINDS[kind], quantities=quantities)


_FIGURES: dict[str, tuple[FigureKind, dict[str, Wanted]]] = {
    "01-splitting-circular": (_only("spectra", q.CIRCULAR), {"B": _ANY, "n_e": 0, "rays": _ANY, "theta": 0}),
    "02-splitting-linear": (_only("spectra", q.STOKES_Q, q.STOKES_U), {"B": _ANY, "n_e": 0, "rays": _ANY, "theta": 90}),
    **{
        f"03{letter}-onset-of-the-flip": (_ANGLES, _PLAIN | {"tau_f": slice(*depths)})
        for letter, depths in zip("abcde", ((0.1, 1.2), (1.3, 1.6), (1.7, 2.4), (2.5, 3), (4.5, 100)), strict=True)
    },
    "04-field-strength": (replace(_ANGLES, hue="B"), {"n_e": 0, "rays": _ANY, "tau_f": [2.6, 3, 4.5]}),
    "05a-circular-by-angle": (_only("map-varpi-theta", q.CIRCULAR), _PLAIN | {"tau_f": [3, 10, 100]}),
    "05b-circular-by-depth": (_only("map-varpi-tauf", q.CIRCULAR), _PLAIN | {"theta": 0}),
    "06-cos-theta": (
        # Its m_c spans three decades from the first bin to the last.
        replace(KINDS["cos-theta"], shares_scales=False),
        _PLAIN | {"tau_f": slice(3, 100), "varpi": 740.48 * np.array([1, 512, 1024, 2048])},
    ),
    "07-peak-circular": (KINDS["peak-mc"], {"B": _FIELDS, "n_e": 0, "rays": _ANY, "theta": 0}),
    "08-weak-faraday": (_ANGLES, {"B": _FIELDS, "n_e": _THIN, "rays": _ANY, "tau_f": slice(20, 100)}),
    "09-strong-faraday": (_ANGLES, {"B": _FIELDS, "n_e": _DENSE, "rays": 1, "tau_f": slice(4.5, 30)}),
    "10-gkk-limit": (replace(_only("polarization", q.LINEAR), hue="rays"), {"B": 10, "n_e": 0, "tau_f": 100}),
    "11-watson-ratio": (KINDS["watson"], _PLAIN | {"rays": _ANY, "tau_f": slice(3, 100)}),
    "12-against-saturation": (KINDS["map-theta-rate"], _PLAIN | {"n_e": [0, _THIN]}),
    "13-faraday-against-saturation": (
        _only("map-theta-rate", q.PEAK_LINEAR),
        {"B": [5, 10], "n_e": _THIN, "rays": 1},
    ),
    "14-linear-less-circular": (
        replace(_only("map-theta-tauf", q.LINEAR_EXCESS), zero_contour=True),
        {"B": _FIELDS, "n_e": _ANY, "rays": 1},
    ),
    "15-rates": (KINDS["rates"], _PLAIN | {"B": 10}),
}


def _available(sweep: xr.Dataset, wanted: Mapping[str, Any]) -> xr.Dataset:
    """As much of the selection as the sweep has."""
    for dim, values in wanted.items():
        axis = sweep[dim].values
        if isinstance(values, slice):
            kept = sweep[dim].sel({dim: values}).values
        elif dim == "varpi":
            above = axis[axis > 0]
            kept = np.unique([above[abs(above - value).argmin()] for value in values if value <= 1.01 * axis[-1]])
        else:
            kept = np.intersect1d(axis, values)
        if not kept.size:
            if isinstance(values, slice):
                shown = f"from {values.start:g} to {values.stop:g}"
            else:
                shown = f"= {values}"
            raise BadInput(f"the store has no {dim} {shown}.")
        sweep = sweep.sel({dim: kept})
    return sweep


def _in_regime(sweep: xr.Dataset, wide: bool) -> xr.Dataset:
    """The fields that split the line widely (section 5.1), or those that leave it blended (the rest)."""
    splitting = Setting(sweep).each(lambda chain: abs(chain.zeeman_shift) / chain.doppler_width)
    splitting = splitting.broadcast_like(sweep["B"])
    fields = ((splitting >= _SMALLEST_WIDE_SPLITTING) == wide).all([dim for dim in splitting.dims if dim != "B"])
    if not fields.any() and wide:
        raise BadInput("the store has no splitting of 0.05 Doppler widths or more.")
    if not fields.any():
        raise BadInput("the store has no splitting below 0.05 Doppler widths.")
    return sweep.isel(B=fields.values)


def draw_all(sweep: xr.Dataset, selection: Mapping[str, Wanted]) -> Iterator[tuple[str, Figure | str]]:
    """Each figure's name, with the figure or the reason that it is left out."""
    sweep, asked = select(with_all_axes(sweep).drop_vars(INVERSIONS, errors="ignore"), selection)
    sweep = sweep.maser.exit()
    for name, (kind, wanted) in _FIGURES.items():
        try:
            data = _available(_in_regime(sweep, wide="splitting" in name), wanted)
            kind = replace(kind, marks_validity=False, by_splitting="splitting" in name)
            yield f"figure-{name}", build(kind, data, {*wanted, *asked}, hue=kind.hue)
        except BadInput as error:
            yield f"figure-{name}", str(error)
