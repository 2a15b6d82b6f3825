"""The triplet's gas at one depth: light in, inversions and gain out. Both marches call this.

Stokes arrays are (4, bins) in the field's frame, (i, p, w, v), so γ_u = 0.
"""

from typing import NamedTuple

import numpy as np

from gridmaser.physics import saturation
from gridmaser.physics.shift import STENCIL_REACH
from gridmaser.solver.compiled import copy_row, entry_point, from_bits, inlined, kernel, running_max
from gridmaser.solver.lanes import LANES, Lanes, if_negative, largest, read, write
from gridmaser.solver.response.moving_pump import move_pump

_rates = inlined(saturation.absorption_rates)
_inversions = inlined(saturation.inversions)
_quick_inversions = inlined(saturation.quick_inversions)
_gain = inlined(saturation.line_gain)
_polarize = inlined(saturation.polarizing_gain)


class Medium(NamedTuple):
    """The constants of a march, and its scratch space.

    The Zeeman shift is `shift` whole bins plus the fraction that `weights` interpolates to (none if
    it is empty). A `folded` band starts at line centre and stands for its mirror image too.
    The pump's centre moves by `drift` Doppler widths in each unit of τ.
    """

    c: float
    s2: float
    rotation: float
    drift: float
    alpha_minus: float
    alpha_plus: float
    eta_minus: float
    eta_plus: float
    speeds: np.ndarray  # (bins,): V/W
    pump: np.ndarray  # (bins,)
    shift: int
    weights: np.ndarray
    folded: bool
    opposite: bool
    sigma: np.ndarray  # (2, bins + 2 (shift + STENCIL_REACH)): a σ⁻ and a σ⁺ quantity before the shift
    rates: np.ndarray  # (3, bins): a₋, a₀, a₊ by velocity bin, as `absorb` leaves them
    counter_rates: np.ndarray  # (3, bins): the other ray's, by its own Doppler shift
    shifted: np.ndarray  # (2, bins)
    delta: np.ndarray  # (3, bins)
    gain: np.ndarray  # (3, bins)


@kernel
def _fill_margin(row: np.ndarray, partner: np.ndarray, margin: int, folded: bool) -> None:
    """Continue a row past the band's ends: level, or below line centre as its `partner`'s mirror image."""
    last = row.size - margin - 1
    for n in range(1, margin + 1):
        row[last + n] = row[last]
        if folded:
            row[margin - n] = partner[min(margin + n, last)]
        else:
            row[margin - n] = row[margin]


@kernel
def _read_shifted(row: np.ndarray, shift: int, direction: int, weights: np.ndarray, out: np.ndarray) -> None:
    """out[n] = row[n + direction · k], for a row with margins."""
    start = (1 + direction) * shift
    if weights.size == 0:
        copy_row(row[start + STENCIL_REACH :], out)
        return
    window = row[start:]
    turned = weights[::direction]
    w0, w1, w2, w3, w4, w5, w6, w7, w8 = turned
    for n in range(out.size):
        near = w3 * window[n + 3] + w4 * window[n + 4] + w5 * window[n + 5]
        below = w0 * window[n] + w1 * window[n + 1] + w2 * window[n + 2]
        out[n] = near + (below + w6 * window[n + 6] + w7 * window[n + 7] + w8 * window[n + 8])


@kernel
def _fill_margins(medium: Medium) -> None:
    margin = medium.shift + STENCIL_REACH
    _fill_margin(medium.sigma[0], medium.sigma[1], margin, medium.folded)
    _fill_margin(medium.sigma[1], medium.sigma[0], margin, medium.folded)


@kernel
def _zeeman_shift(medium: Medium, direction: int, minus: np.ndarray, plus: np.ndarray) -> None:
    """Read `medium.sigma`: σ⁺ at n + direction · k, and σ⁻ on the other side."""
    _read_shifted(medium.sigma[0], medium.shift, -direction, medium.weights, minus)
    _read_shifted(medium.sigma[1], medium.shift, direction, medium.weights, plus)


@kernel
def _rates_from(medium: Medium, ray: np.ndarray, shared: bool, other: np.ndarray, rates: np.ndarray) -> None:
    """Equation 1: set `rates`, in units of Γ, from the light of `ray`, and of `other` if it is `shared`."""
    margin = medium.shift + STENCIL_REACH
    c = medium.c
    s2 = medium.s2
    eta_minus = medium.eta_minus
    eta_plus = medium.eta_plus
    minus = medium.sigma[0, margin:]
    pi = rates[1]
    plus = medium.sigma[1, margin:]
    for n in range(0, pi.size, LANES):
        i = read(ray[0], n)
        p = read(ray[1], n)
        v = read(ray[3], n)
        if shared:
            i = i + read(other[0], n)
            p = p + read(other[1], n)
            v = v + read(other[3], n)
        a_minus, a_pi, a_plus = _rates(i, p, v, c, s2, eta_minus, eta_plus)
        write(minus, n, a_minus)
        write(pi, n, a_pi)
        write(plus, n, a_plus)
    _fill_margins(medium)
    _zeeman_shift(medium, -1, rates[0], rates[2])


@kernel
def absorb(medium: Medium, ray: np.ndarray, other: np.ndarray) -> None:
    """Equation 1 for two rays: set `medium.rates`, by the Doppler shift toward the first."""
    _rates_from(medium, ray, not medium.opposite, other, medium.rates)
    if not medium.opposite:
        return
    _rates_from(medium, other, False, other, medium.counter_rates)
    last = medium.pump.size - 1
    for row in range(3):
        rates = medium.rates[row]
        if medium.folded:
            # Reversing the velocity swaps σ⁺ and σ⁻.
            mirrored = medium.counter_rates[2 - row]
            for n in range(last + 1):
                rates[n] += mirrored[n]
        else:
            counter = medium.counter_rates[row]
            for n in range(last + 1):
                rates[n] += counter[last - n]


@inlined
def _bounded(rate: Lanes) -> Lanes:
    """Rounding can make a rate negative."""
    return if_negative(rate, 0.0, rate)


@kernel
def invert(medium: Medium, delta: np.ndarray) -> None:
    """Equation 2: set `delta`, (3, bins), from `medium.rates`."""
    rates = medium.rates
    pump = medium.pump
    alpha_minus = medium.alpha_minus
    alpha_plus = medium.alpha_plus
    for n in range(0, pump.size, LANES):
        a_minus = _bounded(read(rates[0], n))
        a_pi = _bounded(read(rates[1], n))
        a_plus = _bounded(read(rates[2], n))
        pumped = read(pump, n)
        pump_minus = alpha_minus * pumped
        pump_plus = alpha_plus * pumped
        if largest(a_minus + a_pi + a_plus) < 1e40:
            minus, pi, plus = _quick_inversions(a_minus, a_pi, a_plus, pump_minus, pumped, pump_plus)
        else:
            minus, pi, plus = _inversions(a_minus, a_pi, a_plus, pump_minus, pumped, pump_plus)
        write(delta[0], n, minus)
        write(delta[1], n, pi)
        write(delta[2], n, plus)


@kernel
def amplify(medium: Medium, delta: np.ndarray, gain: np.ndarray) -> None:
    """Equation 3: set `gain`, (γ_i, γ_p, γ_v) by bin and per unit τ, from the inversions."""
    bins = medium.pump.size
    margin = medium.shift + STENCIL_REACH
    c = medium.c
    s2 = medium.s2
    eta_minus = medium.eta_minus
    eta_plus = medium.eta_plus
    copy_row(delta[0], medium.sigma[0, margin : margin + bins])
    copy_row(delta[2], medium.sigma[1, margin : margin + bins])
    _fill_margins(medium)
    if medium.weights.size:
        minus = medium.shifted[0]
        pi = delta[1]
        plus = medium.shifted[1]
        _zeeman_shift(medium, 1, minus, plus)
    else:
        minus = medium.sigma[0, margin - medium.shift :]
        pi = delta[1]
        plus = medium.sigma[1, margin + medium.shift :]
    for n in range(0, bins, LANES):
        gain_i, gain_p, gain_v = _gain(read(minus, n), read(pi, n), read(plus, n), c, s2, eta_minus, eta_plus)
        write(gain[0], n, gain_i)
        write(gain[1], n, gain_p)
        write(gain[2], n, gain_v)


@kernel
def respond(medium: Medium, ray: np.ndarray, other: np.ndarray, delta: np.ndarray, gain: np.ndarray) -> None:
    """Equations 1 to 3: set the inversions and the gain that two rays leave."""
    absorb(medium, ray, other)
    invert(medium, delta)
    amplify(medium, delta, gain)


@kernel
def triplet_slope(medium: Medium, ray: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    """Equation 3: out = γ S, the change of `ray` per unit τ."""
    gain = medium.gain
    rotation = medium.rotation
    respond(medium, ray, other, medium.delta, gain)
    for n in range(0, ray.shape[1], LANES):
        i = read(ray[0], n)
        p = read(ray[1], n)
        w = read(ray[2], n)
        v = read(ray[3], n)
        gain_i = read(gain[0], n)
        di, dp, dw, dv = _polarize(i, p, w, v, read(gain[1], n), read(gain[2], n), rotation)
        write(out[0], n, di + gain_i * i)
        write(out[1], n, dp + gain_i * p)
        write(out[2], n, dw + gain_i * w)
        write(out[3], n, dv + gain_i * v)


@kernel
def triplet_growth(medium: Medium) -> float:
    """The fastest that any polarization can grow by equation 3, per unit τ."""
    gain = medium.gain
    most = 0
    for n in range(gain.shape[1]):
        most = running_max(most, abs(gain[0, n]) + abs(gain[1, n]) + abs(gain[2, n]))
    return from_bits(most)


@entry_point
def respond_at_depths(
    medium: Medium, centres: np.ndarray, light: np.ndarray, other: np.ndarray, delta: np.ndarray
) -> None:
    """Equations 1 and 2 at each depth of two rays, (depths, 4, bins); `medium.rates` keeps the last."""
    for depth in range(light.shape[0]):
        if medium.drift:
            move_pump(medium.speeds, centres[depth], medium.pump)
        absorb(medium, light[depth], other[depth])
        invert(medium, delta[depth])
