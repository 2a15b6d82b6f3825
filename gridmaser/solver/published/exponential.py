"""exp(G) S in closed form, where G = G_i + K is the matrix of equation 3, integrated over τ.

K has eigenvalues ±a and ±iβ, with a² − β² = G_p² + G_v² − r² and a β = |G_v r|, so exp K is a cubic
in K. Its coefficients are means of the Stumpff functions c_n(x) = Σ xᵐ / (2m + n)! at x = a² and
x = −β². Written that way, nothing cancels near a = β = 0.
"""

import numpy as np

from gridmaser.physics import saturation
from gridmaser.solver.compiled import inlined, kernel
from gridmaser.solver.lane_exp import INVERSE_FACTORIALS, lanes_exp
from gridmaser.solver.lanes import LANES, Lanes, if_negative, largest, read, root, size_of, spread, write

_TINY = 1e-100
_polarize = inlined(saturation.polarizing_gain)


@inlined
def _stumpff(x: Lanes, is_negative: bool) -> tuple[Lanes, Lanes]:
    """c₂(x) and c₃(x): the series at x / 4ⁿ, then n doublings of √x."""
    most = largest(x)
    doublings = 0
    scale = 1.0
    while most * scale > 1 and doublings < 40:
        doublings = doublings + 1
        scale = scale / 4
    x = x * scale
    c2 = spread(INVERSE_FACTORIALS[18])
    c3 = spread(INVERSE_FACTORIALS[19])
    for m in range(7, -1, -1):
        c2 = c2 * x + INVERSE_FACTORIALS[2 * m + 2]
        c3 = c3 * x + INVERSE_FACTORIALS[2 * m + 3]
    c1 = 1 + x * c3
    for _ in range(doublings):
        c0 = 1 + x * c2
        # Restore cos² + sin² = 1, whose error a doubling can quadruple.
        if is_negative:
            unit = (2 - c0 * c0 + x * c1 * c1) * c1
        else:
            unit = c1
        c1, c2, c3, x = unit * c0, 0.5 * unit * c1, 0.25 * (c2 + c0 * c3), 4 * x
    return c2, c3


@inlined
def _cubic(gain_p: Lanes, gain_v: Lanes, turn: float) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The coefficients of 1, K, K² and K³ in exp K."""
    half = 0.5 * (gain_p * gain_p + gain_v * gain_v - turn * turn)
    product = gain_v * gain_v * (turn * turn)
    # a² and β² are the roots of a quadratic. The smaller comes from their product, to keep its digits.
    half_gap = root(half * half + product) + _TINY
    larger = size_of(half) + half_gap
    reciprocal = 1 / (larger * half_gap)
    smaller = product * half_gap * reciprocal
    lesser = 0.5 * smaller * larger * reciprocal
    boost = if_negative(half, smaller, larger)
    spin = -if_negative(half, larger, smaller)
    boost2, boost3 = _stumpff(boost, False)
    spin2, spin3 = _stumpff(spin, True)
    of_boost = if_negative(half, lesser, 1 - lesser)
    of_spin = if_negative(half, 1 - lesser, lesser)
    k0 = 1 + boost * of_spin * (boost2 - spin2)
    k1 = 1 + boost * of_spin * (boost3 - spin3)
    return k0, k1, of_boost * boost2 + of_spin * spin2, of_boost * boost3 + of_spin * spin3


@kernel
def propagate(total: np.ndarray, turn: float, seed: np.ndarray, out: np.ndarray, stale: np.ndarray) -> None:
    """out = exp(G) seed, for `total` = (G_i, G_p, G_v) by bin and `turn` = r = γ_qu τ, in the `stale` blocks."""
    i0 = seed[0]
    p0 = seed[1]
    w0 = seed[2]
    v0 = seed[3]
    for n in range(0, total.shape[1], LANES):
        if not stale[n // LANES]:
            continue
        gain_p = read(total[1], n)
        gain_v = read(total[2], n)
        if turn:
            k0, k1, k2, k3 = _cubic(gain_p, gain_v, turn)
        else:
            k0 = k1 = spread(1.0)
            k2, k3 = _stumpff(gain_p * gain_p + gain_v * gain_v, False)
        i, p, w, v = _polarize(k3 * i0, k3 * p0, k3 * w0, k3 * v0, gain_p, gain_v, turn)
        i, p, w, v = _polarize(i + k2 * i0, p + k2 * p0, w + k2 * w0, v + k2 * v0, gain_p, gain_v, turn)
        i, p, w, v = _polarize(i + k1 * i0, p + k1 * p0, w + k1 * w0, v + k1 * v0, gain_p, gain_v, turn)
        growth = lanes_exp(read(total[0], n))
        write(out[0], n, growth * (i + k0 * i0))
        write(out[1], n, growth * (p + k0 * p0))
        write(out[2], n, growth * (w + k0 * w0))
        write(out[3], n, growth * (v + k0 * v0))
