"""What one file or table holds of a spectrum, before the files are put together."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from astropy import units as u
from scipy import constants

from gridmaser.analysis.observed.units import WrittenUnit

PARAMETERS = ("I", "Q", "U", "V")
HANDS = ("RCP", "LCP")
# A file that does not say which parameter it holds.
UNNAMED = "flux"
SPEED_OF_LIGHT_KMS = constants.c / 1000

Convention = Literal["radio", "optical", "relativistic"]

_OTHER_NAMES = {"RR": "RCP", "RHCP": "RCP", "LL": "LCP", "LHCP": "LCP"}
PARAMETER_NAME = "|".join([*HANDS, *_OTHER_NAMES, *PARAMETERS])
# Only at the end, since U_Her and RR_Aql are stars.
_IN_FILE_NAME = re.compile(rf"(?:^|[-_. ]|[Ss]tokes)({PARAMETER_NAME})$")


@dataclass(frozen=True)
class Profile:
    """One parameter by channel. Both arrays are in the `units`, and NaN where not known."""

    flux: np.ndarray
    noise: np.ndarray
    units: tuple[WrittenUnit, ...] = ()


@dataclass(frozen=True)
class Channels:
    """`axis` is radio velocity in km/s, or frequency. `profiles` go by PARAMETERS, HANDS or UNNAMED.

    `sign_of_u` turns the file's U into the IAU's.
    """

    source: str
    axis: np.ndarray
    is_frequency: bool
    profiles: dict[str, Profile] = field(default_factory=dict)
    rest_frequency: float | None = None
    sign_of_u: int = 1


def parameter_called(name: str) -> str | None:
    """One of PARAMETERS or HANDS, from any of its names."""
    name = name.strip().upper()
    name = _OTHER_NAMES.get(name, name)
    if name in (*PARAMETERS, *HANDS):
        return name
    return None


def parameter_in_file_name(path: str) -> str | None:
    """V, for a file such as source_V.txt."""
    found = _IN_FILE_NAME.search(Path(path.removesuffix(".gz")).stem)
    if found:
        return parameter_called(found[1])
    return None


def as_radio_velocity(velocity: np.ndarray, convention: Convention) -> np.ndarray:
    """c (1 − ν/ν₀), from a velocity in another convention. Both are in km/s."""
    if convention == "radio":
        return velocity
    # The rest frequency cancels, so any will do.
    rest = 1 * u.GHz
    stated = {"optical": u.doppler_optical, "relativistic": u.doppler_relativistic}[convention]
    frequency = u.Quantity(velocity, "km/s").to(u.GHz, stated(rest))
    return np.asarray(frequency.to_value("km/s", u.doppler_radio(rest)))
