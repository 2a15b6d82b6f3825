"""Lines by name, read from presets.toml."""

import tomllib
from dataclasses import dataclass
from importlib import resources
from typing import Any

# −μ_N/ħ in s⁻¹ G⁻¹: the Zeeman rate for a g of one nuclear magneton.
_RATE_PER_NUCLEAR_G = -4789.4
PAPERS_FREQUENCY = 43.122e9
# Published values of one line's frequency agree within this share.
_SAME_LINE = 1e-5
# Most masers are seen within this share of their rest frequency, which is 150 km/s.
SAME_SOURCE = 5e-4
METHANOL_NOTE = (
    "a methanol field depends many-fold on which component is pumped hardest "
    "(see line.preferred and line.preferred_pump, and the table of Lankhaar 2026)"
)


@dataclass(frozen=True)
class Preset:
    """`keys` are those of [line]. `fields` (G) are typical; they and any further `axes` start a new job."""

    title: str
    sources: tuple[str, ...]
    fields: tuple[float, ...]
    axes: dict[str, list[float]]
    rest_frequency: float
    keys: dict[str, Any]

    @property
    def frequency(self) -> float:
        return float(self.keys.get("frequency", PAPERS_FREQUENCY))


def _preset(table: dict[str, Any]) -> Preset:
    for part in table.get("component", ()):
        if "g" in part:
            upper, lower = part.pop("g")
            part["zeeman_per_gauss"] = round(upper * _RATE_PER_NUCLEAR_G, 2)
            part["zeeman_lower_per_gauss"] = round(lower * _RATE_PER_NUCLEAR_G, 2)
    return Preset(
        title=table.pop("title"),
        sources=tuple(table.pop("sources")),
        fields=tuple(table.pop("fields")),
        axes=table.pop("axes", {}),
        rest_frequency=table.pop("rest_frequency", table.get("frequency")),
        keys=table,
    )


_TEXT = (resources.files("gridmaser.job") / "presets.toml").read_text(encoding="utf-8")
PRESETS = {name: _preset(table) for name, table in tomllib.loads(_TEXT).items()}
_REST_FREQUENCIES = {preset.frequency: preset.rest_frequency for preset in PRESETS.values()}


def rest_frequency(frequency: float) -> float:
    """The true one in Hz, of a line whose `frequency` may be a preset's rounded value."""
    return _REST_FREQUENCIES.get(frequency, frequency)


def preset_near(frequency: float, within: float) -> str | None:
    """The preset whose rest frequency is nearest to this one in Hz, if it differs by less than that share."""
    name = min(PRESETS, key=lambda name: abs(PRESETS[name].rest_frequency - frequency))
    return name if abs(frequency / PRESETS[name].rest_frequency - 1) < within else None


def line_name(frequency: float) -> str:
    """The name of the preset at a frequency in Hz; for any other line, that frequency in GHz."""
    return preset_near(frequency, _SAME_LINE) or f"{frequency / 1e9:.9g} GHz"


def is_methanol(frequency: float) -> bool:
    """Whether a frequency in Hz is that of a methanol preset."""
    return line_name(frequency).startswith("ch3oh")


def over_preset(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys, and whatever else the preset that they name has."""
    if "name" in keys:
        preset = dict(PRESETS[keys["name"]].keys)
    else:
        preset = {}
    if "doppler_width" in keys:
        preset.pop("doppler_width_kms", None)
    return preset | keys
