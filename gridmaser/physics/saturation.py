"""Rates, inversions and gain of the J=1-0 triplet. Plain arithmetic, so the kernels compile these as they are.

Throughout, c = cos θ, s2 = sin² θ, and p = q cos 2φ + u sin 2φ is Stokes q across the projected field.
"""

from gridmaser.physics.values import Values

# For unpolarized light in a blended line, equations 1 to 3 give about γ = γ₀ / (1 + SATURATION · i).
SATURATION = 16 / 3


def absorption_rates(
    i: Values,
    p: Values,
    v: Values,
    c: Values | float,
    s2: Values | float,
    eta_minus: Values | float,
    eta_plus: Values | float,
) -> tuple[Values, Values, Values]:
    """Equation 1: (a₋, a₀, a₊) in units of Γ, driven by the light of one frequency bin, in I_sat.

    a₀ = 2 s² (i − p) and a± = η± [(1+c²) i + s² p ∓ 2 c v]. Light in bin n acts on the σ± molecules
    of velocity bin n ± k.
    """
    sigma = (1 + c * c) * i + s2 * p
    a_minus = eta_minus * (sigma + 2 * c * v)
    a_pi = 2 * s2 * (i - p)
    a_plus = eta_plus * (sigma - 2 * c * v)
    return a_minus, a_pi, a_plus


def inversions(
    a_minus: Values, a_pi: Values, a_plus: Values, pump_minus: Values, pump_pi: Values, pump_plus: Values
) -> tuple[Values, Values, Values]:
    """Equation 2: (δ⁻, δ⁰, δ⁺) of one velocity bin, in units of the unsaturated δ⁰: δ_t = (P_t − S) / (1 + a_t).

    S = Σ w_t P_t / (1 + Σ w_t), with w_t = a_t / (1 + a_t), is what the shared lower level takes.
    """
    left_minus = 1 / (1 + a_minus)
    left_pi = 1 / (1 + a_pi)
    left_plus = 1 / (1 + a_plus)
    w_minus = a_minus * left_minus
    w_pi = a_pi * left_pi
    w_plus = a_plus * left_plus
    shared = (w_minus * pump_minus + w_pi * pump_pi + w_plus * pump_plus) / (1 + w_minus + w_pi + w_plus)
    return (pump_minus - shared) * left_minus, (pump_pi - shared) * left_pi, (pump_plus - shared) * left_plus


def quick_inversions(
    a_minus: Values, a_pi: Values, a_plus: Values, pump_minus: Values, pump_pi: Values, pump_plus: Values
) -> tuple[Values, Values, Values]:
    """Equation 2 with one division, which costs as much as all the rest. Overflows if an a exceeds 1e50."""
    minus = 1 + a_minus
    pi = 1 + a_pi
    plus = 1 + a_plus
    others_minus = pi * plus
    others_pi = minus * plus
    others_plus = minus * pi
    w_minus = a_minus * others_minus
    w_pi = a_pi * others_pi
    w_plus = a_plus * others_plus
    product = minus * others_minus
    total = product + w_minus + w_pi + w_plus
    taken = w_minus * pump_minus + w_pi * pump_pi + w_plus * pump_plus
    scale = 1 / (product * total)
    return (
        (pump_minus * total - taken) * others_minus * scale,
        (pump_pi * total - taken) * others_pi * scale,
        (pump_plus * total - taken) * others_plus * scale,
    )


def line_gain(
    delta_minus: Values,
    delta_pi: Values,
    delta_plus: Values,
    c: Values | float,
    s2: Values | float,
    eta_minus: Values | float,
    eta_plus: Values | float,
) -> tuple[Values, Values, Values]:
    """Equation 3: (γ_i, γ_p, γ_v) of frequency bin n, per unit τ, from δ⁻ at n − k, δ⁰ at n and δ⁺ at n + k.

    On the sky, γ_q = γ_p cos 2φ and γ_u = γ_p sin 2φ.
    """
    minus = eta_minus * delta_minus
    plus = eta_plus * delta_plus
    gain_i = 2 * s2 * delta_pi + (1 + c * c) * (plus + minus)
    gain_p = s2 * (2 * delta_pi - plus - minus)
    gain_v = 2 * c * (plus - minus)
    return gain_i, gain_p, gain_v


def polarizing_gain(
    i: Values, p: Values, w: Values, v: Values, gain_p: Values, gain_v: Values, rotation: Values | float
) -> tuple[Values, Values, Values, Values]:
    """K S for S = (i, p, w, v), where the matrix of equation 3 is γ_i + K.

    `rotation` is γ_qu, and w is Stokes u in the frame of p.
    """
    to_i = -gain_p * p - gain_v * v
    to_p = rotation * w - gain_p * i
    to_w = -rotation * p
    to_v = -gain_v * i
    return to_i, to_p, to_w, to_v
