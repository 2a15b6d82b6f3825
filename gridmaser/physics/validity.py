"""Where the model holds.

The density matrix needs only R₀ ≪ W. Populations also leave out coherences and the line's dispersion; the
terms below follow how those grow, and their constants were set against the density matrix
(benchmarks/validity.py), so that the two agree wherever an excess is below 1.
"""

from typing import NamedTuple

import numpy as np

# Power broadening outgrows the paper's bins above this i (its section 7.2).
INTENSITY_LIMIT = 135.0
# The largest R₀/gΩ of populations, for linear and for circular polarization.
_LINEAR_RATE_LIMIT = 0.1
_CIRCULAR_RATE_LIMIT = 0.01
# The density matrix holds while W is this many times R₀.
_WIDTH_OVER_RATE = 10

# The rest are the calibration's. Each weighs one cause of a difference between the two responses.
_LINEAR_DEPTH = 5  # polarization grows with τ_f up to here,
_SATURATED_GROWTH = 0.3  # and with this times √τ_f
_IMPOSED_BY_PUMP = 6
_IMPOSED_BY_SEED = 100
_COHERENCE_BY_LOSS = 3.6
_COHERENCE_FROM_THE_SIDE = 0.1
_COHERENCE_BY_OBLIQUE_PUMP = 2.5
_OBLIQUE_PUMP_ONSET = 15
_NULL_MOVED_BY_FARADAY = 0.1
_LEAST_Q = 0.13  # near the van Vleck angle, over that elsewhere
_TURN_BY_SPLITTING = 0.3
_TURN_LIMIT = 0.075
_DISPERSION = 6
_DISPERSION_OF_IMPOSED = 25
_DICHROISM_BY_PUMP = 2.5
_DICHROISM_BY_SATURATION = 0.7
_V_BY_PUMP = 20
_V_BY_SEED = 2
_SEED_CONVERTED_BY_PUMP = 4
_V_BY_COHERENCE = 3.6
_V_BY_DISPERSION = 5
_LEAST_ZEEMAN_V = 3e-4

Numbers = float | np.ndarray


class Regime(NamedTuple):
    """What decides a chain's validity. Rates are in s⁻¹; each may be an array that broadcasts with the points.

    `splitting` is the largest Zeeman shift over W. `aligned` is the pump's alignment, `oblique` whether its axis
    may differ from the field, and `seeded` the seeds' fractional polarization. The rule for populations is
    `calibrated` only for uniform clouds with equal pumps, and holds nowhere else.
    """

    coherent: Numbers
    rays: Numbers
    doppler_width: Numbers
    loss_rate: Numbers
    g_omega: Numbers
    splitting: Numbers
    aligned: Numbers
    oblique: Numbers
    seeded: Numbers
    faraday: Numbers
    calibrated: Numbers


class _Causes(NamedTuple):
    """Of the differences between the two responses. All are pure numbers."""

    rate: Numbers  # R₀/gΩ
    saturation: Numbers  # R₀ / (R₀ + Γ)
    by_pump: Numbers  # the polarization that an aligned pump builds
    imposed: Numbers  # from 0 to 1: how far the pump or the seed, not saturation, sets the polarization
    faraday_angle: Numbers
    coherence: Numbers
    zeeman: Numbers  # Δω cos θ / W
    dispersion: Numbers


def _causes(regime: Regime, cos_theta: Numbers, tau_f: Numbers, peak_rate: Numbers) -> _Causes:
    g_omega = np.maximum(regime.g_omega, 1e-100)
    rate = peak_rate / g_omega
    loss = regime.loss_rate / g_omega
    # The gain that builds polarization grows ever more slowly once the core saturates.
    depth = np.minimum(tau_f, _LINEAR_DEPTH) + _SATURATED_GROWTH * np.sqrt(tau_f)
    by_pump = regime.aligned * depth
    imposed = np.minimum(_IMPOSED_BY_PUMP * by_pump + _IMPOSED_BY_SEED * regime.seeded, 1)

    # Coherences turn the polarization about the field, which shows least from the side.
    visibility = np.minimum(cos_theta + _COHERENCE_FROM_THE_SIDE + imposed, 1)
    of_light = (rate + _COHERENCE_BY_LOSS * np.minimum(loss, rate)) * visibility
    of_pump = _COHERENCE_BY_OBLIQUE_PUMP * loss * np.minimum(_OBLIQUE_PUMP_ONSET * by_pump, 1) * regime.oblique
    return _Causes(
        rate=rate,
        saturation=peak_rate / (peak_rate + regime.loss_rate),
        by_pump=by_pump,
        imposed=imposed,
        faraday_angle=regime.faraday * tau_f * cos_theta,
        coherence=of_light + of_pump,
        zeeman=regime.splitting * cos_theta,
        dispersion=regime.splitting * depth,
    )


def _linear_excess(regime: Regime, causes: _Causes, cos_theta: Numbers, peak_i: Numbers) -> np.ndarray:
    # Saturation leaves no q at the van Vleck angle, so a little u turns the EVPA. Other causes move that null.
    null_moved = np.minimum(causes.imposed + _NULL_MOVED_BY_FARADAY * causes.faraday_angle, 1)
    q = np.maximum(abs(3 * cos_theta**2 - 1) * (1 - null_moved), _LEAST_Q)
    u = causes.coherence + _TURN_BY_SPLITTING * regime.rays * causes.zeeman * causes.saturation
    excess = _largest(
        causes.rate / _LINEAR_RATE_LIMIT,
        peak_i / INTENSITY_LIMIT,
        u / (_TURN_LIMIT * q),
        causes.dispersion * (_DISPERSION + regime.rays + _DISPERSION_OF_IMPOSED * causes.imposed),
    )
    return np.asarray(excess + np.where(regime.calibrated, 0, np.inf))


def _circular_excess(regime: Regime, causes: _Causes, tau_f: Numbers) -> np.ndarray:
    # Linear dichroism comes with birefringence, which makes v from any u.
    dichroism = np.minimum(_DICHROISM_BY_PUMP * causes.by_pump + _DICHROISM_BY_SATURATION * causes.saturation**2, 1)
    from_pump = _V_BY_PUMP * causes.by_pump**2 * causes.zeeman
    converted = np.minimum(_SEED_CONVERTED_BY_PUMP * causes.by_pump + causes.saturation, 1)
    from_seed = _V_BY_SEED * regime.seeded * converted
    from_turning = dichroism**2 * (causes.faraday_angle + _V_BY_COHERENCE * causes.coherence)
    zeeman_v = np.maximum(causes.zeeman * np.minimum(tau_f, 1), _LEAST_ZEEMAN_V)
    return _largest(
        causes.rate / _CIRCULAR_RATE_LIMIT,
        (from_pump + from_seed + from_turning) / zeeman_v,
        _V_BY_DISPERSION * regime.rays**2 * causes.dispersion * causes.saturation,
    )


def excesses(
    regime: Regime, theta: Numbers, tau_f: Numbers, peak_i: Numbers, peak_rate: Numbers
) -> tuple[np.ndarray, np.ndarray]:
    """For linear and for circular polarization: the model holds below 1. NaN if unsolved.

    This is the rule of "Where the model holds" in docs/model.md. θ is in degrees, `peak_i` in I_sat, and
    `peak_rate`, R₀, in s⁻¹.
    """
    cos_theta = abs(np.cos(np.radians(theta)))
    causes = _causes(regime, cos_theta, tau_f, peak_rate)
    linear = _linear_excess(regime, causes, cos_theta, peak_i)
    circular = _largest(linear, _circular_excess(regime, causes, tau_f))
    broadening = _WIDTH_OVER_RATE * peak_rate / regime.doppler_width
    broadening = np.where(np.isfinite(peak_i), broadening, np.nan)
    return np.where(regime.coherent, broadening, linear), np.where(regime.coherent, broadening, circular)


def _largest(*terms: Numbers) -> np.ndarray:
    return np.asarray(np.maximum.reduce(np.broadcast_arrays(*terms)))
