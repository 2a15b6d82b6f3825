"""exp(G) S in closed form, for the integrated gain matrix G = G_i + K of published transfer.

K has eigenvalues ±a and ±iβ, with a² − β² = G_p² + G_v² − r² and a β = |G_v r|, so exp K is a cubic
in K. Its coefficients are means of the Stumpff functions c_n(x) = Σ xᵐ / (2m + n)! at x = a² and
x = −β². Written that way, nothing cancels near a = β = 0 and no loop has a branch or a libm call.
"""

import math

import numpy as np

from gridmaser.physics import saturation
from gridmaser.solver.compiled import INVERSE_FACTORIALS, from_bits, inlined, kernel, running_max, vector_exp

SCRATCH_ROWS = 8
_TINY = 1e-100
_polarize = inlined(saturation.polarizing_gain)


@kernel
def _stumpff(x: np.ndarray, largest: float, c2: np.ndarray, c3: np.ndarray, spare: np.ndarray) -> None:
    """c₂(x) and c₃(x): the series at x / 4ⁿ, then n doublings of √x."""
    doublings, scale = 0, 1.0
    while largest * scale > 1 and doublings < 40:
        doublings, scale = doublings + 1, scale / 4
    for n in range(x.size):
        small = x[n] * scale
        even, odd = INVERSE_FACTORIALS[18], INVERSE_FACTORIALS[19]
        for m in range(7, -1, -1):
            even = even * small + INVERSE_FACTORIALS[2 * m + 2]
            odd = odd * small + INVERSE_FACTORIALS[2 * m + 3]
        c2[n], c3[n], spare[n] = even, odd, 1 + small * odd
    for _ in range(doublings):
        for n in range(x.size):
            c0, c1 = 1 + x[n] * scale * c2[n], spare[n]
            # Restore cos² + sin² = 1, whose error a doubling can quadruple.
            unit = 2 - c0 * c0 + x[n] * scale * c1 * c1 if x[n] < 0 else 1.0
            c2[n], c3[n], spare[n] = 0.5 * unit * c1 * c1, 0.25 * (c2[n] + c0 * c3[n]), unit * c0 * c1
        scale *= 4


@kernel
def propagate(total: np.ndarray, turn: float, seed: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """out = exp(G) seed, for `total` = (G_i, G_p, G_v) by bin and `turn` = r = γ_qu τ."""
    bins = total.shape[1]
    boost, spin, per_gap = scratch[0], scratch[1], scratch[2]
    largest_boost = largest_spin = 0
    for n in range(bins):
        half, product = 0.5 * (total[1, n] ** 2 + total[2, n] ** 2 - turn * turn), (total[2, n] * turn) ** 2
        # a² and β² are the roots of a quadratic. The smaller comes from their product, to keep its digits.
        larger = abs(half) + math.sqrt(half * half + product) + _TINY
        smaller = product / larger
        boost[n], spin[n] = (larger, -smaller) if half >= 0 else (smaller, -larger)
        per_gap[n] = 1 / (larger + smaller)
        largest_boost = running_max(largest_boost, boost[n])
        largest_spin = running_max(largest_spin, spin[n])
    boost2, boost3, spin2, spin3 = scratch[3], scratch[4], scratch[5], scratch[6]
    _stumpff(boost, from_bits(largest_boost), boost2, boost3, scratch[7])
    _stumpff(spin, from_bits(largest_spin), spin2, spin3, scratch[7])
    growth = scratch[7]
    for n in range(bins):
        growth[n] = vector_exp(total[0, n])
    i0, p0, w0, v0 = seed[0], seed[1], seed[2], seed[3]
    for n in range(bins):
        of_boost, of_spin = boost[n] * per_gap[n], -spin[n] * per_gap[n]
        k0 = 1 + boost[n] * of_spin * (boost2[n] - spin2[n])
        k1 = 1 + boost[n] * of_spin * (boost3[n] - spin3[n])
        k2, k3 = of_boost * boost2[n] + of_spin * spin2[n], of_boost * boost3[n] + of_spin * spin3[n]
        gain_p, gain_v = total[1, n], total[2, n]
        i, p, w, v = _polarize(k3 * i0, k3 * p0, k3 * w0, k3 * v0, gain_p, gain_v, turn)
        i, p, w, v = _polarize(i + k2 * i0, p + k2 * p0, w + k2 * w0, v + k2 * v0, gain_p, gain_v, turn)
        i, p, w, v = _polarize(i + k1 * i0, p + k1 * p0, w + k1 * w0, v + k1 * v0, gain_p, gain_v, turn)
        out[0, n], out[1, n] = growth[n] * (i + k0 * i0), growth[n] * (p + k0 * p0)
        out[2, n], out[3, n] = growth[n] * (w + k0 * w0), growth[n] * (v + k0 * v0)
