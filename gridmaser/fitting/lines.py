"""Which of a sweep's lines an observation is of."""

from collections.abc import Sequence

from gridmaser.errors import BadInput, warn
from gridmaser.fitting.model.families import Family
from gridmaser.job.presets import SAME_SOURCE, preset_near

# No maser's Doppler shift is a larger share of its frequency.
_MOST_REDSHIFT = 0.2


def _nearest_line(families: Sequence[Family], frequency: float) -> tuple[str, float]:
    """Its name, and by what share the frequency in Hz differs from its own."""
    shares = {family.chain.line_name: abs(frequency / family.chain.rest_frequency - 1) for family in families}
    return min(shares.items(), key=lambda item: item[1])


def families_of_line(families: Sequence[Family], frequencies: Sequence[float], source: str) -> list[Family]:
    """Those of the line at the `frequencies` in Hz that an observation states. `source` names it in an error."""
    swept = list(dict.fromkeys(str(family.held["name"]) for family in families if "name" in family.held))
    if not frequencies and len(swept) > 1:
        raise BadInput(
            f"The sweep has the lines {', '.join(swept)}, and {source} does not say which was observed. Give --sel "
            f"name={swept[0]}, or a column line_name."
        )
    for frequency in frequencies:
        name, share = _nearest_line(families, frequency)
        stated = preset_near(frequency, min(SAME_SOURCE, 0.999 * share))
        if stated not in (None, name) or share > _MOST_REDSHIFT:
            own = " or ".join(dict.fromkeys(family.chain.line_name for family in families))
            raise BadInput(
                f"The line of {source} is {stated or f'at {frequency / 1e9:.6g} GHz'}, and the fit has only "
                f"{own}. Use or select a sweep of its line, leave it out, or correct what it says of its line."
            )
        if share > SAME_SOURCE:
            warn(f"An observation at {frequency / 1e9:.6g} GHz is fitted as {name}, {100 * share:.2g}% away.")
        families = [family for family in families if family.chain.line_name == name]
    return list(families)
