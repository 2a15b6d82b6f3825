"""The likelihood of one feature over (θ, τ_f)."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from gridmaser.analysis.plots import marks
from gridmaser.analysis.plots.captions import listing
from gridmaser.analysis.plots.quantities import THETA as THETA_AXIS
from gridmaser.analysis.plots.quantities import TOTAL_DEPTH
from gridmaser.analysis.plots.saving import Picture
from gridmaser.analysis.plots.titles import set_title
from gridmaser.fitting.features.problem import FeatureProblem
from gridmaser.fitting.model.families import TAU_F, THETA
from gridmaser.fitting.reporting import shared_description
from gridmaser.fitting.search.descent import descend
from gridmaser.fitting.search.outcome import Outcome
from gridmaser.fitting.search.starts import spread_points

_CELLS = {THETA: 90, TAU_F: 70}
_TRIES_POWER = 3
_ITERATIONS = 12


def _likelihood(problem: FeatureProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ, τ_f, and exp(−χ²/2) as (τ_f, θ): the best within each cell, at the best of the other axes."""
    space = problem.space
    counts = []
    for number, count in _CELLS.items():
        if number in space.free:
            counts.append(count)
        else:
            counts.append(1)
    cells = np.indices(counts).reshape(2, -1).T
    low = np.zeros((len(cells), space.size))
    high = np.ones_like(low)
    for number, count in enumerate(counts):
        if number in space.free:
            low[:, space.free.index(number)] = cells[:, number] / count
            high[:, space.free.index(number)] = (cells[:, number] + 1) / count
    tries = np.array([low + share * (high - low) for share in spread_points(space.size, _TRIES_POWER)])
    best = np.argmin([problem.chi2(points) for points in tries], axis=0)
    _, chi2 = descend(problem.residuals, tries[best, np.arange(len(cells))], low, high, _ITERATIONS)
    likelihood = np.where(np.isfinite(chi2), np.exp(-chi2 / 2), np.nan).reshape(counts)
    middles = space.places((low + high) / 2).reshape(*counts, -1)
    return middles[:, 0, THETA], middles[0, :, TAU_F], likelihood.T


def draw_likelihood(name: str, problems: Sequence[FeatureProblem], outcome: Outcome) -> Figure:
    """A panel for each family, with a cross on each solution."""
    columns = min(len(problems), 3)
    rows = math.ceil(len(problems) / columns)
    figure = Picture(figsize=(4.6 * columns + 1.4, 3.6 * rows + 0.5), layout="constrained")
    shades = marks.colour_scale([np.array([0.0, 1.0])], "linear")
    shared = shared_description([problem.family for problem in problems])
    for number, problem in enumerate(problems, 1):
        axes = figure.add_subplot(rows, columns, number)
        with np.errstate(all="ignore"):
            theta, tau_f, likelihood = _likelihood(problem)
        # The two directions of the field may leave a gap about 90°.
        for low, high in problem.space.angles.spans:
            half = (theta >= low) & (theta <= high)
            if not half.any():
                continue
            angles, distinct = np.unique(theta[half], return_index=True)
            values = likelihood[:, half][:, distinct]
            marks.draw_map(axes, angles, tau_f, values, shades, marks.spans_decades(tau_f))
        solutions = [one.solution for one in outcome.found if one.solution.problem is problem]
        for solution in solutions:
            place = problem.space.places(solution.best[None])[0]
            axes.plot(place[THETA], place[TAU_F], "wP", markeredgecolor="crimson", markersize=11, clip_on=False)
        title = listing({axis: value for axis, value in problem.family.held.items() if axis not in shared}, 50)
        axes.set(xlabel=THETA_AXIS.label, ylabel=TOTAL_DEPTH.label)
        if not solutions:
            title = f"{title}: nothing fits".removeprefix(": ")
        axes.set_title(title, fontsize="medium")
    figure.colorbar(shades, ax=figure.axes, label=r"exp($-\chi^2/2$) at the best B")
    set_title(figure, shared, heading=name)
    return figure
