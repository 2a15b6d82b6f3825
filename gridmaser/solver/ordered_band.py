"""The band for ordered transfer: padded and refined so that neither its ends nor its bins show."""

import math
from fractions import Fraction

import numpy as np

from gridmaser.physics.shift import STENCIL_REACH, is_whole
from gridmaser.solver import scalar_model
from gridmaser.solver.band import Band, field_frame_seeds, unsaturated_gain
from gridmaser.solver.problem import Cloud, Numerics

_ORDER = 2 * STENCIL_REACH + 1
# The most that a disturbance keeps of its size in one hop of two Zeeman shifts, in saturated gas.
_HOP_DECAY = 0.7


def _stencil_error(k: float) -> float:
    """The error of interpolating a shift of k bins, per unit of the function's ninth difference."""
    offsets = k - round(k) - np.arange(-STENCIL_REACH, STENCIL_REACH + 1)
    return abs(np.prod(offsets)) / math.factorial(_ORDER)


def first_refinement(cloud: Cloud, numerics: Numerics) -> int:
    """Enough bins, to each of the user's, to follow the edge of the saturated core across the line."""
    k = cloud.zeeman_shift / numerics.varpi_step
    depth = 4 * cloud.tau_f
    e_folds = float(scalar_model.exit_gain(np.array([depth]), field_frame_seeds(cloud)[:, 0].sum())[0])
    slope = 3 + 2 * e_folds * math.sqrt(math.log(max(depth / (e_folds + 1e-300), 1.3)))
    return max(1, math.ceil(slope * numerics.varpi_step / cloud.doppler_width)) if k else 1


def padded_band(cloud: Cloud, numerics: Numerics, refinement: int) -> Band:
    """A band at least this fine, unless a coarser one makes the shift whole and so needs no interpolation."""
    k = cloud.zeeman_shift / numerics.varpi_step
    exact = Fraction(k).limit_denominator(refinement + refinement // 2).denominator
    refinement = exact if is_whole(k * exact) else refinement
    step, k = numerics.varpi_step / refinement, k * refinement
    edge, stencil = numerics.varpi_bins // 2 * refinement, 0 if is_whole(k) else 2 * STENCIL_REACH
    hop = max(math.ceil(2 * k), 1)
    # Beyond `dark` no transition is pumped enough to matter.
    strength = 4 * max(1, cloud.alpha_plus, cloud.alpha_minus) * max(1, cloud.eta_plus, cloud.eta_minus)
    widths = math.sqrt(math.log(100 * strength * (1 + cloud.tau_f) / numerics.tolerance))
    dark = math.ceil(k + widths * cloud.doppler_width / step) + stencil
    pad = _hops_to_fade(cloud, numerics, edge * step, hop * step) * hop + 2 * stencil
    return Band(cloud, numerics, max(edge, min(edge + pad, dark)), refinement)


def _hops_to_fade(cloud: Cloud, numerics: Numerics, edge: float, hop: float) -> int:
    """Bins two shifts apart share molecules, so an error at the band's end walks inward through saturation."""
    most = math.ceil(math.log(numerics.tolerance / 100) / math.log(_HOP_DECAY))
    varpi = edge + hop / 4 * np.arange(-4, 4 * most + 1)
    seed = field_frame_seeds(cloud)[:, 0].sum()
    gains = (scalar_model.fastest_gain(unsaturated_gain(cloud, side * varpi)) for side in (-1, 1))
    e_folds = scalar_model.exit_gain(np.maximum(*gains) * cloud.tau_f, seed)
    # The brightest light from here outward: resolved σ lines can lie beyond a dark gap.
    brightest = np.maximum.accumulate(e_folds[::-1])[::-1][::4]
    coupling = 10 * scalar_model.SATURATION * seed * np.exp(brightest) * (1 + brightest)
    remaining = np.cumprod(np.minimum(coupling, _HOP_DECAY))
    return 1 + int((remaining > numerics.tolerance / 100).sum())


def interpolation_error(band: Band, faces: np.ndarray) -> float:
    """An estimate, relative to i, of what interpolating the shift did to the light at `faces`."""
    if band.medium.weights.size == 0:
        return 0.0
    delta = band.inversions(faces)
    inside = abs(band.varpi) <= band.numerics.varpi_bins // 2 * band.numerics.varpi_step + _ORDER * band.step
    delta, faces = delta[..., inside], faces[..., inside]
    if band.folded:
        delta = np.concatenate([delta[:, ::-1, _ORDER:0:-1], delta], axis=-1)
    roughness = abs(np.diff(delta, _ORDER)).max(initial=0.0)
    return _stencil_error(band.cloud.zeeman_shift / band.step) * roughness * 4 * band.cloud.tau_f
