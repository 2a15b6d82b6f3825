"""An observed Stokes spectrum, put together from one file or several."""

import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from gridmaser.analysis.observed.channels import (
    HANDS,
    PARAMETERS,
    UNNAMED,
    Channels,
    Profile,
    parameter_called,
    parameter_in_file_name,
)
from gridmaser.analysis.observed.formats import Observed, is_fits, read_sheets, reading
from gridmaser.analysis.observed.hands import with_hands_as_stokes
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.sheet import unit_text
from gridmaser.analysis.observed.spectrum_cube import Pixel, cube_channels
from gridmaser.analysis.observed.spectrum_table import WANTED, holds_a_spectrum, spectrum_headings, table_channels
from gridmaser.analysis.observed.statements import LEAST_FREQUENCY_HZ
from gridmaser.analysis.observed.units import flux_factor, plain_unit
from gridmaser.errors import BadInput, warn
from gridmaser.files import local_path
from gridmaser.physics.line import radio_velocity
from gridmaser.units import has_unit, in_unit

__all__ = ["PARAMETERS", "Spectrum", "read_spectrum"]

_FEWEST_CHANNELS = 6
# How far a table's frequencies may lie from the line's, as a share of it.
_MOST_REDSHIFT = 0.2
# Two files have the same channels if these agree to this share of a channel, which allows for rounding.
_CHANNEL_TOLERANCE = 0.02
# No spectrometer has channels this narrow, in km/s.
_NARROWEST_CHANNEL_KMS = 5e-4
_SAME_COLUMN = "To name the same column in each parameter's file, write --column flux=2."

Noise: TypeAlias = float | str | Mapping[str, float] | None
Sources: TypeAlias = Observed | Sequence[Observed] | Mapping[str, Observed]


@dataclass(frozen=True)
class Spectrum:
    """`flux` and `noise` are (4, channels), for I, Q, U, V. `axis` rises: radio velocity in km/s, or frequency.

    `flux` is NaN where it was not measured, and `noise` also where nobody gave one. Frequencies are in Hz if the
    table gave their unit, and else in whichever unit suits the line. `rest_frequency` is in Hz, if a file states it.
    """

    source: str
    axis: np.ndarray
    is_frequency: bool
    flux: np.ndarray
    noise: np.ndarray
    unit: str
    rest_frequency: float | None = None

    @property
    def stated_frequencies(self) -> list[float]:
        """What says which line this is, in Hz: the rest frequency, or else that of the middle channel."""
        if self.rest_frequency:
            return [self.rest_frequency]
        middle = float(np.median(self.axis))
        return [middle] if self.is_frequency and middle > LEAST_FREQUENCY_HZ else []

    def velocities(self, line_frequency: float) -> np.ndarray:
        """Radio velocities in km/s."""
        if not self.is_frequency:
            return self.axis
        for scale in (1, 1e3, 1e6, 1e9):
            if abs(np.median(self.axis) * scale / line_frequency - 1) < _MOST_REDSHIFT:
                return np.asarray(
                    radio_velocity(2 * np.pi * (self.axis * scale - line_frequency), line_frequency) / 1000
                )
        raise BadInput(f"{self.source} is at {np.median(self.axis):g}, and the sweep's line at {line_frequency:g} Hz.")


def _given_noise(noise: Noise) -> dict[str, object]:
    """By parameter, from one level for I, Q, U and V, or `I=0.1,V=0.02`, or one for each hand."""
    if noise is None:
        return {}
    given: list[tuple[str, object]] = [(name, noise) for name in PARAMETERS]
    if isinstance(noise, Mapping):
        given = list(noise.items())
    elif isinstance(noise, str) and "=" in noise:
        given = [part.partition("=")[::2] for part in noise.split(",")]
    levels = {parameter_called(name) or "": written for name, written in given}
    if "" not in levels and len(levels) < len(given):
        raise BadInput(f"--noise {noise} names a parameter twice; keep one.")
    if "" in levels:
        raise BadInput(f"--noise {noise} should be a positive number, or one for each parameter: I=0.1,V=0.02.")
    return levels


def _noise_level(written: object, unit: str) -> float:
    """In the `unit` of I."""
    if has_unit(written) and not unit:
        raise BadInput(f"--noise {written} has a unit, and the spectrum states none for I; give a plain number.")
    number = in_unit(written, unit, "--noise")
    try:
        level = float(cast(float, number))
    except (TypeError, ValueError):
        level = np.nan
    if not 0 < level < np.inf:
        raise BadInput(f"--noise {written} should be a positive number, or one for each parameter: I=0.1,V=0.02.")
    return level


def _checked_pixel(pixel: Pixel | str | None) -> Pixel | None:
    """Two whole numbers, or the command's `X,Y`."""
    if pixel is None:
        return None
    try:
        if isinstance(pixel, str):
            x, y = map(int, pixel.split(","))
        else:
            x, y = map(operator.index, pixel)
    except (TypeError, ValueError):
        raise BadInput(f"--pixel {pixel} should be two whole numbers, X,Y, which count from 0.") from None
    return x, y


def _labelled(sources: Sources) -> list[tuple[str | None, Observed]]:
    """Each source, with the parameter that the user says it holds. In a list, that is written `V=file`."""
    labelled: list[tuple[str | None, Observed]] = []
    if isinstance(sources, Mapping):
        for name, source in sources.items():
            if parameter_called(name) is None:
                raise BadInput(f"A spectrum cannot hold {name}; name one of {', '.join(PARAMETERS + HANDS)}.")
            labelled.append((parameter_called(name), source))
        return labelled
    if isinstance(sources, str) or not isinstance(sources, Sequence):
        sources = [sources]
    for source in sources:
        if isinstance(source, str | os.PathLike) and not os.path.exists(source):
            name, _, path = os.fspath(source).partition("=")
            if path and parameter_called(name):
                labelled.append((parameter_called(name), path))
                continue
        labelled.append((None, source))
    return labelled


def _read_source(
    source: Observed, encoding: str | None, headings: Headings, pixel: Pixel | None, noise_given: set[str]
) -> list[Channels]:
    if isinstance(source, str | os.PathLike):
        with reading(source, "a spectrum"):
            may_be_cube = is_fits(local_path(source))
        cubes = []
        if may_be_cube:
            cubes = cube_channels(source, pixel)
        if cubes and headings.chosen:
            raise BadInput(f"{source} is an image, and has no columns for --column to name.")
        if cubes:
            return cubes

    sheets = read_sheets(source, encoding, headings, needs_header=False)
    if not sheets:
        raise BadInput(f"{source} has no header row with {WANTED}.")
    if pixel is not None:
        raise BadInput(f"{sheets[0].source} is a table, and --pixel is for a FITS cube.")
    spectra = [sheet for sheet in sheets if holds_a_spectrum(sheet, headings)] or sheets[:1]
    for sheet in sheets:
        if not any(sheet is one for one in spectra):
            warn(f"{sheet.name} holds no spectrum, and is not read.")
    for sheet in spectra:
        headings.require_chosen(sheet.columns, sheet.name)
    return [table_channels(sheet, headings, noise_given) for sheet in spectra]


def _named(part: Channels, label: str | None, is_alone: bool) -> Channels:
    """With the user's `label`, or else a name for a flux that has none."""
    profiles = dict(part.profiles)
    if label and label in profiles:
        return replace(part, profiles={label: profiles[label]})
    if label and UNNAMED in profiles:
        return replace(part, profiles={label: profiles[UNNAMED]})
    if label:
        raise BadInput(f"{part.source} is given as {label}, and is read as {', '.join(profiles)}. {_SAME_COLUMN}")
    if UNNAMED not in profiles:
        return part
    name: str | None = "I"
    if not is_alone and len(profiles) == 1:
        name = parameter_in_file_name(part.source)
    if name is None:
        raise BadInput(f"{part.source} does not say which Stokes parameter it holds; give it as V={part.source}.")
    profiles[name] = profiles.pop(UNNAMED)
    return replace(part, profiles=profiles)


def _in_order(part: Channels) -> Channels:
    """Along a rising axis."""
    kept = np.flatnonzero(np.isfinite(part.axis))
    steps = np.diff(part.axis[kept])
    if min((steps > 0).sum(), (steps < 0).sum()) > steps.size / 4:
        warn(f"{part.source}: its channels are in no order; check that the right column is read as their axis.")
    kept = kept[np.argsort(part.axis[kept])]
    axis = part.axis[kept]
    repeated = axis[1:][np.diff(axis) == 0]
    if repeated.size:
        raise BadInput(f"{part.source} has the channel {repeated[0]:g} twice; give one feature's spectrum.")
    if axis.size < _FEWEST_CHANNELS:
        raise BadInput(f"{part.source} has fewer than {_FEWEST_CHANNELS} channels.")
    if not part.is_frequency and np.median(np.diff(axis)) < _NARROWEST_CHANNEL_KMS:
        warn(f"{part.source}: its channels are read as {np.median(np.diff(axis)):.3g} km/s wide; check their unit.")
    profiles = {name: replace(one, flux=one.flux[kept], noise=one.noise[kept]) for name, one in part.profiles.items()}
    return replace(part, axis=axis, profiles=profiles)


def _described(part: Channels) -> str:
    unit = "km/s"
    if part.is_frequency:
        unit = "in frequency"
    return f"{part.source} has {part.axis.size} from {part.axis[0]:.10g} to {part.axis[-1]:.10g} {unit}"


def _joined(parts: list[Channels]) -> Channels:
    """Nothing is interpolated, since that would tie the noise of neighbouring channels together."""
    first = parts[0]
    profiles: dict[str, Profile] = {}
    holders: dict[str, str] = {}
    tolerance = _CHANNEL_TOLERANCE * np.diff(first.axis).min()
    for part in parts:
        is_alike = part.is_frequency == first.is_frequency and part.axis.size == first.axis.size
        if not is_alike or abs(part.axis - first.axis).max() > tolerance:
            raise BadInput(f"The channels differ: {_described(first)}, and {_described(part)}. Export them alike.")
        for name, profile in part.profiles.items():
            if name in profiles:
                raise BadInput(f"{holders[name]} and {part.source} both hold {name}; give one of each. {_SAME_COLUMN}")
            profiles[name] = replace(profile, flux=part.sign_of_u * profile.flux) if name == "U" else profile
            holders[name] = part.source
    stated = [part.rest_frequency for part in parts if part.rest_frequency]
    if stated and not np.allclose(stated, stated[0], rtol=1e-7, atol=0):
        raise BadInput(f"The files' rest frequencies differ: {', '.join(f'{hz:.10g} Hz' for hz in stated)}.")
    source = holders.get("I", first.source)
    return Channels(source, first.axis, first.is_frequency, profiles, next(iter(stated), None))


def _in_one_unit(whole: Channels) -> dict[str, Profile]:
    """That of I, or else of the right hand."""
    units = (whole.profiles.get("I") or whole.profiles["RCP"]).units
    profiles = {}
    for name, profile in whole.profiles.items():
        factor = flux_factor(profile.units, units)
        if factor is None:
            own = unit_text(profile.units)
            wanted = unit_text(units) or "the unit of I"
            raise BadInput(f"{whole.source}: {name} is in {own}, and should be in {wanted}, as a plain flux.")
        profiles[name] = Profile(profile.flux * factor, profile.noise * factor, units)
    return profiles


def _with_noise(profiles: dict[str, Profile], levels: Mapping[str, float]) -> dict[str, Profile]:
    """The user's levels replace the file's errors."""
    changed = dict(profiles)
    for name in profiles.keys() & levels.keys():
        changed[name] = replace(profiles[name], noise=np.full_like(profiles[name].flux, levels[name]))
    return changed


def read_spectrum(
    table: Sources,
    noise: Noise = None,
    encoding: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    pixel: Pixel | str | None = None,
) -> Spectrum:
    """One feature's spectrum.

    Parameters
    ----------
    table
        A table or a FITS image; or several, as a list or by the parameter that each holds.
    noise
        Each channel's 1σ in the unit of I, for all parameters or by their names.
    encoding
        The code page of a text file that is not Unicode.
    columns
        The table's own heading, or the column's number from 1, for the axis, a parameter or its `_err`.
    pixel
        (x, y) in a cube, counted from 0.
    """
    given = _given_noise(noise)
    headings = spectrum_headings(columns or {})
    place = _checked_pixel(pixel)
    sources = _labelled(table)
    if not sources:
        raise BadInput("No spectrum is given.")
    parts = []
    for label, source in sources:
        for part in _read_source(source, encoding, headings, place, set(given)):
            parts.append(_in_order(_named(part, label, is_alone=len(sources) == 1)))
    whole = _joined(parts)
    if "I" not in whole.profiles and not set(HANDS) <= whole.profiles.keys():
        raise BadInput(f"{whole.source} holds {', '.join(whole.profiles)}; a fit also needs I, or both RCP and LCP.")

    profiles = _in_one_unit(whole)
    unit_of_i = plain_unit(next(iter(profiles.values())).units)
    levels = {name: _noise_level(level, unit_of_i) for name, level in given.items()}
    profiles = _with_noise(profiles, levels)
    profiles = _with_noise(with_hands_as_stokes(profiles, whole.source), levels)
    flux = np.full((len(PARAMETERS), whole.axis.size), np.nan)
    errors = flux.copy()
    for number, name in enumerate(PARAMETERS):
        if name in profiles:
            flux[number] = profiles[name].flux
            errors[number] = np.where(np.isfinite(flux[number]), profiles[name].noise, np.nan)
    if np.isfinite(flux[0]).sum() < _FEWEST_CHANNELS:
        raise BadInput(f"{whole.source} has fewer than {_FEWEST_CHANNELS} channels with a value of I.")
    unit = unit_text(profiles["I"].units)
    return Spectrum(whole.source, whole.axis, whole.is_frequency, flux, errors, unit, whole.rest_frequency)
