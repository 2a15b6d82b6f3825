"""The spectral line: its profile, its units and the Faraday coefficient."""

import numpy as np

from gridmaser.physics.values import Values

# In SI units, from CODATA 2022.
SPEED_OF_LIGHT = 299_792_458.0
PLANCK = 6.626_070_15e-34
BOLTZMANN = 1.380_649e-23
ELEMENTARY_CHARGE = 1.602_176_634e-19
VACUUM_PERMITTIVITY = 8.854_187_8188e-12
ELECTRON_MASS = 9.109_383_7139e-31
CM_PER_M = 100.0
TESLA_PER_GAUSS = 1e-4


def pump_profile(varpi: np.ndarray | float, doppler_width: float) -> np.ndarray:
    """exp(−ϖ²/W²) of equations 2 and 5, with both in s⁻¹: the unsaturated π inversion."""
    return np.asarray(np.exp(-((varpi / doppler_width) ** 2)))


def radio_velocity(varpi: Values, frequency: Values | float) -> Values:
    """Equation 8: −c ϖ / (2π ν) in m/s, for an offset ϖ in s⁻¹ from a line at ν in Hz."""
    return -SPEED_OF_LIGHT * varpi / (2 * np.pi * frequency)


def angular_width(speed: float, frequency: float) -> float:
    """The size of ϖ in equation 8, in s⁻¹, for a speed in km/s and ν in Hz."""
    return 2 * np.pi * frequency * 1000 * speed / SPEED_OF_LIGHT


def beamed_brightness(frequency: float, loss_rate: float, einstein_a: float) -> float:
    """Equation 9 for i = 1: T_b ΔΩ = (16π/3) (hν/k) (Γ/A) in K sr, for ν in Hz, and Γ and A in s⁻¹."""
    return 16 * np.pi / 3 * PLANCK * frequency / BOLTZMANN * loss_rate / einstein_a


def depth_per_cm(
    frequency: float, doppler_width: float, loss_rate: float, einstein_a: float, pump_rate: float, weight: float
) -> float:
    """Equation 10: dτ/ds = g λ³ A P / (32 π^(3/2) v_D Γ) in cm⁻¹.

    ν in Hz; W, Γ and A in s⁻¹; P in cm⁻³ s⁻¹; v_D is W as a speed; g is the upper levels' `weight`.
    """
    wavelength = CM_PER_M * SPEED_OF_LIGHT / frequency
    speed = -CM_PER_M * radio_velocity(doppler_width, frequency)
    return weight * wavelength**3 * einstein_a * pump_rate / (32 * np.pi**1.5 * speed * loss_rate)


def faraday_coefficient(convention: str, field: float, n_e: float, frequency: float, tau_per_cm: float) -> float:
    """Equation 11: f = −γ_qu / cos θ, per unit optical depth, for B in G, n_e in cm⁻³ and ν in Hz.

    The EVPA turns by e³ n_e B∥ / (8π² ε₀ m_e² c ν²) a metre, with B in tesla, and (q, u) by twice
    that: "si". The paper's values, "published", are that formula once, with B in gauss.
    """
    scale = ELEMENTARY_CHARGE**3 / (8 * np.pi**2 * VACUUM_PERMITTIVITY * ELECTRON_MASS**2 * SPEED_OF_LIGHT)
    published = scale * n_e * CM_PER_M**3 * field / frequency**2 / (tau_per_cm * CM_PER_M)
    if convention == "published":
        return published
    return published * (2 * TESLA_PER_GAUSS)
