"""Where the model holds.

The density matrix needs only R₀ ≪ W. Populations also leave out coherences and the line's dispersion; the
terms below follow how those grow, and their constants were set against the density matrix
(benchmarks/validity.py), so that the two agree wherever an excess is below 1.
"""

from typing import NamedTuple

import numpy as np

# Power broadening outgrows the paper's bins above this i (its section 7.2).
INTENSITY_LIMIT = 135.0
Values = float | np.ndarray


class Regime(NamedTuple):
    """What decides a chain's validity. Rates are in s⁻¹; each may be an array that broadcasts with the points.

    `splitting` is the largest Zeeman shift over W. `aligned` is the pump's alignment, `oblique` whether its axis
    may differ from the field, and `seeded` the seeds' fractional polarization. The rule for populations is
    `calibrated` only for uniform clouds with equal pumps, and holds nowhere else.
    """

    coherent: Values
    rays: Values
    doppler_width: Values
    loss_rate: Values
    g_omega: Values
    splitting: Values
    aligned: Values
    oblique: Values
    seeded: Values
    faraday: Values
    calibrated: Values


def excesses(
    regime: Regime, theta: Values, tau_f: Values, peak_i: Values, centre_rate: Values
) -> tuple[np.ndarray, np.ndarray]:
    """For linear and for circular polarization: the model holds below 1. NaN if unsolved."""
    g_omega = np.maximum(regime.g_omega, 1e-100)
    c = abs(np.cos(np.radians(theta)))
    rate = centre_rate / g_omega
    loss = regime.loss_rate / g_omega
    saturation = centre_rate / (centre_rate + regime.loss_rate)
    # The gain that builds polarization grows ever more slowly once the core saturates.
    depth = np.minimum(tau_f, 5) + 0.3 * np.sqrt(tau_f)
    pumped = regime.aligned * depth
    turned = regime.faraday * tau_f * c
    imposed = np.minimum(6 * pumped + 100 * regime.seeded, 1)
    # Coherences turn the polarization about the field, which shows least from the side.
    coherence = (rate + 3.6 * np.minimum(loss, rate)) * np.minimum(c + 0.1 + imposed, 1)
    coherence = coherence + 2.5 * loss * np.minimum(15 * pumped, 1) * regime.oblique
    # Saturation leaves no q at the van Vleck angle, so a little u turns the EVPA. Other causes move that null.
    margin = np.maximum(abs(3 * c**2 - 1) * (1 - np.minimum(imposed + 0.1 * turned, 1)), 0.13)
    zeeman = regime.splitting * c
    dispersion = regime.splitting * depth
    linear = _largest(
        rate / 0.1,
        peak_i / INTENSITY_LIMIT,
        (coherence + 0.3 * regime.rays * zeeman * saturation) / (0.075 * margin),
        dispersion * (6 + regime.rays + 25 * imposed),
    )
    linear = linear + np.where(regime.calibrated, 0, np.inf)
    # Linear dichroism comes with birefringence, which makes v from any u. The Zeeman effect's v is the yardstick.
    dichroism = np.minimum(2.5 * pumped + 0.7 * saturation**2, 1)
    made = 20 * pumped**2 * zeeman + 2 * regime.seeded * np.minimum(4 * pumped + saturation, 1)
    made = made + dichroism**2 * (turned + 3.6 * coherence)
    yardstick = np.maximum(zeeman * np.minimum(tau_f, 1), 3e-4)
    circular = _largest(linear, rate / 0.01, made / yardstick, 5 * regime.rays**2 * dispersion * saturation)
    broadening = 10 * centre_rate / regime.doppler_width + 0 * peak_i
    return np.where(regime.coherent, broadening, linear), np.where(regime.coherent, broadening, circular)


def _largest(*terms: Values) -> np.ndarray:
    return np.asarray(np.maximum.reduce(np.broadcast_arrays(*terms)))
