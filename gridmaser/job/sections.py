"""The keys of a job, with their defaults, limits and meanings. The job reference is generated from this."""

import contextlib
import math
import re
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gridmaser.errors import suggestion
from gridmaser.job.axes import Number, Section, Whole, listed
from gridmaser.job.presets import PAPERS_FREQUENCY, PRESETS
from gridmaser.units import in_unit

DEFAULT_SEED = 6.309573444801943e-9
DEFAULT_TOLERANCE = {"published": 6e-10, "ordered": 1e-6}
MOST_J = 12
MOST_COMPONENTS = 12
MOST_BINS = 1_000_001
LEVEL_KEYS = ("upper", "lower", "zeeman_per_gauss", "zeeman_lower_per_gauss")
FAINTEST_SEED = 1e-100
BRIGHTEST_SEED = 1e6


def _word(value: object) -> object:
    if isinstance(value, str):
        return value.strip().lower().replace("_", "-")
    return value


def _physical(seed: tuple[float, ...]) -> tuple[float, ...]:
    if len(seed) != 4:
        raise ValueError("should be four numbers, [i, q, u, v]")
    if not FAINTEST_SEED <= seed[0] <= BRIGHTEST_SEED:
        raise ValueError(f"i should be positive, from {FAINTEST_SEED:g} to {BRIGHTEST_SEED:g}")
    degree = math.hypot(*seed[1:]) / seed[0]
    if degree > 1 + 1e-12:
        raise ValueError(f"is {100 * degree:.6g}% polarized; √(q² + u² + v²) cannot exceed i")
    return seed


def _odd(bins: int) -> int:
    if bins % 2 == 0:
        raise ValueError("should be odd, so that one bin lies on line centre")
    return bins


def _level(value: object) -> object:
    """Also "3/2"."""
    with contextlib.suppress(ValueError, ZeroDivisionError):
        if isinstance(value, str) and "/" in value:
            return float(Fraction(value.strip()))
    return value


def _half_integer(j: float) -> float:
    if 2 * j % 1:
        raise ValueError("should be a whole or half number")
    return j


def _preset(name: str) -> str:
    if name not in PRESETS:
        raise ValueError(f"is no preset. {suggestion(name, PRESETS)} gridmaser lines lists them")
    return name


def _text(value: object) -> object:
    """A title may be a year."""
    return str(value).strip() if isinstance(value, str | int | float) else value


def _names(value: object) -> object:
    """A name may have a comma in it, so it is semicolons that part several in one string."""
    names = value.split(";") if isinstance(value, str) else listed(value)
    return [name for name in map(_text, names) if name]


def _doi(text: str) -> str:
    doi = re.sub(r"(?i)^(https?://(dx\.)?doi\.org/|doi:\s*)", "", text)
    if doi and not re.fullmatch(r"10\.\d+(\.\d+)*/\S+", doi):
        raise ValueError("should be a DOI, such as 10.5281/zenodo.1234567")
    return doi


_Text = Annotated[str, BeforeValidator(_text)]
_Word = BeforeValidator(_word)
_Seed = Annotated[tuple[Number, ...], BeforeValidator(listed), AfterValidator(_physical)]
_Ratio = Annotated[Number, Field(ge=0, le=1000)]
_Level = Annotated[Number, BeforeValidator(_level), Field(ge=0, le=MOST_J), AfterValidator(_half_integer)]
_Rate = Annotated[Number, Field(ge=-1e30, le=1e30)]
# Above this, the pump into a sublevel of J = 1 would be negative.
_Alignment = Annotated[Number, Field(ge=-0.5, le=0.5)]
_Pump = Annotated[Number, Field(ge=0, le=1e6)]
_Positive = Annotated[Number, Field(gt=0, le=1e30)]


def _key(default: object, meaning: str, units: str = "1", **limits: Any) -> Any:
    return Field(default, description=meaning, json_schema_extra={"units": units}, **limits)


class Point(Section):
    """The five axes that every sweep has."""

    B: Number = _key(1.0, "magnetic field", "G", ge=0, le=1e9)
    n_e: Number = _key(0.0, "electron density", "cm^-3", ge=0, le=1e30)
    rays: Whole = _key(1, "number of rays", ge=1, le=2)
    theta: Number = _key(..., "angle from the field to the ray", "degree", ge=0, le=180)
    tau_f: Number = _key(..., "total optical depth", ge=0, le=1e4)


class Grid(Section):
    varpi_step: _Positive = _key(740.48, "width of a bin in angular frequency", "s^-1")
    varpi_bins: Annotated[Whole, AfterValidator(_odd)] = _key(
        5001, "number of bins; odd, centred on the line", ge=1, le=MOST_BINS
    )
    tau_points: Whole = _key(101, "number of depths, both faces included", ge=2, le=100_001)


class ModelSection(Section):
    transfer: Annotated[Literal["ordered", "published"], _Word] = _key("ordered", "kind of radiative transfer")
    response: Annotated[Literal["populations", "density-matrix"], _Word] = _key(
        "populations", "response of the gas; the density matrix adds coherences and the line's dispersion"
    )
    counter_doppler: Annotated[Literal["opposite", "same"], _Word] | None = _key(
        None, "Doppler shift of ray 2 beside ray 1's; by default opposite (ordered) or same (published)"
    )
    faraday: Annotated[Literal["published", "si"], _Word] | None = _key(
        None, "Faraday convention; needed when some n_e > 0"
    )
    faraday_coefficient: Number | None = _key(
        None, "-gamma_qu / cos(theta), instead of n_e and faraday", ge=-1e4, le=1e4
    )
    field_angle: Number | None = _key(
        None, "position angle of the projected field; phi + 90, so 90 by default", "degree", ge=-270, le=450
    )
    phi: Number = _key(0.0, "position angle at right angles to the projected field", "degree", ge=-360, le=360)
    alpha: _Ratio | None = _key(None, "both sigma pump rates over the pi one")
    alpha_plus: _Ratio = _key(1.0, "sigma+ pump rate over the pi one")
    alpha_minus: _Ratio = _key(1.0, "sigma- pump rate over the pi one")
    eta: _Ratio | None = _key(None, "both sigma line strengths over the pi one")
    eta_plus: _Ratio = _key(1.0, "sigma+ line strength over the pi one")
    eta_minus: _Ratio = _key(1.0, "sigma- line strength over the pi one")
    pump_alignment: _Alignment = _key(0.0, "alignment of the upper level's pump")
    pump_alignment_lower: _Alignment = _key(0.0, "alignment of the lower level's pump")
    pump_theta: Number | None = _key(
        None, "angle from ray 1 to the pump's axis; by default theta", "degree", ge=0, le=180
    )
    pump_phi: Number = _key(0.0, "position angle of the pump's axis less the field's", "degree", ge=-360, le=360)
    velocity_change_kms: Number = _key(
        0.0, "change of the radial velocity along ray 1; positive if its exit recedes", "km/s", ge=-1000, le=1000
    )
    field_angle_change: Number = _key(
        0.0, "change of the field's position angle along ray 1", "degree", ge=-3600, le=3600
    )
    seed: _Seed = _key((DEFAULT_SEED, 0.0, 0.0, 0.0), "Stokes i, q, u, v entering as ray 1", "I_sat")
    seed_intensity: Number | None = _key(None, "i of an unpolarized seed", "I_sat", ge=FAINTEST_SEED, le=BRIGHTEST_SEED)
    counter_seed: _Seed | None = _key(None, "seed of ray 2, in its own frame; by default ray 1's", "I_sat")
    counter_seed_ratio: Number | None = _key(
        None, "ray 2's seed over ray 1's; instead of counter_seed", ge=1e-12, le=1e12
    )


class LineComponent(Section):
    """What it leaves out is the line's."""

    upper: _Level | None = None
    lower: _Level | None = None
    zeeman_per_gauss: _Rate | None = None
    zeeman_lower_per_gauss: _Rate | None = None
    offset: _Rate = 0.0
    einstein_a: _Positive | None = None
    pump: _Pump | None = None


class LineSection(Section):
    name: Annotated[str, _Word, AfterValidator(_preset)] | None = _key(None, "preset; any other key overrides it")
    upper: _Level = _key(1.0, "J or F of the upper level")
    lower: _Level = _key(0.0, "J or F of the lower level")
    frequency: _Positive = _key(PAPERS_FREQUENCY, "line frequency", "Hz")
    doppler_width: _Positive = _key(9.038e5, "Doppler width W in angular frequency", "s^-1")
    doppler_width_kms: _Positive | None = _key(None, "Doppler width as a speed; the FWHM is 1.665 times it", "km/s")
    zeeman_per_gauss: _Rate = _key(740.48, "Zeeman rate of the upper level, for each unit of m", "s^-1 G^-1")
    zeeman_lower_per_gauss: _Rate | None = _key(
        None, "Zeeman rate of the lower level; by default the upper's", "s^-1 G^-1"
    )
    loss_rate: _Positive = _key(5.0, "loss rate Gamma; with cross-relaxation, the sum of both rates", "s^-1")
    einstein_a: _Positive = _key(3.049e-6, "Einstein A coefficient", "s^-1")
    pump_rate: _Positive = _key(1.5e6, "pump rate into the pi transition; with unequal pumps, their mean", "cm^-3 s^-1")
    component: Annotated[list[LineComponent], Field(min_length=1, max_length=MOST_COMPONENTS)] | None = _key(
        None, "hyperfine components; each a table of the four keys of the levels, offset (Hz), einstein_a, pump"
    )
    preferred: Whole | None = _key(
        None, "number of the component that is pumped harder; the first is 1", ge=1, le=MOST_COMPONENTS
    )
    preferred_pump: Annotated[Number, Field(gt=0, le=1e6)] | None = _key(
        None, "how many times harder the preferred component is pumped"
    )


class SolverSection(Section):
    method: Annotated[Literal["march", "reference", "newton-krylov"], _Word] = _key(
        "march", "the compiled march, plain NumPy (one ray), or the paper's own method (published transfer only)"
    )
    tolerance: Number | None = _key(
        None, "by default 6e-10 in the inversions (published) or 1e-6 of i (ordered)", ge=1e-13, le=0.1
    )
    terms: Whole | None = _key(None, "M of newton-krylov; by default as many as converge", ge=1, le=10_000)


class Output(Section):
    tau_stride: Whole = _key(1, "keep every nth depth, always with both faces", ge=1, le=10**9)
    varpi_stride: Whole = _key(1, "keep every nth bin, counted from line centre", ge=1, le=10**9)
    dtype: Annotated[Literal["float64", "float32"], _Word] = _key("float64", "precision of the stored arrays")


class About(Section):
    """It describes a sweep to its readers, and is no part of the physics."""

    title: _Text | None = _key(None, "title of the dataset")
    authors: Annotated[list[str], BeforeValidator(_names)] | None = _key(None, "who made it; a list of names")
    description: _Text | None = _key(None, "what it holds, and what it is for")
    license: _Text | None = _key(None, "terms of use, such as CC-BY-4.0")
    doi: Annotated[_Text, AfterValidator(_doi)] | None = _key(None, "DOI of the dataset itself")


SECTIONS: dict[str, type[Section]] = {
    "sweep": Point,
    "grid": Grid,
    "model": ModelSection,
    "line": LineSection,
    "solver": SolverSection,
    "output": Output,
    "about": About,
}
SECTION_OF = {key: name for name, section in SECTIONS.items() for key in section.model_fields}
EXTRA_AXES = [
    key
    for key in (*ModelSection.model_fields, *LineSection.model_fields)
    if key not in ("seed", "counter_seed", "component")
]
# The keys that may differ between the chains of one sweep, in the order of their dimensions.
CHAIN_KEYS = ["B", "n_e", "rays", *EXTRA_AXES]
# The dimension along which a table of cases lies.
CASE = "case"
# Keys that stand for others.
SHORTHANDS = {
    "alpha": ("alpha_plus", "alpha_minus"),
    "eta": ("eta_plus", "eta_minus"),
    "seed_intensity": ("seed",),
    "field_angle": ("phi",),
    "doppler_width_kms": ("doppler_width",),
}
WORD_KEYS = ("transfer", "response", "counter_doppler", "faraday", "name", "method", "dtype")
# What a component or a dataset has beside the keys.
_OTHER_UNITS = {"offset": "Hz", "pump": "1", "varpi": "s^-1", "tau": "1"}
_ANGULAR = ("varpi", "varpi_step", "doppler_width", "zeeman_per_gauss", "zeeman_lower_per_gauss")


def describe(key: str) -> dict[str, str]:
    """The `long_name` and `units` of a key."""
    field: Any = SECTIONS[SECTION_OF[key]].model_fields[key]
    return {"long_name": field.description.split(";")[0], "units": field.json_schema_extra["units"]}


def in_unit_of_key(key: str, value: object) -> object:
    """A key's or an axis's value, with any Quantity or text such as "2 mG" as plain numbers in its own unit."""
    if key in _OTHER_UNITS:
        return in_unit(value, _OTHER_UNITS[key], key, key in _ANGULAR)
    if key in SECTION_OF and key not in (*WORD_KEYS, "component", *About.model_fields):
        return in_unit(value, describe(key)["units"], key, key in _ANGULAR)
    return value
