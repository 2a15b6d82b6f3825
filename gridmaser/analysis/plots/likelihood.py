"""The likelihood of one feature over (θ, τ_f)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gridmaser.analysis.fitting.lattice import Lattice
from gridmaser.analysis.fitting.scan import scan
from gridmaser.analysis.fitting.solutions import constraints, find_solutions
from gridmaser.analysis.observed.features import Feature
from gridmaser.analysis.plots import marks
from gridmaser.analysis.plots.quantities import THETA, TOTAL_DEPTH, caption
from gridmaser.analysis.plots.saving import Picture

_CROSS: dict[str, Any] = {
    "marker": "P",
    "color": "white",
    "markeredgecolor": "crimson",
    "markersize": 11,
    "linestyle": "",
    "clip_on": False,
}


def _likelihood(lattice: Lattice, feature: Feature, reverse: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ, τ_f, and exp(−χ²/2) over them at the best of the other axes."""
    found = scan(lattice, constraints(feature, reverse))
    likelihood = np.where(found.lattice.solved, 0.0, np.nan)
    likelihood.ravel()[found.nodes] = np.exp(-found.misfit / 2)
    theta, tau_f = found.lattice.axes[:2]
    best = np.fmax.reduce(likelihood.reshape(theta.size, tau_f.size, -1), axis=2).T
    return 180 - theta if reverse else theta, tau_f, best


def draw_likelihood(lattices: Sequence[Lattice], feature: Feature) -> Figure:
    """A panel for each family, with a cross on each solution."""
    columns = min(len(lattices), 3)
    rows = math.ceil(len(lattices) / columns)
    figure = Picture(figsize=(4.6 * columns + 1.4, 3.6 * rows + 0.5), layout="constrained")
    for number, lattice in enumerate(lattices, 1):
        axes, solutions = figure.add_subplot(rows, columns, number), find_solutions(lattice, feature)
        for reverse in sorted({False, *(solution.reversed for solution in solutions)}):
            theta, tau_f, likelihood = _likelihood(lattice, feature, reverse)
            cells = marks.draw_map(axes, theta, tau_f, likelihood, "linear", marks.spans_decades(tau_f))
            cells.set_clim(0, 1)
        for solution in solutions:
            theta, tau_f = (solution.mode.value(axis, solution.mode.best[axis]) for axis in (0, 1))
            axes.plot(180 - theta if solution.reversed else theta, tau_f, **_CROSS)
        title = ", ".join(caption(dim, value) for dim, value in lattice.family.place.items())
        axes.set(xlabel=THETA.label, ylabel=TOTAL_DEPTH.label)
        axes.set_title(title + ("" if solutions else ": nothing fits"), fontsize="medium")
    figure.colorbar(cells, ax=figure.axes, label=r"exp($-\chi^2/2$) at the best B")
    figure.suptitle(feature.name, parse_math=False)
    return figure
