"""From a job's keys to the parameters of one chain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from gridmaser.job import sections
from gridmaser.job.axes import AxisValue, rounded
from gridmaser.job.presets import line_name, over_preset, rest_frequency
from gridmaser.job.sections import SHORTHANDS
from gridmaser.physics import line
from gridmaser.physics.levels import Component, Line, Pump, level_rates, mean_shift, reach, statistical_weight
from gridmaser.physics.polarization import FIELD_FROM_PHI, Stokes
from gridmaser.physics.symmetry import is_symmetric
from gridmaser.physics.validity import Regime

DEFAULT_COUNTER_DOPPLER = {"ordered": "opposite", "published": "same"}
# A change below this share of its natural scale is too small to show in any result.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Parameters:
    """The keys of [model] and [line] for one chain, in their units, with shorthands and defaults resolved."""

    B: float
    n_e: float
    rays: int
    transfer: str
    response: str
    counter_doppler: str
    faraday: str | None
    faraday_coefficient: float
    phi: float
    alpha_plus: float
    alpha_minus: float
    eta_plus: float
    eta_minus: float
    pump_alignment: float
    pump_alignment_lower: float
    pump_theta: float | None
    pump_phi: float
    velocity_change_kms: float
    field_angle_change: float
    seed: Stokes
    counter_seed: Stokes
    frequency: float
    doppler_width: float
    components: Line  # at 1 G
    loss_rate: float
    einstein_a: float
    pump_rate: float
    counter_seed_ratio: float | None = field(compare=False)  # part of `counter_seed`
    preferred: int | None = field(compare=False)  # these two are part of `components`
    preferred_pump: float | None = field(compare=False)

    @cached_property
    def line(self) -> Line:
        """The components in this field."""
        return tuple(
            part._replace(zeeman_upper=part.zeeman_upper * self.B, zeeman_lower=part.zeeman_lower * self.B)
            for part in self.components
        )

    @property
    def pump(self) -> Pump:
        aligned = self.pump_alignment or self.pump_alignment_lower
        if aligned:
            return Pump(self.pump_alignment, self.pump_alignment_lower, self.pump_theta, self.pump_phi)
        return Pump()

    @property
    def coherent(self) -> bool:
        return self.response == "density-matrix"

    @property
    def non_triplet_key(self) -> str | None:
        """A key that makes this other than the paper's triplet, if there is one."""
        part = self.components[0]
        departures = {
            "model.response": self.coherent,
            "model.pump_alignment": self.pump_alignment,
            "model.pump_alignment_lower": self.pump_alignment_lower,
            "line.component": len(self.components) > 1 or part.offset or part.strength != 1,
            "line.upper and line.lower": (part.upper, part.lower) != (1, 0),
            "a negative line.zeeman_per_gauss": part.zeeman_upper < 0,
        }
        return next((key for key, departs in departures.items() if departs), None)

    @cached_property
    def simplified(self) -> "Parameters":
        """This chain with each negligible departure from a uniform, evenly pumped cloud taken as none.

        The rules that treat such a cloud differently ask this, so that none switches between 0 and 1e-6.
        """

        def snapped(value: float, plain: float, scale: float = 1.0) -> float:
            return plain if abs(value - plain) < NEGLIGIBLE * scale else value

        def snapped_seed(seed: Stokes) -> Stokes:
            i, q, u, v = seed
            return i, snapped(q, 0, i), snapped(u, 0, i), snapped(v, 0, i)

        radian = math.degrees(1)
        return replace(
            self,
            velocity_change_kms=snapped(self.velocity_change_kms, 0, self.doppler_width_kms),
            field_angle_change=snapped(self.field_angle_change, 0, radian),
            pump_phi=snapped(self.pump_phi, 0, radian),
            # An alignment acts all along the ray, so far less of it shows.
            pump_alignment=snapped(self.pump_alignment, 0, 0.1),
            pump_alignment_lower=snapped(self.pump_alignment_lower, 0, 0.1),
            alpha_plus=snapped(self.alpha_plus, self.alpha_minus, 0.1),
            eta_plus=snapped(self.eta_plus, self.eta_minus, 0.1),
            seed=snapped_seed(self.seed),
            counter_seed=snapped_seed(self.counter_seed),
            components=tuple(
                part._replace(pump=snapped(part.pump, 1), offset=snapped(part.offset, 0, self.doppler_width))
                for part in self.components
            ),
        )

    @property
    def has_gkk_limit(self) -> bool:
        is_triplet = [(part.upper, part.lower) for part in self.components] == [(1, 0)]
        return is_triplet and self.simplified.pump == Pump() and not self.simplified.changing_key

    @property
    def changing_key(self) -> str | None:
        """A key that makes the cloud change along the ray, if there is one."""
        if self.velocity_change_kms:
            return "model.velocity_change_kms"
        if self.field_angle_change:
            return "model.field_angle_change"
        return None

    @property
    def has_unequal_pumps(self) -> bool:
        return any(part.pump != 1 for part in self.components)

    @property
    def pump_key(self) -> str | None:
        """The key that makes the components' pumps unequal, if they are."""
        if not self.has_unequal_pumps:
            return None
        if self.preferred is None:
            return "line.component.pump"
        return "line.preferred"

    @property
    def is_centred(self) -> bool:
        """Whether the molecules at rest are the most saturated, since all layers and components share a centre."""
        return not self.simplified.velocity_change_kms and not any(part.offset for part in self.simplified.components)

    @property
    def had_rate_at_rest(self) -> bool:
        """Whether releases before 0.4 gave it the R₀ of the molecules at rest, and that is not the largest."""
        return not self.is_centred and not self.has_unequal_pumps and not self.velocity_change_kms

    @property
    def is_symmetric(self) -> bool:
        """Whether i is even in ϖ and v odd, so that half the band gives the other half."""
        alpha = self.alpha_plus, self.alpha_minus
        eta = self.eta_plus, self.eta_minus
        circular_seeds = [v for *_, v in (self.seed, self.counter_seed)[: self.rays]]
        return is_symmetric(self.components, alpha, eta, self.velocity_change_kms, circular_seeds)

    @property
    def has_mirrored_rays(self) -> bool:
        """Whether one ray gives the other, or there is no other."""
        if self.rays == 1:
            return True
        i, q, u, v = self.seed
        is_same_gas = not self.field_angle_change and (self.opposite or not self.velocity_change_kms)
        return is_same_gas and self.counter_seed == (i, q, -u, -v)

    @property
    def shares_a_march(self) -> bool:
        """Whether one march gives the solutions for all τ_f."""
        return self.rays == 1 and self.transfer == "ordered" and not self.changing_key

    @property
    def doppler_width_kms(self) -> float:
        """W as a speed, without the digits that converting it leaves."""
        return float(f"{-line.radio_velocity(self.doppler_width, self.frequency) / 1000:.9g}")

    @property
    def doppler_change(self) -> float:
        """The rise of the gas's Doppler shift toward ray 1 along that ray, in s⁻¹: −2πν Δv/c."""
        return -line.angular_width(self.velocity_change_kms, self.frequency) + 0.0

    @property
    def outermost(self) -> float:
        """How far from ϖ = 0 the outermost transition lies in any layer, in s⁻¹."""
        return reach(self.line) + abs(self.doppler_change) / 2

    @property
    def rest_frequency(self) -> float:
        """In Hz. It turns an observed frequency into a velocity, which needs more digits than some presets have."""
        return rest_frequency(self.frequency)

    @property
    def line_name(self) -> str:
        """That of the preset at this frequency, or else the frequency itself."""
        return line_name(self.frequency)

    @property
    def zeeman_shift(self) -> float:
        """Δω in s⁻¹: the mean shift of the σ⁻ transitions."""
        return mean_shift(self.line)

    @property
    def g_omega(self) -> float:
        """gΩ in s⁻¹: twice the Zeeman rate of the slowest level."""
        return 2 * min(level_rates(self.line))

    @property
    def opposite(self) -> bool:
        """Whether there is a second ray, which the molecules meet with the opposite Doppler shift."""
        return self.rays == 2 and self.counter_doppler == "opposite"

    @property
    def depth_per_cm(self) -> float:
        constants = self.frequency, self.doppler_width, self.loss_rate, self.einstein_a, self.pump_rate
        return line.depth_per_cm(*constants, statistical_weight(self.components))

    @property
    def tb_omega(self) -> float:
        """T_b ΔΩ in K sr, for i = 1."""
        return line.beamed_brightness(self.frequency, self.loss_rate, self.einstein_a)

    @cached_property
    def regime(self) -> Regime:
        ratios = self.alpha_plus, self.alpha_minus, self.eta_plus, self.eta_minus
        seeds = (self.seed, self.counter_seed)[: self.rays]
        plain = self.simplified
        return Regime(
            coherent=self.coherent,
            rays=self.rays,
            doppler_width=self.doppler_width,
            loss_rate=self.loss_rate,
            g_omega=self.g_omega,
            splitting=reach(tuple(part._replace(offset=0.0) for part in self.line)) / self.doppler_width,
            # For J=1-0, α is about 1 + 3 A_u.
            aligned=abs(self.pump.upper) + abs(self.pump.lower) + max(abs(ratio - 1) for ratio in ratios) / 3,
            oblique=plain.pump.theta is not None or plain.pump.phi != 0,
            seeded=max(math.hypot(*seed[1:]) / seed[0] for seed in seeds),
            faraday=abs(self.faraday_coefficient),
            calibrated=not plain.changing_key and not plain.has_unequal_pumps,
        )


_FIELDS = [one.name for one in fields(Parameters)]
_OPTIONAL = ("faraday", "pump_theta", "counter_seed_ratio", "preferred", "preferred_pump")
_UNSET = dict.fromkeys(_OPTIONAL) | {"faraday_coefficient": 0.0}
DEFAULTS = sections.ModelSection().model_dump(exclude_none=True) | sections.LineSection().model_dump(exclude_none=True)


def without_shorthands(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys, with each shorthand replaced by those that it stands for."""
    found = dict(keys)
    for short in SHORTHANDS.keys() & keys.keys():
        if short == "doppler_width_kms" and "frequency" not in keys:
            continue
        value = found.pop(short)
        if short == "doppler_width_kms":
            value = rounded(line.angular_width(value, keys["frequency"]))
        elif short == "seed_intensity":
            value = (value, 0.0, 0.0, 0.0)
        elif short == "field_angle":
            value = rounded(value - FIELD_FROM_PHI)
        found |= dict.fromkeys(SHORTHANDS[short], value)
    return found


def _pumps(keys: Mapping[str, Any]) -> list[float]:
    """Of each component. Only their ratios matter, so the largest is 1."""
    pumps = [part.get("pump", 1.0) for part in keys.get("component", [{}])]
    if 1 <= keys.get("preferred", 0) <= len(pumps):
        pumps[int(keys["preferred"]) - 1] *= keys.get("preferred_pump", 1.0)
    largest = max(pumps) or 1.0
    return [pump / largest for pump in pumps]


def _components(keys: Mapping[str, Any]) -> Line:
    found = []
    for part, pump in zip(keys.get("component", [{}]), _pumps(keys), strict=True):
        own = {**keys, **part}
        upper = own["zeeman_per_gauss"]
        if "zeeman_per_gauss" in part:
            lower = part.get("zeeman_lower_per_gauss", upper)
        else:
            lower = own.get("zeeman_lower_per_gauss", upper)
        # A level with one sublevel has no rate of its own.
        rates = [upper, lower]
        if not own["upper"]:
            rates[0] = lower
        if not own["lower"]:
            rates[1] = upper
        strength = own["einstein_a"] / keys["einstein_a"]
        offset = 2 * math.pi * own.get("offset", 0.0)
        found.append(Component(own["upper"], own["lower"], rates[0], rates[1], offset, strength, pump))
    return tuple(found)


def parameters_of(keys: Mapping[str, Any]) -> Parameters:
    """From one value of each key that a job fixes or sweeps."""
    found = without_shorthands(DEFAULTS | over_preset(dict(keys)))
    found["seed"] = tuple(found["seed"])
    scaled_seed = [part * found.get("counter_seed_ratio", 1.0) for part in found["seed"]]
    found["counter_seed"] = tuple(found.get("counter_seed", scaled_seed))
    found["components"] = _components(found)
    found.setdefault("counter_doppler", DEFAULT_COUNTER_DOPPLER[found["transfer"]])
    values: dict[str, Any] = _UNSET | found
    chain = Parameters(**{name: values[name] for name in _FIELDS})
    if "faraday_coefficient" in found or not chain.faraday:
        return chain
    plasma = line.faraday_coefficient(chain.faraday, chain.B, chain.n_e, chain.frequency, chain.depth_per_cm)
    return replace(chain, faraday_coefficient=plasma)


def value_of(key: str, keys: Mapping[str, Any]) -> AxisValue | None:
    """The value that one of `CHAIN_KEYS` has in a chain with these keys, stated or not. None if it has none."""
    if key in keys:
        return keys[key]
    chain = parameters_of(keys)
    ratio = chain.counter_seed[0] / chain.seed[0]
    is_scaled = all(math.isclose(ratio * one, other) for one, other in zip(chain.seed, chain.counter_seed, strict=True))
    derived: dict[str, AxisValue | None] = {
        "alpha": chain.alpha_plus if chain.alpha_plus == chain.alpha_minus else None,
        "eta": chain.eta_plus if chain.eta_plus == chain.eta_minus else None,
        "field_angle": chain.phi + FIELD_FROM_PHI,
        "seed_intensity": None if any(chain.seed[1:]) else chain.seed[0],
        "counter_seed_ratio": ratio if is_scaled else None,
        "counter_doppler": chain.counter_doppler,
        "faraday_coefficient": chain.faraday_coefficient,
        "doppler_width_kms": chain.doppler_width_kms,
    }
    value = (without_shorthands(DEFAULTS | over_preset(dict(keys))) | derived).get(key)
    return rounded(value) if isinstance(value, float) else value
