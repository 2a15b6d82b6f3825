"""How finely and how far a line must be followed in frequency.

These are first guesses, which the solver checks. They follow from the pump exp(−ϖ²/W²) and the unsaturated gain
e^(4τ); their constants were found by trial. Seeds are in I_sat.
"""

import math

from gridmaser.physics.levels import Line, reach

# The unsaturated gain per unit τ, at line centre.
_PEAK_GAIN = 4
# Gas is left out where all its gain is below the tolerance over this.
_WING_MARGIN = 200
# Hyperfine components blur each other's edges.
_HYPERFINE_BLUR = 0.8
# How strongly neighbouring bins are coupled: for each Doppler width of splitting, by dispersion, and at least.
_COUPLING_BY_SPLITTING = 30
_COUPLING_BY_DISPERSION = 0.03
_LEAST_COUPLING = 1e-4
# The e-folds by which the error falls as the bins in a Doppler width grow by the edge's steepness.
_CONVERGENCE_ON_BINS = 14
_CONVERGENCE_BETWEEN_BINS = 6.5
_FEWEST_ON_BINS = 6.0
_FEWEST_BETWEEN_BINS = 12.0
# A line peaks at its centre if its Zeeman shifts are below this many Doppler widths. An unsaturated line is narrow,
# and splits long before its components lie a width apart.
BLENDED_WIDTHS = 0.1
# A brighter seed saturates the gas at every frequency. The high tensor ranks of ρ are then small, like the inversion
# itself, and yet they matter, so their size no longer shows when they may be left out.
BRIGHTEST_SEED_TO_TRUNCATE = 1e-3


def pumped_widths(tau_f: float, tolerance: float) -> float:
    """The speed, in Doppler widths, beyond which all the gain is a small share of the tolerance."""
    return math.sqrt(math.log(_WING_MARGIN * (1 + tau_f) / tolerance))


def edge_steepness(tau_f: float, seed: float) -> float:
    """The change of ln i over one Doppler width, at the edge of the saturated core."""
    depth = _PEAK_GAIN * tau_f
    e_folds = max(min(depth, math.log1p(depth / seed)), 1.0)
    return 3 + 2 * e_folds * math.sqrt(math.log(max(depth / e_folds, 1.1)))


def bins_per_width(
    line: Line, coherent: bool, width: float, tau_f: float, seed: float, tolerance: float
) -> tuple[float, float]:
    """Bins in a Doppler `width` (s⁻¹): for light that is right on them, and that can be interpolated too."""
    slope = edge_steepness(tau_f, seed)
    if len(line) > 1 and not coherent:
        slope *= _HYPERFINE_BLUR
    coupling = min(_COUPLING_BY_SPLITTING * reach(line) / width, 1.0)
    coupling = max(coupling, _LEAST_COUPLING)
    if coherent:
        coupling = max(coupling, _COUPLING_BY_DISPERSION)
    on_bins = slope * max(math.log(coupling / tolerance), 2.0) / _CONVERGENCE_ON_BINS
    between_bins = slope * math.log(1 / tolerance) / _CONVERGENCE_BETWEEN_BINS
    return max(on_bins, _FEWEST_ON_BINS), max(between_bins, on_bins, _FEWEST_BETWEEN_BINS)


def widths_needed(tau_f: float, seed: float) -> dict[str, float]:
    """How far past the outermost transition, in Doppler widths, a band must reach for each quantity to hold to 1%.

    These bound what SiO, OH and water needed for τ_f from 0.1 to 400, and seeds from 1e-14 to 1e-3.
    """
    e_folds_to_saturate = max(math.log(1 / seed), 1.0)
    # v/i peaks just outside the saturated core, or, if there is none, where the Doppler profile is steepest.
    core_squared = math.log(max(_PEAK_GAIN * tau_f / e_folds_to_saturate, 0.1))
    peak_of_m_c = math.sqrt(max(core_squared + 0.7, 0.5))
    # The unsaturated line narrows as it grows.
    unsaturated_wings = 1.82 / math.sqrt(1 + 0.7 * tau_f)
    return {"R0": 0.0, "fwhm": 0.85, "p_c": 0.9, "peak_m_c": peak_of_m_c, "R": max(peak_of_m_c, unsaturated_wings)}
