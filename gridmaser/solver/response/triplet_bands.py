"""The triplet's bands for ordered transfer, on which the user's band and bins do not show.

Light at ϖ meets only the light at ϖ ± Δω, ϖ ± 2 Δω, … So a *comb* of those offsets is exact for any
shift. Where a comb would be too large, an *even* band interpolates the shift, and is refined until
that error is within the tolerance.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from gridmaser.physics.resolution import BLENDED_WIDTHS
from gridmaser.physics.saturation import SATURATION
from gridmaser.physics.shift import is_whole
from gridmaser.solver import scalar_model
from gridmaser.solver.problem import Cloud, Numerics
from gridmaser.solver.response.band import field_frame_seeds
from gridmaser.solver.response.triplet import ORDER, TripletBand, stencil_error, unsaturated_gain

# The most that a disturbance keeps of its size in one hop of two Zeeman shifts, in saturated gas.
_HOP_DECAY = 0.7
_MOST_REFINEMENTS = 10
# Enough to find the brightest light to about 1%.
_BINS_PER_WIDTH_FOR_A_PEAK = 16


def _may_peak_off_centre(cloud: Cloud) -> bool:
    return cloud.doppler_change != 0 or cloud.zeeman_shift > BLENDED_WIDTHS * cloud.doppler_width


def _expected_error(cloud: Cloud, step: float) -> float:
    """`resolution_error` before any march, from the slope of ln i at the edge of the saturated core."""
    depth = 4 * cloud.tau_f
    e_folds = float(scalar_model.exit_gain(np.array([depth]), field_frame_seeds(cloud)[:, 0].sum())[0])
    slope = 3 + 2 * e_folds * math.sqrt(math.log(max(depth / (e_folds + 1e-300), 1.3)))
    return 0.025 * stencil_error(cloud.zeeman_shift / step) * (slope * step / cloud.doppler_width) ** 8


def _extent(cloud: Cloud, numerics: Numerics, edge: float, hop: float) -> float:
    """How far from line centre, in s⁻¹, a band must reach to be right as far as `edge`."""
    strength = 4 * max(1, cloud.alpha_plus, cloud.alpha_minus) * max(1, cloud.eta_plus, cloud.eta_minus)
    widths = math.sqrt(math.log(100 * strength * (1 + cloud.tau_f) / numerics.tolerance))
    # Beyond this no transition is pumped enough to matter.
    outermost = cloud.zeeman_shift + abs(cloud.doppler_change) / 2
    dark = outermost + widths * cloud.doppler_width
    if _may_peak_off_centre(cloud):
        # Saturation is judged at the line's peak, wherever the user's band ends.
        edge = max(edge, outermost + cloud.doppler_width / 2)
    return max(edge, min(edge + hop * _hops_to_fade(cloud, numerics, edge, hop), dark))


def _subdivisions(cloud: Cloud, numerics: Numerics) -> int:
    """The fewest bins into which each of the user's must be cut, so that the line's peak is found."""
    if not _may_peak_off_centre(cloud):
        return 1
    return math.ceil(numerics.varpi_step * numerics.varpi_stride * _BINS_PER_WIDTH_FOR_A_PEAK / cloud.doppler_width)


def _comb(cloud: Cloud, numerics: Numerics, most_bins: float) -> TripletBand | None:
    """The exact band, unless it has more than `most_bins` on a side."""
    parts = _subdivisions(cloud, numerics)
    step = numerics.varpi_step * numerics.varpi_stride / parts
    kept = np.arange(numerics.kept_bins.size // 2 + 1) * parts
    last = kept[-1]
    if _may_peak_off_centre(cloud):
        last = max(last, math.ceil((cloud.zeeman_shift + abs(cloud.doppler_change) / 2) / step))
    bins = np.arange(last + 1)
    k = cloud.zeeman_shift / step
    if k == 0:
        return TripletBand(cloud, numerics, bins * step, 0, kept)
    if is_whole(k):
        ratio = Fraction(round(k))
    else:
        ratio = Fraction(k).limit_denominator(10**7)
    if not is_whole(k * ratio.denominator):
        return None
    # In whole units, a bin is the ratio's denominator and the shift is its numerator.
    unit = step / ratio.denominator
    wanted = bins * ratio.denominator
    period = ratio.numerator
    teeth = np.unique(np.concatenate([wanted, -wanted]) % period)
    reach = round(_extent(cloud, numerics, bins[-1] * step, 2 * cloud.zeeman_shift) / unit)
    if teeth.size * reach / period > most_bins:
        return None
    offsets = np.add.outer(np.arange(reach // period + 1) * period, teeth).ravel()
    offsets = offsets[offsets <= reach]
    return TripletBand(cloud, numerics, offsets * unit, teeth.size, offsets.searchsorted(wanted[kept]))


def _even(cloud: Cloud, numerics: Numerics, refinement: int) -> TripletBand:
    step = numerics.varpi_step * numerics.varpi_stride / refinement
    kept = np.arange(numerics.kept_bins.size // 2 + 1) * refinement
    extent = _extent(cloud, numerics, kept[-1] * step, max(2 * cloud.zeeman_shift, step))
    upper = np.arange(math.ceil(extent / step) + 2 * ORDER) * step
    return TripletBand(cloud, numerics, upper, cloud.zeeman_shift / step, kept)


def triplet_bands(cloud: Cloud, numerics: Numerics) -> Iterator[TripletBand]:
    """Ever finer bands, ending with the exact one if that comes within reach."""
    step = numerics.varpi_step * numerics.varpi_stride
    refinement = _subdivisions(cloud, numerics)
    while _expected_error(cloud, step / refinement) > numerics.tolerance / 2:
        refinement += 1 + refinement // 8
    for _ in range(_MOST_REFINEMENTS):
        even = _even(cloud, numerics, refinement)
        comb = _comb(cloud, numerics, 1.5 * even.upper.size)
        if comb:
            yield comb
            return
        yield even
        refinement += 1 + refinement // 2


def _hops_to_fade(cloud: Cloud, numerics: Numerics, edge: float, hop: float) -> int:
    """Bins two shifts apart share molecules, so an error at the band's end walks inward through saturation."""
    most = math.ceil(math.log(numerics.tolerance / 100) / math.log(_HOP_DECAY))
    varpi = edge + hop / 4 * np.arange(-4, 4 * most + 1)
    if cloud.doppler_change:
        # At most, the gain of the layer that comes nearest to each frequency.
        varpi = np.maximum(varpi - abs(cloud.doppler_change) / 2, np.minimum(varpi, cloud.zeeman_shift))
    seed = field_frame_seeds(cloud)[:, 0].sum()
    gains = (scalar_model.fastest_gain(unsaturated_gain(cloud, side * varpi)) for side in (-1, 1))
    e_folds = scalar_model.exit_gain(np.maximum(*gains) * cloud.tau_f, seed)
    # The brightest light from here outward: resolved σ lines can lie beyond a dark gap.
    brightest = np.maximum.accumulate(e_folds[::-1])[::-1][::4]
    coupling = 10 * SATURATION * seed * np.exp(brightest) * (1 + brightest)
    remaining = np.cumprod(np.minimum(coupling, _HOP_DECAY))
    return 1 + int((remaining > numerics.tolerance / 100).sum())


def amplifies_errors(cloud: Cloud) -> bool:
    """Whether the light can be nearly fully polarized, so that a faint mode with a large error may grow."""
    seeds = field_frame_seeds(cloud)
    varpi = np.linspace(-1, 1, 401) * (cloud.zeeman_shift + 3 * cloud.doppler_width)
    gain = unsaturated_gain(cloud, varpi)
    fastest = scalar_model.fastest_gain(gain) + 1e-300
    e_folds = scalar_model.exit_gain(fastest * cloud.tau_f, seeds[:, 0].min())
    degree = (np.linalg.norm(seeds[:, 1:], axis=1) / seeds[:, 0]).max()
    return bool((e_folds * (1 - gain[0] / fastest)).max() > 1 or degree > 0.5)
