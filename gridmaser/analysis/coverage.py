"""Warnings that a dataset's bins end too soon for a quantity, or lie too far apart."""

import numpy as np
import xarray as xr

from gridmaser.analysis.context import along
from gridmaser.analysis.profiles import pick
from gridmaser.analysis.setting import ChainDescription, Setting
from gridmaser.errors import BadInput, warn
from gridmaser.job.band import SHAPE_QUANTITIES, edges_needed, usable_edge, widest_step

# The peaks of v fall between bins, which costs p_c up to (h / 2σ)², and half of that as a rule. The FWHM loses less.
_SHARPEST_PEAK = {"p_c": 0.08, "fwhm": 0.3}


def _largest_gap(varpi: np.ndarray, edge: float) -> float:
    """Between neighbouring bins, of those that reach inside ±edge."""
    rising = np.sort(varpi)
    inside = (rising[1:] > -edge) & (rising[:-1] < edge)
    return float(np.diff(rising)[inside].max(initial=0))


def _sharpness(intensity: np.ndarray, varpi: np.ndarray) -> np.ndarray:
    """(h / σ)² of each spectrum, for the step h between its bins and the Gaussian σ of its peak."""
    if varpi.size < 3:
        return np.zeros(())
    light = intensity[..., np.argsort(varpi)]
    peak = np.nan_to_num(light).argmax(axis=-1)
    before, middle, after = (np.log(pick(light, peak + side)) for side in (-1, 0, 1))
    # A difference of two spectra is no line.
    is_line = (peak > 0) & (peak < varpi.size - 1) & ~(light <= 0).any(axis=-1)
    return np.where(is_line, 2 * middle - before - after, 0)


def _one_side_will_do(chain: ChainDescription, need: str, varpi: np.ndarray) -> bool:
    """Either half of a symmetric line has the peak of |m_c|."""
    return need == "peak_m_c" and chain.parameters.simplified.is_symmetric and 0 in varpi


def warn_if_cut_off(dataset: xr.Dataset, quantity: str, like: str | None = None) -> None:
    """Judged by the coordinate alone, so that nothing is computed. `like` names a quantity with the same needs."""
    setting = Setting(dataset)
    varpi = dataset["varpi"].values.ravel()
    if not setting.depths or not varpi.size:
        return
    need = like or quantity
    sides = -varpi.min(), varpi.max()

    def shortfall(chain: ChainDescription) -> float:
        if _one_side_will_do(chain, need, varpi):
            edge = max(sides)
        else:
            edge = min(sides)
        if not chain.has_wide_band:
            # A join with a wider band adds empty bins.
            edge = min(edge, usable_edge(chain.parameters, chain.grid))
        return float(edges_needed(chain.parameters, setting.depths)[need] - edge)

    def excess_step(chain: ChainDescription) -> float:
        gap = _largest_gap(varpi, edges_needed(chain.parameters, setting.depths)[need])
        return gap - widest_step(chain.parameters)

    if setting.largest(shortfall) > 0:
        warn(
            f"The band, from {-sides[0]:.4g} to {sides[1]:.4g} s⁻¹, cuts off what {quantity} may need. Select more "
            "of varpi, or solve on a wider [grid]; gridmaser plan says how wide.",
            stacklevel=3,
        )
    if need in SHAPE_QUANTITIES and setting.largest(excess_step) > 0:
        warn(f"The bins lie too far apart to follow the line, which {quantity} needs; keep finer ones.", stacklevel=3)


def checked_for_masks(result: xr.DataArray, dataset: xr.Dataset, need: str) -> xr.DataArray:
    """The result, which warns as it is computed if bins that it needs are NaN, or too few for a narrow line."""
    setting = Setting(dataset)
    varpi = dataset["varpi"].values
    if not setting.depths:
        return result
    try:
        edge = setting.each_described(lambda chain: edges_needed(chain.parameters, setting.depths)[need])
        step = setting.each(widest_step)
    except BadInput:
        # A dropped coordinate is no reason to refuse.
        edge = xr.DataArray(setting.largest(lambda chain: edges_needed(chain.parameters, setting.depths)[need]))
        step = xr.DataArray(-setting.largest(lambda chain: -widest_step(chain.parameters)))

    step_here = _largest_gap(varpi, np.inf)

    def check(intensity: np.ndarray, edges: np.ndarray, steps: np.ndarray) -> np.ndarray:
        # Bins that are too far apart for any line have had their warning.
        is_too_narrow = (_sharpness(intensity, varpi) > _SHARPEST_PEAK.get(need, np.inf)) & (step_here <= steps)
        if is_too_narrow.any():
            warn(f"The line is so narrow beside its bins that {need} may be off by over 1%; keep finer ones.")
        known = np.isfinite(intensity)
        is_masked, edges, steps = np.broadcast_arrays(known.any(axis=-1) & ~known.all(axis=-1), edges, steps)
        known = np.broadcast_to(known, (*is_masked.shape, varpi.size))
        for row in map(tuple, np.argwhere(is_masked)):
            kept = varpi[known[row]]
            if min(-kept.min(), kept.max()) < edges[row] or _largest_gap(kept, edges[row]) > steps[row]:
                warn(f"A mask cuts off bins that {need} may need; take it before masking.", stacklevel=3)
                break
        return np.zeros(is_masked.shape)

    zeros = along(check, "varpi", dataset["stokes_i"], edge, step)
    return xr.DataArray(result + zeros)
