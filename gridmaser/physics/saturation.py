"""Rates, inversions and gain of the J=1-0 triplet. Plain arithmetic, so the kernels compile these as they are.

Throughout, c = cos θ, s2 = sin² θ, and p = q cos 2φ + u sin 2φ is Stokes q across the projected field.
"""

from typing import Any


def absorption_rates(i: Any, p: Any, v: Any, c: Any, s2: Any, eta_minus: Any, eta_plus: Any) -> tuple[Any, Any, Any]:
    """(a₋, a₀, a₊) in units of Γ, driven by the light of one frequency bin.

    a₀ = 2 s² (i − p) and a± = η± [(1+c²) i + s² p ∓ 2 c v]. Light in bin n acts on the σ± molecules
    of velocity bin n ± k.
    """
    sigma = (1 + c * c) * i + s2 * p
    return eta_minus * (sigma + 2 * c * v), 2 * s2 * (i - p), eta_plus * (sigma - 2 * c * v)


def inversions(
    a_minus: Any, a_pi: Any, a_plus: Any, pump_minus: Any, pump_pi: Any, pump_plus: Any
) -> tuple[Any, Any, Any]:
    """(δ⁻, δ⁰, δ⁺) of one velocity bin: δ_t = (P_t − S) / (1 + a_t).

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
    a_minus: Any, a_pi: Any, a_plus: Any, pump_minus: Any, pump_pi: Any, pump_plus: Any
) -> tuple[Any, Any, Any]:
    """The same with one division, which costs as much as all the rest. Overflows if an a exceeds 1e50."""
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
    delta_minus: Any, delta_pi: Any, delta_plus: Any, c: Any, s2: Any, eta_minus: Any, eta_plus: Any
) -> tuple[Any, Any, Any]:
    """(γ_i, γ_p, γ_v) of frequency bin n, from δ⁻ at n − k, δ⁰ at n and δ⁺ at n + k.

    On the sky, γ_q = γ_p cos 2φ and γ_u = γ_p sin 2φ.
    """
    minus = eta_minus * delta_minus
    plus = eta_plus * delta_plus
    gain_i = 2 * s2 * delta_pi + (1 + c * c) * (plus + minus)
    return gain_i, s2 * (2 * delta_pi - plus - minus), 2 * c * (plus - minus)


def polarizing_gain(
    i: Any, p: Any, w: Any, v: Any, gain_p: Any, gain_v: Any, rotation: Any
) -> tuple[Any, Any, Any, Any]:
    """K S, where the gain matrix is γ_i + K, `rotation` is γ_qu, and w is Stokes u in the frame of p."""
    return -gain_p * p - gain_v * v, rotation * w - gain_p * i, -rotation * p, -gain_v * i
