"""The keys of [line] with their preset and defaults, and the grid that suits them."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from gridmaser.errors import BadInput
from gridmaser.job.axes import rounded
from gridmaser.job.parameters import Parameters, without_shorthands
from gridmaser.job.presets import over_preset
from gridmaser.job.sections import LEVEL_KEYS, Line
from gridmaser.job.validation import validated
from gridmaser.physics.levels import reach

# Wide enough for the peak of v in the deepest clouds, and fine enough to find its height.
_WIDTHS, _BINS_PER_WIDTH, _MOST_DEFAULT_BINS = 3.2, 40, 20_000


def line_keys(given: Mapping[str, Any], swept: Collection[str]) -> dict[str, Any]:
    """The keys that no axis sets. If the preset is an axis, only those that override it."""
    keys = validated(Line, "line", dict(given)).model_dump(exclude_none=True, include=set(given))
    if "name" in swept:
        return keys
    keys = validated(Line, "line", over_preset(keys)).model_dump(exclude_none=True)
    for key in unused_level_keys(keys.get("component", ())):
        keys.pop(key, None)
    keys = {key: value for key, value in keys.items() if key not in swept}
    if "doppler_width_kms" in keys:
        del keys["doppler_width"]
    return without_shorthands(keys)


def unused_level_keys(components: Collection[Mapping[str, Any]]) -> list[str]:
    """The line's own keys that every component overrides."""
    overrides = {key: {key} for key in LEVEL_KEYS} | {"zeeman_lower_per_gauss": set(LEVEL_KEYS[2:])}
    return [key for key in LEVEL_KEYS if components and all(overrides[key] & part.keys() for part in components)]


def check_level_keys(given: Mapping[str, Any], names: Iterable[str], stated: Collection[str]) -> None:
    """Refuse a `stated` key that the components of [line], or of any of these presets, would ignore."""
    for keys in [over_preset(dict(given) | {"name": name}) for name in names] or [dict(given)]:
        for key in set(unused_level_keys(keys.get("component", ()))) & set(stated):
            raise BadInput(
                f"line.{key} would have no effect, since every component has its own; give [[line.component]]."
            )


def fitting_grid(given: Mapping[str, Any], chains: Collection[Parameters]) -> dict[str, Any]:
    """[grid], with a step and a band that follow the lines' widths and splittings where it has none."""
    edge = max(reach(chain.line) + _WIDTHS * chain.doppler_width for chain in chains)
    if "varpi_bins" in given and "varpi_step" not in given:
        return {"varpi_step": float(f"{edge / max(given['varpi_bins'] // 2, 1):.3g}"), **given}
    finest = max(min(chain.doppler_width for chain in chains) / _BINS_PER_WIDTH, 2 * edge / _MOST_DEFAULT_BINS)
    step = given.get("varpi_step", rounded(float(f"{finest:.3g}")))
    return {"varpi_step": step, "varpi_bins": 2 * math.ceil(edge / step) + 1, **given}
