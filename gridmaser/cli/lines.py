"""The presets as text."""

import math
from collections.abc import Sequence

from gridmaser.job.parameters import Parameters
from gridmaser.job.presets import METHANOL_NOTE, PRESETS, is_methanol
from gridmaser.job.templates import at_one_gauss
from gridmaser.physics.levels import mean_shift
from gridmaser.physics.line import radio_velocity

_STARTING_VALUES = "W and Γ belong to your source, not to the molecule: these are only values to start from."
_GAUSS_PER_MILLIGAUSS = 1e-3


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def all_lines() -> str:
    rows = [["name", "line", "GHz", "A (1/s)", "W (km/s)", "Γ (1/s)", "Δω (1/s a gauss)"]]
    for name, preset in PRESETS.items():
        chain = at_one_gauss(name)
        row = [name, preset.title, f"{chain.frequency / 1e9:.9g}", f"{chain.einstein_a:.4g}"]
        row += [f"{chain.doppler_width_kms:.3g}", f"{chain.loss_rate:g}", f"{chain.zeeman_shift:.5g}"]
        rows.append(row)
    return f"{_aligned(rows)}\n\n{_STARTING_VALUES}\ngridmaser lines NAME gives a line's components and sources."


def _components(chain: Parameters) -> str:
    rows = [["component", "levels", "offset (Hz)", "A (1/s)", "ζ upper", "ζ lower", "z (Hz/mG)", "R − L (km/s a mG)"]]
    for number, part in enumerate(chain.components, 1):
        splitting = 2 * mean_shift((part,)) * _GAUSS_PER_MILLIGAUSS
        row = [str(number), f"{part.upper:g}-{part.lower:g}", f"{part.offset / (2 * math.pi):.0f}"]
        row += [f"{part.strength * chain.einstein_a:.4g}", f"{part.zeeman_upper:.6g}", f"{part.zeeman_lower:.6g}"]
        row += [f"{splitting / (2 * math.pi):.5g}", f"{-radio_velocity(splitting, chain.frequency) / 1000:.4g}"]
        rows.append(row)
    return _aligned(rows)


def one_line(name: str) -> str:
    preset = PRESETS[name]
    chain = at_one_gauss(name)
    keys = [["frequency", f"{chain.frequency / 1e6:.11g} MHz"]]
    if chain.rest_frequency != chain.frequency:
        keys.append(["rest frequency", f"{chain.rest_frequency / 1e6:.11g} MHz, for observed frequencies"])
    keys.append(["einstein_a", f"{chain.einstein_a:.4g} s⁻¹"])
    keys.append(["doppler_width_kms", f"{chain.doppler_width_kms:.3g} km/s"])
    keys.append(["loss_rate", f"{chain.loss_rate:g} s⁻¹"])
    legend = (
        "ζ is a level's zeeman_per_gauss, in s⁻¹ G⁻¹. z is the mean frequency of the σ lines with Δm = +1 less that\n"
        "of those with Δm = −1. R − L is right-hand light's velocity less left-hand's, in a field away from us."
    )
    sources = "Sources:\n" + "\n".join(f"  {source}." for source in preset.sources)
    parts = [f"{name}: {preset.title}", _aligned(keys), _components(chain), legend, sources, _STARTING_VALUES]
    if is_methanol(chain.frequency):
        parts.append(f"Note that {METHANOL_NOTE}.")
    return "\n\n".join(parts)
