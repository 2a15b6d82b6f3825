"""Fitting one feature's Stokes spectra."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from gridmaser.analysis.fitting import reporting
from gridmaser.analysis.fitting.families import Family
from gridmaser.analysis.fitting.sampling import sample, separate
from gridmaser.analysis.fitting.spectrum_model import SpectrumModel
from gridmaser.analysis.observed.spectrum import PARAMETERS, Spectrum
from gridmaser.errors import BadInput

_DRAWS, _LEAST_PROBABILITY = 1000, 1e-3
# Draws this near an end of an axis have reached it.
_EDGE = 0.02
_COLUMNS = ("dof", "velocity", "velocity_err", "flux_scale", "flux_scale_err", "leak", "leak_err")


@dataclass(frozen=True)
class SpectrumSolution:
    """Its `draws` and `best` parameters, and the log of its share of the evidence."""

    model: SpectrumModel
    draws: np.ndarray
    draws_chi2: np.ndarray
    best: np.ndarray
    chi2: float
    log_weight: float

    @property
    def is_acceptable(self) -> bool:
        """At 3σ."""
        return bool(self.chi2 <= special.chdtri(max(self.model.degrees_of_freedom, 1), 0.0027))


def _polished(model: SpectrumModel, draws: np.ndarray, chi2: np.ndarray) -> tuple[np.ndarray, float]:
    """The least χ² near the draws. A faint pull to their middle settles the directions that nothing measures."""
    start = draws[chi2.argmin()]
    offsets = draws - start
    offsets[:, model.periodic] -= offsets[:, model.periodic].round()
    middle, spread = start + np.median(offsets, axis=0), offsets.std(axis=0) + 1e-9

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.nan_to_num(model.residuals(x[None]).ravel(), nan=1e6), 0.2 * (x - middle) / spread])

    bounds = np.where(model.periodic, -np.inf, 0), np.where(model.periodic, np.inf, 1)
    best = optimize.least_squares(residuals, start, bounds=bounds, x_scale=spread, max_nfev=30).x
    return best, float(model.chi2(best[None])[0])


def _solutions(model: SpectrumModel) -> list[SpectrumSolution]:
    if (found := sample(model.chi2, model.periodic, _DRAWS)) is None:
        return []
    trial = model.trial(found.draws)
    groups = separate(found.draws[:, : len(model.free) + 1], np.arange(_DRAWS))
    if model.has_linear:
        # The two sides of the van Vleck angle put the field 90° apart, however close they lie in θ.
        sides = np.cos(np.radians(2 * trial.from_field))[:, None]
        groups = [
            part for group in groups for part in (separate(sides, group) if np.ptp(sides[group]) > 1.5 else [group])
        ]
    solutions = []
    for members in groups:
        draws, chi2 = found.draws[members], found.chi2[members]
        weight = found.evidence + np.log(members.size / _DRAWS)
        solutions.append(SpectrumSolution(model, draws, chi2, *_polished(model, draws, chi2), weight))
    return solutions


def find_solutions(families: Sequence[Family], spectrum: Spectrum, leak: bool) -> list[SpectrumSolution]:
    """The acceptable ones, the most probable first; or, if there is none, the best one."""
    for name, flux, noise in zip(PARAMETERS, spectrum.flux, spectrum.noise, strict=True):
        if (lacking := np.isfinite(flux) & np.isnan(noise)).any():
            raise BadInput(
                f"{spectrum.source}: {name} needs a positive error, and has none at {spectrum.axis[lacking][0]:g}; "
                f"add the column {name}_err, or give --noise."
            )
    # The matrices are small, and on a busy machine more threads only wait for each other.
    with threadpool_limits(1):
        found = [solution for family in families for solution in _solutions(SpectrumModel(family, spectrum, leak))]
    if not found:
        raise BadInput("No solved points surround the selection.")
    good = sorted((solution for solution in found if solution.is_acceptable), key=lambda one: -one.log_weight)
    likely = [solution for solution in good if solution.log_weight > good[0].log_weight + np.log(_LEAST_PROBABILITY)]
    return likely or [min(found, key=lambda solution: solution.chi2)]


def _is_coarse(solution: SpectrumSolution) -> bool:
    """Whether a cruder interpolation changes the model by more than the noise would hide."""
    cubic, quadratic = (solution.model.residuals(solution.best[None], points) for points in (4, 3))
    return bool(not ((cubic - quadratic) ** 2).sum() / 4 <= 4)


def _axis_notes(solution: SpectrumSolution, places: np.ndarray) -> Iterator[str]:
    model, good = solution.model, solution.draws[solution.draws_chi2 <= np.median(solution.draws_chi2)]
    for column, number in enumerate(model.free):
        axis = model.ranges[number]
        ends = [(side, (side + 1) / 2) for side, is_open in zip((-1, 1), axis.open_ends, strict=True) if is_open]
        reached = [side for side, end in ends if abs(good[:, column] - end).min() < _EDGE]
        on_edge = any(abs(solution.best[column] - end) < _EDGE / 10 for _, end in ends)
        yield from reporting.axis_notes(axis, places[:, number], reached, on_edge)


def _row(solution: SpectrumSolution) -> dict[str, Any]:
    model, family = solution.model, solution.model.family
    best, drawn = model.trial(solution.best[None]), model.trial(solution.draws)
    scalars = {name: float(model.emulator.scalar(best.weights, name)[0]) for name in model.emulator.names}
    notes = [*family.notes, *_axis_notes(solution, drawn.places)]
    notes += reporting.validity_notes(scalars["excess"], scalars["circular_excess"], bool(model.has[3]))
    notes += [reporting.TOO_COARSE] * _is_coarse(solution)
    row: dict[str, Any] = family.assumptions | family.place_columns | {"notes": "; ".join(notes)}
    for number, name in enumerate(family.dims):
        row |= reporting.interval(name, best.places[0, number], drawn.places[:, number])
    row |= {name: np.exp(scalars[name]) for name in reporting.DERIVED}
    row["R0_over_g_omega"] /= max(row["B"], 1e-100)
    row |= {"velocity": best.velocity[0], "velocity_err": drawn.velocity.std()}
    # The linear parameters are at their best in every draw, so their own noise is added.
    flux, fluxes = model.peak_flux(best)[0], model.peak_flux(model.trial(solution.draws[::5]))
    shape = best.model[0, 0] / flux
    own = 1 / np.linalg.norm(shape * model.inverse_noise[:, 0], axis=1).clip(1e-300)
    row |= {"flux_scale": flux, "flux_scale_err": np.hypot(fluxes.std(), own[0])}
    if model.fits_leak:
        row |= {"leak": best.leak[0], "leak_err": np.hypot(drawn.leak.std(), own[3] / flux)}
    if model.has_linear:
        angle = best.field_angle[0]
        row |= {"field_angle": angle, "field_angle_err": reporting.angle_spread(drawn.field_angle, angle)}
        row["field_angle_reversed"] = (angle + 2 * best.from_field[0]) % 180
    return row


def _no_fit_note(solution: SpectrumSolution) -> str:
    causes = "the spectrum may be a blend of features, or its noise understated"
    if "doppler_width_kms" in solution.model.family.assumptions:
        causes += ", or its Doppler width not the sweep's"
    note = (
        f"nothing fits (χ² is {solution.chi2:.0f} for {solution.model.degrees_of_freedom} degrees of freedom: {causes})"
    )
    return note + f"; {reporting.TOO_COARSE}" * _is_coarse(solution)


def spectrum_table(families: Sequence[Family], solutions: Sequence[SpectrumSolution], name: str) -> pd.DataFrame:
    """A row for each solution, or one that says why there is none."""
    shares = special.softmax([solution.log_weight for solution in solutions])
    rows = []
    for number, (solution, share) in enumerate(zip(solutions, shares, strict=True), 1):
        row = {"name": name, "chi2": solution.chi2, "dof": solution.model.degrees_of_freedom}
        if solution.is_acceptable:
            rows.append(row | _row(solution) | {"solution": number, "probability": share})
        else:
            rows.append(row | {"solution": 0, "notes": _no_fit_note(solution)})
    return reporting.result_table(families, rows, _COLUMNS)
