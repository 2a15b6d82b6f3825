"""The words of titles and legends: each key of a job by its symbol and its unit."""

import math
import re
from collections.abc import Collection, Mapping

from gridmaser.job.axes import rounded
from gridmaser.job.job import Job
from gridmaser.job.parameters import Parameters, parameters_of
from gridmaser.job.presets import PRESETS, Preset, line_name
from gridmaser.job.sections import SHORTHANDS
from gridmaser.physics.polarization import FIELD_FROM_PHI

_RATE = " s$^{{-1}}$"
_FORMS = {
    "B": "B = {} G",
    "n_e": "$n_e$ = {} cm$^{{-3}}$",
    "theta": "θ = {}°",
    "tau_f": r"$\tau_f$ = {}",
    "tau": r"$\tau/\tau_f$ = {}",
    "varpi": "{}",
    "case": "case {}",
    "splitting": "Δω/W = {}",
    "transfer": "{} transfer",
    "counter_doppler": "{} Doppler shifts",
    "faraday_coefficient": "$f$ = {}",
    "field_angle": "field at {}°",
    "phi": "φ = {}°",
    "alpha": "α = {}",
    "alpha_plus": r"$\alpha_+$ = {}",
    "alpha_minus": r"$\alpha_-$ = {}",
    "eta": "η = {}",
    "eta_plus": r"$\eta_+$ = {}",
    "eta_minus": r"$\eta_-$ = {}",
    "pump_alignment": "$A_u$ = {}",
    "pump_alignment_lower": "$A_l$ = {}",
    "pump_theta": "pump axis {}° from the ray",
    "pump_phi": "pump axis {}° from the field on the sky",
    "velocity_change_kms": "Δv = {} km/s",
    "field_angle_change": "Δχ = {}°",
    "seed": r"seed = {} $I_\mathrm{{sat}}$",
    "seed_intensity": r"$i_0$ = {} $I_\mathrm{{sat}}$",
    "counter_seed": r"ray 2's seed = {} $I_\mathrm{{sat}}$",
    "counter_seed_ratio": "$i_{{0,2}}/i_{{0,1}}$ = {}",
    "upper": "$J_u$ = {}",
    "lower": "$J_l$ = {}",
    "frequency": "ν = {} GHz",
    "doppler_width": "W = {}" + _RATE,
    "doppler_width_kms": "W = {} km/s",
    "zeeman_per_gauss": r"$\zeta_u$ = {}" + _RATE + " G$^{{-1}}$",
    "zeeman_lower_per_gauss": r"$\zeta_l$ = {}" + _RATE + " G$^{{-1}}$",
    "loss_rate": "Γ = {}" + _RATE,
    "einstein_a": "A = {}" + _RATE,
    "pump_rate": "P = {} cm$^{{-3}}$" + _RATE,
    "component": "{} components of its own",
    "preferred": "component {} preferred",
    "preferred_pump": "preferred pump × {}",
}


def _line_caption(preset: Preset) -> str:
    # OH's lines are known by their frequencies.
    frequency = f", {preset.rest_frequency / 1e6:.1f} MHz" if preset.title.startswith("OH") else ""
    return re.sub(r"(?<=H)(\d)(?=O)", r"$_\1$", preset.title) + frequency


_WORDS: dict[str, Mapping[object, str]] = {
    "rays": {1: "1 ray", 2: "2 rays"},
    "response": {"populations": "populations", "density-matrix": "density matrix"},
    "faraday": {"si": "SI Faraday rotation", "published": "published Faraday rotation"},
    "name": {name: _line_caption(preset) for name, preset in PRESETS.items()},
}


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_shown, value))})"
    if isinstance(value, str):
        return value
    digits, _, exponent = f"{value:.6g}".partition("e")
    return f"{digits}×10$^{{{int(exponent)}}}$".removeprefix("1×") if exponent else digits


def caption(key: str, value: object) -> str:
    """One value of a key or an axis, with its symbol and its unit."""
    if key in _WORDS and value in _WORDS[key]:
        return _WORDS[key][value]
    if key == "name":
        return f"line at {value}"
    if key == "varpi" and isinstance(value, int | float):
        return f"{value / (2e3 * math.pi):+.4g} kHz" if value else "line centre"
    if key == "frequency" and isinstance(value, int | float):
        value = f"{value / 1e9:.9g}"
    return _FORMS.get(key, key + " = {}").format(_shown(value))


def _as_people_say(keys: Mapping[str, object], chain: Parameters) -> dict[str, object]:
    """The keys, with the shorthands that a reader knows in place of those that they stand for."""
    found = dict(keys)
    if "phi" in found:
        found["field_angle"] = rounded(chain.phi + FIELD_FROM_PHI)
    if "doppler_width" in found:
        found["doppler_width_kms"] = float(f"{chain.doppler_width_kms:.4g}")
    if "seed" in found and not any(chain.seed[1:]):
        found["seed_intensity"] = chain.seed[0]
    if "component" in found:
        found["component"] = len(chain.components)
    for short in ("alpha", "eta"):
        if len({found.get(key, key) for key in SHORTHANDS[short]}) == 1:
            found[short] = found[f"{short}_plus"]
    hidden = {key for short in SHORTHANDS.keys() & found.keys() for key in SHORTHANDS[short]}
    return {key: value for key, value in found.items() if key not in hidden}


def model_keys(job: Job, axes: Mapping[str, object]) -> dict[str, object]:
    """The line, the response, and each key of [model] and [line] that is no axis and is not at its default.

    `axes` has a value for each axis of the job but θ and τ_f. The defaults of a line's keys are its preset's.
    """
    chain = parameters_of(job.fixed | dict(axes))
    name = line_name(chain.frequency)
    plain = {"sweep": {"theta": 0, "tau_f": 0}, "model": {"transfer": chain.transfer}}
    defaults = Job.exactly(plain | {"line": {"name": name if name in PRESETS else None}}).fixed
    defaults["transfer"] = "ordered"
    changed = {key: value for key, value in job.fixed.items() if value != defaults.get(key)}
    changed.pop("name", None)
    if name not in PRESETS:
        changed.pop("frequency", None)
    if job.values("rays") == [1]:
        changed.pop("counter_doppler", None)
    return {"name": name, "response": chain.response} | _as_people_say(changed, chain)


def shared_keys(models: Collection[Mapping[str, object]]) -> dict[str, object]:
    """Those that have one value in all the models."""
    first, *others = models
    return {key: value for key, value in first.items() if all(other.get(key) == value for other in others)}


def listing(keys: Mapping[str, object], most_letters: int = 10**6) -> str:
    """The captions of some keys, in lines of about this length. None is cut in two."""
    lines: list[list[str]] = []
    letters = most_letters
    for key, value in keys.items():
        text = caption(key, value)
        length = len(re.sub(r"\\mathrm|\\[a-z]+(?=_|/)|[$^_{}]", "", text)) + 3
        if letters + length > most_letters:
            lines.append([])
            letters = 0
        lines[-1].append(text)
        letters += length
    return ",\n".join(", ".join(line) for line in lines)
