"""From a job's keys to the model's parameters. Values may be numbers or broadcasting arrays."""

from collections.abc import Mapping
from typing import Any

from gridmaser.job.sections import SHORTHANDS
from gridmaser.physics import line


def with_shorthands(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys, and those that `alpha`, `eta` and `seed_intensity` stand for."""
    found = dict(keys)
    for short, names in SHORTHANDS.items():
        if short in keys:
            found |= dict.fromkeys(names, (keys[short], 0.0, 0.0, 0.0) if short == "seed_intensity" else keys[short])
    return found


def zeeman_shift(keys: Mapping[str, Any]) -> Any:
    """Δω in s⁻¹."""
    return keys["B"] * keys["zeeman_per_gauss"]


def depth_per_cm(keys: Mapping[str, Any]) -> Any:
    names = "frequency", "doppler_width", "loss_rate", "einstein_a", "pump_rate"
    return line.depth_per_cm(*(keys[name] for name in names))


def faraday_coefficient(keys: Mapping[str, Any]) -> Any:
    """f = −γ_qu / cos θ: as given, or from n_e in the job's convention."""
    if "faraday_coefficient" in keys:
        return keys["faraday_coefficient"]
    if "faraday" not in keys:
        return 0.0
    plasma = keys["B"], keys["n_e"], keys["frequency"], depth_per_cm(keys)
    return sum((keys["faraday"] == name) * line.faraday_coefficient(name, *plasma) for name in ("published", "si"))


def derived(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of one chain, with `zeeman_shift`, `faraday_coefficient` and `counter_seed` filled in."""
    found = with_shorthands(keys)
    found.setdefault("counter_seed", found["seed"])
    return found | {"zeeman_shift": zeeman_shift(found), "faraday_coefficient": faraday_coefficient(found)}
