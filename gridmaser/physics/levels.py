"""The levels of a line in a magnetic field. Frequencies are angular, in s⁻¹."""

import functools
from typing import NamedTuple

import numpy as np

from gridmaser.physics import degrees
from gridmaser.physics.angular import couplings, sublevels

# m_upper − m_lower of σ⁻, π and σ⁺, as the paper names them.
GROUPS = (1, 0, -1)


class Component(NamedTuple):
    """A pair of levels, J or F. Sublevel m has the energy m · its level's `zeeman` rate, for the field at hand.

    `offset` is from the line's frequency, and `strength` is its Einstein A over the line's. `pump` is how hard
    it is pumped beside the others.
    """

    upper: float
    lower: float
    zeeman_upper: float
    zeeman_lower: float
    offset: float = 0.0
    strength: float = 1.0
    pump: float = 1.0

    def resonances(self) -> np.ndarray:
        """ω_ab = offset + E_a − E_b of equation 4, in s⁻¹, as (a, b). Forbidden pairs are included."""
        upper = sublevels(self.upper)
        lower = sublevels(self.lower)
        # Written so that equal rates give exactly equal resonances.
        by_step = np.subtract.outer(upper, lower) * self.zeeman_upper
        return np.asarray(self.offset + by_step + lower * (self.zeeman_upper - self.zeeman_lower))


Line = tuple[Component, ...]


class Pump(NamedTuple):
    """A_u and A_l, about an axis at `theta` from the ray (None: the field's) and `phi` from the projected field."""

    upper: float = 0.0
    lower: float = 0.0
    theta: float | None = None
    phi: float = 0.0


def is_allowed(upper: float, lower: float) -> bool:
    """Whether D of equation 4 joins two levels: ΔJ is 0 or ±1, and not 0 → 0."""
    return upper - lower in (-1, 0, 1) and upper + lower > 0


def statistical_weight(line: Line) -> float:
    """g = Σ s (2 J_u + 1) of equation 10, which is 3 for J=1-0."""
    return sum(part.strength * (2 * part.upper + 1) for part in line)


def gain_weights(line: Line) -> list[float]:
    """p w of each component, for w = 3 s / Σ p s (2 J_u + 1) of equation 7.

    ρ is linear in the pump p, so p can stand with the weight.
    """
    total = sum(part.pump * part.strength * (2 * part.upper + 1) for part in line)
    return [3 * part.pump * part.strength / total for part in line]


@functools.lru_cache(maxsize=4096)
def transitions(line: Line, group: int) -> tuple[tuple[float, float], ...]:
    """Each distinct ω_ab (s⁻¹) with m_upper − m_lower = `group`, and its share of that group's rate a.

    This extends equation 1 to any line. The shares make a₋ + a₀ + a₊ three times the mean rate out of an upper
    sublevel.
    """
    shares: dict[float, float] = {}
    count = sum(2 * part.upper + 1 for part in line)
    for part in line:
        strengths = couplings(part.upper, part.lower)[group + 1] ** 2
        allowed = strengths > 1e-20
        for resonance, strength in zip(part.resonances()[allowed].tolist(), strengths[allowed].tolist(), strict=True):
            shares[resonance] = shares.get(resonance, 0.0) + 3 * part.strength * strength / count
    return tuple(shares.items())


def reach(line: Line) -> float:
    """max |ω_ab| over the allowed transitions, in s⁻¹: how far the outermost lies from the line's frequency."""
    if len(line) == 1 and line[0].zeeman_upper == line[0].zeeman_lower:
        return abs(line[0].offset) + abs(line[0].zeeman_upper)
    return max(abs(resonance) for group in GROUPS for resonance, _ in transitions(line, group))


def mean_shift(line: Line) -> float:
    """Δω in s⁻¹, the k bins of equation 1: half the distance from σ⁺ to σ⁻, each at its weighted mean."""
    if len(line) == 1 and line[0].zeeman_upper == line[0].zeeman_lower:
        return line[0].zeeman_upper
    minus, plus = (np.array(transitions(line, group)) for group in (1, -1))
    return float(np.average(minus[:, 0], weights=minus[:, 1]) - np.average(plus[:, 0], weights=plus[:, 1])) / 2


def level_rates(line: Line) -> list[float]:
    """|ζ B| in s⁻¹, of each level that has sublevels; E = m ζ B in equation 5."""
    rates = []
    for part in line:
        if part.upper > 0:
            rates.append(abs(part.zeeman_upper))
        if part.lower > 0:
            rates.append(abs(part.zeeman_lower))
    return rates


def sky_axes(theta: float) -> np.ndarray:
    """The axes μ of equation 4, and the ray, for θ in degrees.

    The rows are x′ (across the projected field), y′ (along it) and the ray, on axes whose third is the field.
    """
    c = degrees.cosine(theta)
    s = degrees.sine(theta)
    return np.array([[0, -1, 0], [c, 0, s], [-s, 0, c]])


def pump_axis(pump: Pump, theta: float) -> np.ndarray:
    """The unit vector n of equation 5, for θ in degrees, on axes whose third is the field."""
    if pump.theta is None:
        polar = theta
    else:
        polar = pump.theta
    on_sky = np.array(
        [
            -degrees.sine(polar) * degrees.sine(pump.phi),
            degrees.sine(polar) * degrees.cosine(pump.phi),
            degrees.cosine(polar),
        ]
    )
    return np.asarray(on_sky @ sky_axes(theta))
