"""An observed spectrum, its fitted models and the residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from gridmaser.analysis.fitting.spectrum_fit import SpectrumSolution
from gridmaser.analysis.observed.spectrum import PARAMETERS
from gridmaser.analysis.plots.saving import Picture

_COLOURS = ("#d55e00", "#0072b2", "#009e73")


def _label(solution: SpectrumSolution) -> str:
    fit = f"χ² = {solution.chi2:.0f} for {solution.model.degrees_of_freedom}"
    if not solution.is_acceptable:
        return f"the best model, which does not fit: {fit}"
    theta, tau_f, field = solution.model.trial(solution.best[None]).places[0, :3]
    return rf"θ = {theta:.1f}°, $\tau_f$ = {tau_f:.3g}, B = {field:.3g} G: {fit}"


def draw_spectrum(solutions: Sequence[SpectrumSolution]) -> Figure:
    """A column for each measured parameter, with the likeliest solutions over it and their residuals below."""
    first = solutions[0].model
    spectrum, rows = first.spectrum, np.flatnonzero(first.has)
    figure = Picture(figsize=(max(3.6 * rows.size, 6), 5.2), layout="constrained")
    grid = figure.subplots(2, rows.size, sharex=True, squeeze=False, height_ratios=(3, 1))
    for (top, bottom), row in zip(grid.T, rows, strict=True):
        x, flux, noise = (
            values[first.channels] for values in (first.velocities, spectrum.flux[row], spectrum.noise[row])
        )
        top.errorbar(x, flux, noise, fmt=".", color="0.35", markersize=3, elinewidth=0.6, label="data", zorder=1)
        bottom.axhspan(-1, 1, color="0.9")
        for solution, colour in zip(solutions, _COLOURS, strict=False):
            model = solution.model
            x, fitted = model.velocities[model.channels], model.trial(solution.best[None]).model[row, 0]
            top.plot(x, fitted, color=colour, linewidth=1.3, label=_label(solution))
            residuals = (spectrum.flux[row, model.channels] - fitted) / spectrum.noise[row, model.channels]
            bottom.plot(x, residuals, color=colour, linewidth=0.8, drawstyle="steps-mid")
        top.set_ylabel(PARAMETERS[row] + f" [{spectrum.unit}]" * bool(spectrum.unit), parse_math=False)
        bottom.set(xlabel="radio velocity [km/s]", ylabel="residual [σ]")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", frameon=False, fontsize="small")
    return figure
