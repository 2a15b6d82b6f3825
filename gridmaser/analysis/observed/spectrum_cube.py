"""The spectrum at one pixel of a FITS image, whatever the order of its axes."""

import contextlib
import gzip
import re
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from scipy import constants

from gridmaser.analysis.observed.channels import (
    SPEED_OF_LIGHT_KMS,
    UNNAMED,
    Channels,
    Convention,
    Profile,
    as_radio_velocity,
    parameter_called,
)
from gridmaser.analysis.observed.formats import GZIP_START, reading
from gridmaser.analysis.observed.statements import sign_of_u, warn_of_other_conventions
from gridmaser.errors import BadInput, warn
from gridmaser.files import PathLike, local_path

Pixel: TypeAlias = tuple[int, int]
Image: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU

# The codes of the FITS standard.
_STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V", -1: "RCP", -2: "LCP"}
_OTHER_CODES = {-3: "RL", -4: "LR", -5: "XX", -6: "YY", -7: "XY", -8: "YX"}
_CONVENTIONS: dict[str, Convention] = {"VRAD": "radio", "VOPT": "optical", "VELO": "relativistic"}
_SPECTRAL_TYPE = re.compile(r"FREQ|VRAD|VOPT|VELO|FELO|ZOPT|WAVE|WAVN|ENER", re.IGNORECASE)
# These names are older than the standard, and mean different conventions in different packages.
_VAGUE_VELOCITY = re.compile(r"VELOCITY|VELO-(?:LSR|HEL|OBS|LSD|GEO).?", re.IGNORECASE)
# AIPS's VELREF is 1 for the LSR, 2 for the Sun and 3 for the observer, plus 256 for radio velocities.
_RADIO_VELREF = 256
_OBSERVERS_FRAME = 3
_AXIS_TYPE_KEY = re.compile(r"CTYPE\d+")


@dataclass(frozen=True)
class _Axes:
    """Which axis is which, counted from 0 in the order of FITS. `others` starts with the sky's x and y."""

    lengths: list[int]
    spectral: int
    stokes: int | None
    others: list[int]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    with open(path, "rb") as file:
        is_packed = file.read(2) == GZIP_START
    if not is_packed:
        with fits.open(path, memmap=False) as extensions:
            yield extensions
        return
    # Each channel would otherwise be unpacked from the file's start.
    with tempfile.TemporaryDirectory() as folder:
        with gzip.open(path) as packed, open(Path(folder) / "cube.fits", "wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        with fits.open(unpacked.name, memmap=False) as extensions:
            yield extensions


def _coordinates(image: Image, extensions: fits.HDUList) -> tuple[WCS, bool]:
    """The image's WCS, and whether its header leaves the velocities' convention open."""
    header = image.header.copy()
    is_vague = False
    for key in filter(_AXIS_TYPE_KEY.fullmatch, list(header)):
        header[key] = str(header[key]).upper()
        if _VAGUE_VELOCITY.fullmatch(header[key]) and not (header.get("VELREF") and "-" in header[key]):
            header[key] = "VRAD"
            is_vague = True
    # Old files write KM/S, and S would else be siemens.
    return WCS(header, extensions, translate_units="s"), is_vague


def _axes(image: Image, wcs: WCS, source: str) -> _Axes:
    types = [str(kind) for kind in wcs.wcs.ctype]
    # An axis of one pixel may stand in the header alone.
    lengths = list(reversed(image.shape)) + [1] * (len(types) - len(image.shape))
    spectral = [axis for axis, kind in enumerate(types) if _SPECTRAL_TYPE.match(kind)]
    if len(spectral) != 1:
        raise BadInput(
            f"{source} should have one axis of frequency or velocity, and its CTYPEs are "
            f"{', '.join(kind or 'blank' for kind in types)}."
        )
    stokes = next((axis for axis, kind in enumerate(types) if kind == "STOKES"), None)
    others = [axis for axis in range(len(types)) if axis not in (spectral[0], stokes)]
    others.sort(key=lambda axis: (axis != wcs.wcs.lng, axis != wcs.wcs.lat))

    number = spectral[0] + 1
    if f"CRVAL{number}" not in image.header or not {
        f"CDELT{number}",
        f"CD{number}_{number}",
        f"PC{number}_{number}",
    } & set(image.header):
        raise BadInput(f"{source} does not say where its channels are: it needs CRVAL{number} and CDELT{number}.")
    return _Axes(lengths, spectral[0], stokes, others)


def _place(axes: _Axes, pixel: Pixel | None, source: str) -> list[int]:
    """The index along every axis, with 0 for the channel and the Stokes parameter."""
    sizes = [axes.lengths[axis] for axis in axes.others] + [1, 1]
    if any(size > 1 for size in sizes[2:]):
        raise BadInput(f"{source} has an axis besides the sky, the channels and Stokes; cut one plane out of it.")
    extent = f"{sizes[0]} × {sizes[1]} pixels, which count from 0"
    if pixel is None and sizes[:2] != [1, 1]:
        raise BadInput(f"{source} is a cube of {extent}; choose one with --pixel X,Y.")
    x, y = pixel or (0, 0)
    if not (0 <= x < sizes[0] and 0 <= y < sizes[1]):
        raise BadInput(f"--pixel {x},{y} lies outside {source}, which has {extent}.")
    place = [0] * len(axes.lengths)
    for axis, index in zip(axes.others, (x, y), strict=False):
        place[axis] = index
    return place


def _along(wcs: WCS, axis: int, length: int, place: list[int]) -> np.ndarray:
    """The world coordinate of each pixel along one axis."""
    pixels = np.tile(np.array(place, dtype=float), (length, 1))
    pixels[:, axis] = np.arange(length)
    return np.asarray(wcs.wcs_pix2world(pixels, 0)[:, axis])


def _spectral_axis(wcs: WCS, axes: _Axes, place: list[int]) -> tuple[np.ndarray, bool]:
    """Radio velocities in km/s, or frequencies in Hz; and whether they are frequencies."""
    kind = wcs.wcs.ctype[axes.spectral][:4]
    values = _along(wcs, axes.spectral, axes.lengths[axes.spectral], place)
    world = u.Quantity(values, wcs.wcs.cunit[axes.spectral])
    if kind == "ZOPT":
        return as_radio_velocity(values * SPEED_OF_LIGHT_KMS, "optical"), False
    if kind in _CONVENTIONS:
        return as_radio_velocity(world.to_value("km/s"), _CONVENTIONS[kind]), False
    return world.to_value(u.Hz, u.spectral()), True


def _flux(image: Image, axes: _Axes, place: list[int]) -> np.ndarray:
    """A section reads only these numbers from the disk, and applies BSCALE, BZERO and BLANK."""
    index: list[int | slice] = list(place)
    index[axes.spectral] = slice(None)
    in_numpy_order = tuple(reversed(index[: len(image.shape)]))
    try:
        flux = np.array(image.section[in_numpy_order], dtype=float).ravel()
    except (ValueError, TypeError) as error:
        raise ValueError("its data end before its header says; is the file cut short?") from error
    flux[~np.isfinite(flux)] = np.nan
    return flux


def _rest_frequency(wcs: WCS) -> float | None:
    if wcs.wcs.restfrq > 0:
        return float(wcs.wcs.restfrq)
    if wcs.wcs.restwav > 0:
        return float(constants.c / wcs.wcs.restwav)
    return None


def _by_aips_reference(
    image: Image, wcs: WCS, axes: _Axes, place: list[int], frequencies: np.ndarray
) -> np.ndarray | None:
    """Radio velocities in km/s, if the header gives one channel's velocity as AIPS does; else None.

    AIPS leaves the frequencies as they were observed. ALTRVAL is the velocity in m/s of the channel ALTRPIX, in the
    frame that VELREF names: radio if that is above 256, and else optical.
    """
    header = image.header
    rest = _rest_frequency(wcs)
    has_own_frame = str(header.get("SPECSYS", "TOPOCENT")).strip().upper() != "TOPOCENT"
    if has_own_frame or not rest or not {"ALTRVAL", "ALTRPIX"} <= set(header) or not int(header.get("VELREF", 0)):
        return None
    pixel = np.array([place], dtype=float)
    pixel[0, axes.spectral] = float(header["ALTRPIX"]) - 1
    observed = u.Quantity(wcs.wcs_pix2world(pixel, 0)[0, axes.spectral], wcs.wcs.cunit[axes.spectral])
    convention: Convention = "radio" if int(header["VELREF"]) > _RADIO_VELREF else "optical"
    velocity = as_radio_velocity(np.array(float(header["ALTRVAL"]) / 1000), convention)
    # A change of frame multiplies all the frequencies alike.
    return np.asarray(SPEED_OF_LIGHT_KMS - (SPEED_OF_LIGHT_KMS - velocity) * frequencies / observed.to_value(u.Hz))


def _is_topocentric(header: fits.Header, number: int) -> bool:
    """Whether axis `number` is in the observatory's frame. AIPS's frequencies are, whatever VELREF names."""
    kind = str(header[f"CTYPE{number}"]).upper()
    if "SPECSYS" in header:
        return str(header["SPECSYS"]).upper().startswith("TOPO")
    if "-" in kind:
        return kind.endswith("-OBS")
    frame = int(header.get("VELREF", 0)) % _RADIO_VELREF
    return frame == _OBSERVERS_FRAME or (kind == "FREQ" and frame > 0)


def _channels(image: Image, extensions: fits.HDUList, source: str, pixel: Pixel | None, notes: list[str]) -> Channels:
    wcs, is_vague = _coordinates(image, extensions)
    if is_vague:
        notes.append(f"{source} does not state the convention of its velocities, so they are taken as radio ones.")
    axes = _axes(image, wcs, source)
    place = _place(axes, pixel, source)
    axis, is_frequency = _spectral_axis(wcs, axes, place)
    is_topocentric = _is_topocentric(image.header, axes.spectral + 1)
    if wcs.wcs.ctype[axes.spectral].startswith("FREQ"):
        velocities = _by_aips_reference(image, wcs, axes, place, axis)
        if velocities is not None:
            axis, is_frequency = velocities, False
            is_topocentric = int(image.header["VELREF"]) % _RADIO_VELREF == _OBSERVERS_FRAME
    if is_topocentric:
        notes.append(f"{source} has a topocentric axis, so the velocities of its result are not the LSR's.")

    planes = {0: parameter_called(image.name.removeprefix("STOKES").strip("_ ")) or UNNAMED}
    if axes.stokes is not None:
        codes = [round(code) for code in _along(wcs, axes.stokes, axes.lengths[axes.stokes], place)]
        planes = {plane: _STOKES_CODES[code] for plane, code in enumerate(codes) if code in _STOKES_CODES}
        others = ", ".join(_OTHER_CODES.get(code, f"code {code}") for code in codes if code not in _STOKES_CODES)
        if not planes:
            raise BadInput(f"{source} holds {others}; convert it to Stokes I, Q, U and V, or to RR and LL.")
        if others:
            notes.append(f"{source}: its planes {others} are not read; convert them to Stokes parameters to fit them.")

    units = tuple(filter(None, [str(image.header.get("BUNIT", "")).strip()]))
    profiles = {}
    for plane, name in planes.items():
        if axes.stokes is not None:
            place[axes.stokes] = plane
        flux = _flux(image, axes, place)
        profiles[name] = Profile(flux, np.full_like(flux, np.nan), units)
    if all(np.isnan(profile.flux).all() for profile in profiles.values()):
        raise BadInput(f"{source} is blank in every channel at that pixel.")
    keywords = [f"POLCCONV = {one.header['POLCCONV']}" for one in (extensions[0], image) if "POLCCONV" in one.header]
    return Channels(source, axis, is_frequency, profiles, _rest_frequency(wcs), sign_of_u(source, keywords))


def cube_channels(path: PathLike, pixel: Pixel | None) -> list[Channels]:
    """From the first image with channels, and any others that are named for a Stokes parameter.

    Empty if the file has only tables.
    """
    notes: list[str] = []
    with reading(path, "a FITS spectrum"), _opened(local_path(path)) as extensions:
        images = [one for one in extensions if one.is_image and one.shape and 0 not in one.shape]
        spectral = [one for one in images if any(map(_SPECTRAL_TYPE.match, map(str, one.header["CTYPE*"].values())))]
        if not spectral and len(images) < sum(one.size > 0 for one in extensions):
            return []
        images = spectral or images
        remarks = [str(line) for line in images[0].header.get("COMMENT", ())] if images else []
        found: list[Channels] = []
        for image in images:
            if not found or parameter_called(image.name.removeprefix("STOKES").strip("_ ")):
                found.append(_channels(image, extensions, str(path), pixel, notes))
            else:
                notes.append(f"{path}: its image {extensions.index(image)} ({image.name or 'unnamed'}) is not read.")
    for note in dict.fromkeys(notes):
        warn(note)
    warn_of_other_conventions(str(path), remarks)
    return found
