"""An observed Stokes spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from astropy import units as u

from gridmaser.analysis.observed.formats import Observed, read_sheet
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.sheet import Column, Numbers, Sheet, parse_unit
from gridmaser.errors import BadInput
from gridmaser.physics.line import radio_velocity

PARAMETERS = ("I", "Q", "U", "V")
_SPELLINGS = {"velocity": ("velocity", "vel", "vlsr", "vrad"), "frequency": ("frequency", "freq", "nu")}
_SPELLINGS |= {name: (name, f"stokes{name}") for name in PARAMETERS}
_FEWEST_CHANNELS = 6
# How far a table's frequencies may lie from the line's, as a share of it.
_MOST_REDSHIFT = 0.2

Noise = float | str | Mapping[str, float] | None


@dataclass(frozen=True)
class Spectrum:
    """`flux` and `noise` are (4, channels), NaN where not measured. `axis` is velocity in km/s, or frequency.

    Frequencies are in Hz if the table gave their unit, and else in whichever unit suits the line.
    """

    source: str
    axis: np.ndarray
    is_frequency: bool
    flux: np.ndarray
    noise: np.ndarray
    unit: str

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


def _noise_levels(noise: Noise) -> dict[str, float]:
    """One number for all, or `I=0.1,V=0.02`."""
    try:
        if isinstance(noise, str) and "=" in noise:
            noise = {
                name.strip(): float(level) for name, _, level in (part.partition("=") for part in noise.split(","))
            }
        given = {} if noise is None else noise if isinstance(noise, Mapping) else dict.fromkeys(PARAMETERS, noise)
        levels = {name.upper(): float(level) for name, level in given.items()}
        if not levels.keys() <= set(PARAMETERS) or not all(0 < level < np.inf for level in levels.values()):
            raise ValueError
    except ValueError:
        raise BadInput(
            f"--noise {noise} should be a positive number, or one for each parameter: I=0.1,V=0.02."
        ) from None
    return levels


class _Reader:
    def __init__(self, sheet: Sheet, places: dict[str, int]) -> None:
        self.sheet, self.places = sheet, places
        self.numbers = Numbers(cell for _, cells in sheet.rows for n, cell in enumerate(cells) if n in places.values())

    def unit(self, role: str) -> str:
        return self.sheet.columns[self.places[role]].unit

    def values(self, role: str, target: str, otherwise: str = "") -> np.ndarray:
        """(value, error in the cell) by row, in the `target` unit if the column has one, or `otherwise` gives it."""
        found = np.full((2, len(self.sheet.rows)), np.nan)
        for row, (number, cells) in enumerate(self.sheet.rows):
            try:
                if any(cells[len(self.sheet.columns) :]):
                    raise ValueError("it has more cells than the header; put decimal commas in quotes")
                cell = self.numbers.read("".join(cells[self.places[role] :][:1]), role)
                if cell and (cell.side or cell.mark):
                    raise ValueError(f"{role} should be a plain number")
            except ValueError as error:
                raise BadInput(f"{self.sheet.place(number)}: {error}.") from None
            if cell:
                found[:, row] = cell.value, np.nan if cell.error is None else cell.error
        if not (own := self.unit(role) or otherwise) or own == target:
            return found
        one, other = parse_unit(own), parse_unit(target)
        if one is None or other is None or not one.is_equivalent(other):
            raise BadInput(f"{self.sheet.source}: {role} is in {own}, and should be in {target or 'the unit of I'}.")
        return np.asarray(found * u.Quantity(1, one).to_value(other))

    def parameter(self, name: str, level: float | None) -> np.ndarray:
        """(flux, noise) by row. A given `level` replaces the table's."""
        flux, noise = self.values(name, self.unit("I"))
        if f"{name}_err" in self.places:
            noise = self.values(f"{name}_err", self.unit("I"), otherwise=self.unit(name))[0]
        noise = noise if level is None else np.full_like(flux, level)
        if (lacking := np.isfinite(flux) & ~(noise > 0)).any():
            place = self.sheet.place(self.sheet.rows[lacking.argmax()][0])
            raise BadInput(f"{place}: {name} needs a positive error; add the column {name}_err, or give --noise.")
        return np.array([flux, np.where(np.isfinite(flux), noise, np.nan)])


def read_spectrum(table: Observed, noise: Noise, encoding: str | None, columns: Mapping[str, str] | None) -> Spectrum:
    headings, levels = Headings(_SPELLINGS, columns or {}), _noise_levels(noise)

    def header_score(found: list[Column]) -> int:
        roles = set(headings.roles(found))
        return 2 * ("I" in roles and bool(roles & {"velocity", "frequency"}))

    wanted = "velocity or frequency, and I; name other headings with --column I=HEADING"
    sheet = read_sheet(table, encoding, header_score, wanted)
    if not header_score(sheet.columns):
        raise BadInput(f"{sheet.source} needs the columns {wanted}.")
    reader = _Reader(sheet, headings.places(sheet.columns, sheet.source))
    is_frequency = "velocity" not in reader.places
    axis = reader.values(*(("frequency", "Hz") if is_frequency else ("velocity", "km/s")))[0]
    flux, errors = np.full((2, 4, axis.size), np.nan)
    for number, name in enumerate(PARAMETERS):
        if name in reader.places:
            flux[number], errors[number] = reader.parameter(name, levels.get(name))
    kept = np.flatnonzero(np.isfinite(axis))[np.argsort(axis[np.isfinite(axis)])]
    if np.isfinite(flux[0, kept]).sum() < _FEWEST_CHANNELS:
        raise BadInput(f"{sheet.source} has fewer than {_FEWEST_CHANNELS} channels with a value of I.")
    if (repeated := np.diff(axis[kept]) == 0).any():
        raise BadInput(
            f"{sheet.source} has the channel {axis[kept][1:][repeated][0]:g} twice; give one feature's spectrum."
        )
    return Spectrum(sheet.source, axis[kept], is_frequency, flux[:, kept], errors[:, kept], reader.unit("I"))
