"""How finely and how far a line must be followed in frequency. These are first guesses, which the solver checks."""

import math

from gridmaser.physics.levels import Line, reach


def pumped_widths(tau_f: float, tolerance: float) -> float:
    """The speed, in Doppler widths, beyond which all the gain is a small share of the tolerance."""
    return math.sqrt(math.log(200 * (1 + tau_f) / tolerance))


def edge_steepness(tau_f: float, seed: float) -> float:
    """The change of ln i over one Doppler width, at the edge of the saturated core."""
    depth = 4 * tau_f
    e_folds = max(min(depth, math.log1p(depth / seed)), 1.0)
    return 3 + 2 * e_folds * math.sqrt(math.log(max(depth / e_folds, 1.1)))


def bins_per_width(
    line: Line, coherent: bool, width: float, tau_f: float, seed: float, tolerance: float
) -> tuple[float, float]:
    """For light that is right on the bins, and for light that can be interpolated between them."""
    slope = edge_steepness(tau_f, seed)
    # Hyperfine components blur each other's edges.
    slope *= 0.8 if len(line) > 1 and not coherent else 1
    coupling = max(min(30 * reach(line) / width, 1.0), 0.03 * coherent, 1e-4)
    on_bins = slope * max(math.log(coupling / tolerance), 2.0) / 14
    return max(on_bins, 6.0), max(slope * math.log(1 / tolerance) / 6.5, on_bins, 12.0)


def widths_needed(tau_f: float, seed: float) -> dict[str, float]:
    """How far past the outermost transition, in Doppler widths, a band must reach for each quantity to hold to 1%.

    These bound what SiO, OH and water needed for τ_f from 0.1 to 400, and seeds from 1e-14 to 1e-3.
    """
    e_folds_to_saturate = max(math.log(1 / seed), 1.0)
    # v/i peaks just outside the saturated core, or, if there is none, where the Doppler profile is steepest.
    core_squared = math.log(max(4 * tau_f / e_folds_to_saturate, 0.1))
    peak_of_m_c = math.sqrt(max(core_squared + 0.7, 0.5))
    # The unsaturated line narrows as it grows.
    unsaturated_wings = 1.82 / math.sqrt(1 + 0.7 * tau_f)
    return {"R0": 0.0, "fwhm": 0.85, "p_c": 0.9, "peak_m_c": peak_of_m_c, "R": max(peak_of_m_c, unsaturated_wings)}
