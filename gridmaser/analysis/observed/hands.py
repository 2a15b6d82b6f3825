"""Stokes I and V from the two hands of circular polarization: I = RCP + LCP and V = RCP − LCP, in the IEEE sense."""

import numpy as np

from gridmaser.analysis.observed.channels import HANDS, Profile
from gridmaser.errors import BadInput, warn

# How nearly a file's own I must be the sum or the mean of its hands.
_TOLERANCE = 0.1
# Hands whose noise differs by more than this ratio give I and V a correlation above 0.38.
_MOST_NOISE_RATIO = 1.5


def _share_of_sum(i: np.ndarray, total: np.ndarray, source: str) -> float:
    """1 if the file's I is the sum of its hands, and ½ if it is their mean. V must follow it, or V/I is wrong."""
    known = np.isfinite(i * total)
    # The brightest channels tell best, however many empty ones there are.
    bright = known & (i + total >= np.max(i + total, initial=0, where=known) / 2)
    for share in (1.0, 0.5):
        if abs(share * total[bright].sum() - i[bright].sum()) < _TOLERANCE * i[bright].sum():
            return share
    raise BadInput(f"{source}: I is neither the sum nor the mean of RCP and LCP; give either I and V, or the hands.")


def with_hands_as_stokes(profiles: dict[str, Profile], source: str) -> dict[str, Profile]:
    """The Stokes parameters alone. All the profiles are in one unit, and the file's own I and V come first."""
    stokes = {name: profile for name, profile in profiles.items() if name not in HANDS}
    if not set(HANDS) <= profiles.keys():
        for name in profiles.keys() & set(HANDS):
            warn(f"{source}: {name} is not read, since the other hand is missing.")
        return stokes
    if {"I", "V"} <= stokes.keys():
        return stokes
    if stokes and "I" not in stokes:
        raise BadInput(
            f"{source} has {', '.join(stokes)} beside RCP and LCP, and does not say whether I is their sum or their "
            "mean; give I too."
        )

    right = profiles["RCP"]
    left = profiles["LCP"]
    total = right.flux + left.flux
    noise = np.hypot(right.noise, left.noise)
    share = 1.0
    if "I" in stokes:
        share = _share_of_sum(stokes["I"].flux, total, source)
    stokes.setdefault("I", Profile(total, noise, right.units))
    stokes["V"] = Profile(share * (right.flux - left.flux), share * noise, right.units)

    louder = np.maximum(right.noise, left.noise)
    quieter = np.minimum(right.noise, left.noise)
    if np.mean(louder > _MOST_NOISE_RATIO * quieter) > 0.5:
        warn(
            f"{source}: RCP and LCP differ in noise, so that of I and V is correlated; the fit takes it as independent."
        )
    return stokes
