"""The kinds of figure."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.figure import Figure

from gridmaser.analysis.context import select, with_all_axes
from gridmaser.analysis.plots import quantities as q
from gridmaser.analysis.plots.layout import FigureKind, build
from gridmaser.errors import BadInput, suggestion
from gridmaser.store.selection import Wanted

_FRACTIONS = (q.STOKES_Q, q.STOKES_U, q.CIRCULAR)
KINDS = {
    "spectra": FigureKind("i, q/i, u/i and v/i against frequency", (q.INTENSITY, *_FRACTIONS), q.FREQUENCY),
    "spectra-velocity": FigureKind(
        "the same against velocity, with a linear i", (q.LINEAR_INTENSITY, *_FRACTIONS), q.VELOCITY
    ),
    "polarization": FigureKind(
        "m_l and EVPA against θ, with the GKK limit", (q.LINEAR, q.EVPA), q.THETA, with_gkk=True
    ),
    "cos-theta": FigureKind(
        "m_l and m_c against cos θ, off line centre", (q.LINEAR, q.CIRCULAR), q.COS_THETA, off_centre=True
    ),
    "peak-mc": FigureKind("peak m_c against τ_f", (q.PEAK_CIRCULAR,), q.TOTAL_DEPTH, hue="B"),
    "watson": FigureKind("v / (pB ∂i/∂v) against cos θ", (q.WATSON,), q.COS_THETA),
    "rates": FigureKind(
        "R₀/R and the peak of v against τ_f", (q.RATE_SHARE, q.V_PEAK_OFFSET, q.V_AT_SHIFT), q.TOTAL_DEPTH, hue="theta"
    ),
    "map-varpi-theta": FigureKind("m_l and m_c over (ϖ, θ)", (q.LINEAR, q.CIRCULAR), q.FREQUENCY, q.THETA),
    "map-varpi-tauf": FigureKind("m_l and m_c over (ϖ, τ_f)", (q.LINEAR, q.CIRCULAR), q.FREQUENCY, q.TOTAL_DEPTH),
    "map-theta-tauf": FigureKind(
        "m_l, and m_l less peak m_c, over (θ, τ_f)", (q.PEAK_LINEAR, q.LINEAR_EXCESS), q.THETA, q.TOTAL_DEPTH
    ),
    "map-theta-rate": FigureKind(
        "m_l, EVPA and p_c over (θ, log R₀/gΩ)", (q.PEAK_LINEAR, q.PEAK_EVPA, q.PEAK_TO_PEAK), q.THETA, q.SATURATION
    ),
    "cloud": FigureKind(
        "the inside of one cloud over (ϖ, τ)", (q.INTENSITY, q.LINEAR, q.CIRCULAR, q.INVERSION), q.FREQUENCY, q.DEPTH
    ),
}


def draw(sweep: xr.Dataset, kind: str, selection: Mapping[str, Wanted], other: xr.Dataset | None = None) -> Figure:
    if kind == "paper":
        raise BadInput("The paper's figures are many, so only a command draws them: gridmaser plot STORE paper.")
    if kind not in KINDS:
        raise BadInput(f"There is no kind of figure called {kind}. {suggestion(kind, [*KINDS, 'paper'])}")
    data, asked = select(with_all_axes(sweep), selection)
    if other is not None:
        other = with_all_axes(other)
    return build(KINDS[kind], data, asked, other)
