"""The keys of [line] with their preset and defaults."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from gridmaser.errors import BadInput
from gridmaser.job.parameters import without_shorthands
from gridmaser.job.presets import over_preset
from gridmaser.job.sections import LEVEL_KEYS, LineSection
from gridmaser.job.validation import validated


def line_keys(given: Mapping[str, Any], swept: Collection[str]) -> dict[str, Any]:
    """The keys that no axis sets. If the preset is an axis, only those that override it."""
    keys = validated(LineSection, "line", dict(given)).model_dump(exclude_none=True, include=set(given))
    for part in keys.get("component", ()):
        # So that a job that spells out this default is the same job.
        if part.get("pump") == 1:
            del part["pump"]
    if "name" in swept:
        return keys
    keys = validated(LineSection, "line", over_preset(keys)).model_dump(exclude_none=True)
    for key in unused_level_keys(keys.get("component", ())):
        keys.pop(key, None)
    keys = {key: value for key, value in keys.items() if key not in swept}
    if "doppler_width_kms" in keys:
        del keys["doppler_width"]
    return without_shorthands(keys)


def unused_level_keys(components: Collection[Mapping[str, object]]) -> list[str]:
    """The line's own keys that every component overrides."""
    overrides = {key: {key} for key in LEVEL_KEYS} | {"zeeman_lower_per_gauss": set(LEVEL_KEYS[2:])}
    return [key for key in LEVEL_KEYS if components and all(overrides[key] & part.keys() for part in components)]


def check_level_keys(given: Mapping[str, Any], names: Iterable[str], stated: Collection[str]) -> None:
    """Refuse a `stated` key that the components of [line], or of any of these presets, would ignore."""
    for keys in [over_preset(dict(given) | {"name": name}) for name in names] or [dict(given)]:
        ignored = [key for key in unused_level_keys(keys.get("component", ())) if key in stated]
        if ignored:
            raise BadInput(
                f"line.{ignored[0]} would have no effect, since every component has its own; give [[line.component]]."
            )
