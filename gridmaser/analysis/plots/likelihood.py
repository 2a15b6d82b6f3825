"""The likelihood of one feature over (θ, τ_f)."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from gridmaser.analysis.fitting.lattice import Family
from gridmaser.analysis.fitting.observations import Feature
from gridmaser.analysis.fitting.results import constraints, find_modes
from gridmaser.analysis.fitting.scan import scan
from gridmaser.analysis.plots import marks
from gridmaser.analysis.plots.quantities import THETA, TOTAL_DEPTH, caption


def draw_likelihood(families: Sequence[Family], feature: Feature) -> Figure:
    """exp(−χ²/2) at the best B of each cell, with a cross on each solution. A panel for each family."""
    columns = min(len(families), 3)
    rows = math.ceil(len(families) / columns)
    figure = Figure(figsize=(4.6 * columns + 1.4, 3.6 * rows + 0.5), layout="constrained")
    for number, (place, lattice) in enumerate(families, 1):
        axes, found = figure.add_subplot(rows, columns, number), scan(lattice, constraints(feature))
        likelihood = np.where(np.isfinite(found.lattice.fields["p"]), 0.0, np.nan)
        likelihood.ravel()[found.nodes] = np.exp(-found.misfit / 2)
        theta, tau_f = found.lattice.axes["theta"], found.lattice.axes["tau_f"]
        cells = marks.draw_map(
            axes, theta, tau_f, np.fmax.reduce(likelihood, axis=2).T, "linear", marks.spans_decades(tau_f)
        )
        cells.set_clim(0, 1)
        modes = find_modes(lattice, feature)
        for mode in modes:
            axes.plot(mode.value(0, mode.best[0]), mode.value(1, mode.best[1]), "+", color="black", markersize=11)
        title = ", ".join(caption(dim, value) for dim, value in place.items()) + ("" if modes else ": nothing fits")
        axes.set(xlabel=THETA.label, ylabel=TOTAL_DEPTH.label)
        axes.set_title(title, fontsize="medium")
    figure.colorbar(cells, ax=figure.axes, label=r"exp($-\chi^2/2$) at the best B")
    figure.suptitle(feature.name, parse_math=False)
    return figure
