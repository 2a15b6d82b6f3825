"""From a job's keys to the parameters of one chain."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gridmaser.job.axes import rounded
from gridmaser.job.sections import SHORTHANDS
from gridmaser.physics import line
from gridmaser.physics.polarization import FIELD_FROM_PHI, Stokes
from gridmaser.physics.validity import Limits, triplet_limits

DEFAULT_COUNTER_DOPPLER = {"ordered": "opposite", "published": "same"}


@dataclass(frozen=True)
class Parameters:
    """The keys of [model] and [line] for one chain, in their units, with shorthands and defaults resolved."""

    B: float
    n_e: float
    rays: int
    transfer: str
    counter_doppler: str
    faraday: str | None
    faraday_coefficient: float
    phi: float
    alpha_plus: float
    alpha_minus: float
    eta_plus: float
    eta_minus: float
    seed: Stokes
    counter_seed: Stokes
    frequency: float
    doppler_width: float
    zeeman_per_gauss: float
    loss_rate: float
    einstein_a: float
    pump_rate: float

    @property
    def zeeman_shift(self) -> float:
        """Δω in s⁻¹."""
        return self.B * self.zeeman_per_gauss

    @property
    def opposite(self) -> bool:
        """Whether there is a second ray, which the molecules meet with the opposite Doppler shift."""
        return self.rays == 2 and self.counter_doppler == "opposite"

    @property
    def depth_per_cm(self) -> float:
        return line.depth_per_cm(self.frequency, self.doppler_width, self.loss_rate, self.einstein_a, self.pump_rate)

    @property
    def limits(self) -> Limits:
        return triplet_limits(self.zeeman_shift)


_FIELDS = [field.name for field in fields(Parameters)]


def without_shorthands(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys, with each shorthand replaced by those that it stands for."""
    found = dict(keys)
    for short in SHORTHANDS.keys() & keys.keys():
        value = found.pop(short)
        if short == "seed_intensity":
            value = (value, 0.0, 0.0, 0.0)
        elif short == "field_angle":
            value = rounded(value - FIELD_FROM_PHI)
        found |= dict.fromkeys(SHORTHANDS[short], value)
    return found


def parameters_of(keys: Mapping[str, Any]) -> Parameters:
    """From one value of every key that a job fixes or sweeps."""
    found = without_shorthands(keys)
    found["seed"] = tuple(found["seed"])
    found["counter_seed"] = tuple(found.get("counter_seed", found["seed"]))
    found.setdefault("counter_doppler", DEFAULT_COUNTER_DOPPLER[found["transfer"]])
    found.setdefault("faraday", None)
    found.setdefault("faraday_coefficient", _plasma_coefficient(found))
    return Parameters(**{name: found[name] for name in _FIELDS})


def _plasma_coefficient(keys: Mapping[str, Any]) -> float:
    """f = −γ_qu / cos θ, from n_e in the job's convention."""
    if not keys["faraday"]:
        return 0.0
    per_cm = line.depth_per_cm(
        keys["frequency"], keys["doppler_width"], keys["loss_rate"], keys["einstein_a"], keys["pump_rate"]
    )
    return line.faraday_coefficient(keys["faraday"], keys["B"], keys["n_e"], keys["frequency"], per_cm)
