"""An observed spectrum, its fitted models and the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gridmaser.analysis.observed.spectrum import PARAMETERS
from gridmaser.analysis.plots.saving import Picture
from gridmaser.analysis.plots.titles import set_title
from gridmaser.fitting.model.families import Family
from gridmaser.fitting.reporting import shared_description
from gridmaser.fitting.search.outcome import Outcome
from gridmaser.fitting.spectra.observation import Observation
from gridmaser.fitting.spectra.problem import SpectrumProblem

_COLOURS = ("#d55e00", "#0072b2", "#009e73")
# Beside the emission, this share of its extent is shown on each side.
_MARGIN = 0.6


class _Curve(NamedTuple):
    """A model's (4, channel) with its baseline; NaN where it does not reach."""

    label: str
    flux: np.ndarray


def _curve(problem: SpectrumProblem, point: np.ndarray) -> _Curve:
    flux = np.full(problem.observation.flux.shape, np.nan)
    lines = problem.model_at(point[None]).spectra[:, 0]
    for row, whitening, data, line in zip(problem.rows, problem.whitenings, problem.flux, lines, strict=True):
        flux[row, problem.channels] = line + whitening.baseline(data - line)
    chi2, freedom, is_acceptable = problem.judged(point)
    theta, tau_f, field = problem.space.places(point[None])[0, :3]
    label = rf"θ = {theta:.1f}°, $\tau_f$ = {tau_f:.3g}, B = {field:.3g} G"
    if not is_acceptable:
        label = "the best model, which does not fit"
    return _Curve(f"{label}: χ² = {chi2:.0f} for {freedom}", flux)


def _curves(outcome: Outcome | None) -> list[_Curve]:
    if outcome is None:
        return []
    fits = [(one.solution.problem, one.solution.best) for one in outcome.found] or [outcome.closest]
    return [_curve(problem, point) for problem, point in fits[: len(_COLOURS)] if isinstance(problem, SpectrumProblem)]


def _shown_channels(observation: Observation, curves: list[_Curve], fits: bool) -> slice:
    """All the emission, of the data and of the models. If nothing fits, the cause may lie anywhere."""
    if not fits:
        return slice(None)
    has_emission = observation.emission.has_emission.copy()
    for curve in curves:
        has_emission |= curve.flux[0] > observation.noise[0]
    first, last = np.flatnonzero(has_emission)[[0, -1]]
    margin = round(_MARGIN * (last - first)) + 3
    return slice(max(first - margin, 0), last + margin + 1)


def draw_spectrum(observation: Observation, outcome: Outcome | None, families: Sequence[Family]) -> Figure:
    """A column for each measured parameter, with the likeliest solutions over it and their residuals below."""
    curves = _curves(outcome)
    shown = _shown_channels(observation, curves, fits=bool(outcome and outcome.found))
    rows = np.flatnonzero(observation.has)
    figure = Picture(figsize=(max(3.6 * rows.size, 6), 5.5), layout="constrained")
    grid = figure.subplots(2, rows.size, sharex=True, squeeze=False, height_ratios=(3, 1))
    velocities = observation.velocities[shown]
    for (top, bottom), row in zip(grid.T, rows, strict=True):
        flux = observation.flux[row, shown]
        noise = observation.noise[row, shown]
        top.axhline(0, color="0.8", linewidth=0.6, zorder=0)
        top.errorbar(
            velocities, flux, noise, fmt=".", color="0.35", markersize=3, elinewidth=0.6, label="data", zorder=1
        )
        bottom.axhspan(-1, 1, color="0.9")
        for curve, colour in zip(curves, _COLOURS, strict=False):
            fitted = curve.flux[row, shown]
            top.plot(velocities, fitted, color=colour, linewidth=1.3, label=curve.label)
            residuals = (flux - np.nan_to_num(fitted)) / noise
            bottom.plot(velocities, residuals, color=colour, linewidth=0.8, drawstyle="steps-mid")
        if observation.unit:
            unit = f" [{observation.unit}]"
        else:
            unit = ""
        top.set_ylabel(PARAMETERS[row] + unit, parse_math=False)
        bottom.set(xlabel="radio velocity [km/s]", ylabel="residual [σ]")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", frameon=False, fontsize="small")
    set_title(figure, shared_description(families))
    return figure
