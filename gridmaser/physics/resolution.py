"""How finely and how far a line must be followed in frequency. These are first guesses, which the solver checks."""

import math

from gridmaser.physics.levels import Line, reach


def pumped_widths(tau_f: float, tolerance: float) -> float:
    """The speed, in Doppler widths, beyond which all the gain is a small share of the tolerance."""
    return math.sqrt(math.log(200 * (1 + tau_f) / tolerance))


def bins_per_width(
    line: Line, coherent: bool, width: float, tau_f: float, seed: float, tolerance: float
) -> tuple[float, float]:
    """For light that is right on the bins, and for light that can be interpolated between them."""
    depth = 4 * tau_f
    e_folds = max(min(depth, math.log1p(depth / seed)), 1.0)
    # Of ln i, at the edge of the saturated core.
    slope = 3 + 2 * e_folds * math.sqrt(math.log(max(depth / e_folds, 1.1)))
    # Hyperfine components blur each other's edges.
    slope *= 0.8 if len(line) > 1 and not coherent else 1
    coupling = max(min(30 * reach(line) / width, 1.0), 0.03 * coherent, 1e-4)
    on_bins = slope * max(math.log(coupling / tolerance), 2.0) / 14
    return max(on_bins, 6.0), max(slope * math.log(1 / tolerance) / 6.5, on_bins, 12.0)
