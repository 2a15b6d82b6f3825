"""A PRISM `.par` file as a job in published transfer."""

import configparser
import math
import re
from collections.abc import Iterable

import numpy as np

from gridmaser.errors import BadInput, counted, suggestion, warn
from gridmaser.files import PathLike, read_text
from gridmaser.job.axes import rounded
from gridmaser.job.document import Document, overridden
from gridmaser.job.job import Job
from gridmaser.job.sections import DEFAULT_TOLERANCE, LineSection
from gridmaser.prism.expressions import evaluate

_MODEL_KEYS = [
    "omegabar",
    "omegabar_min",
    "omegabar_max",
    "d_omegabar",
    "fraclos",
    "taures",
    "theta",
    "thetas",
    "units",
    "theta_precision",
    "iquv0",
    "iquvf",
    "w",
    "k",
    "phi",
    "n",
    "far_coeff",
    "etapm",
    "alphapm",
    "cloud",
    "taufs",
    "ftol",
    "endfill",
]
# These steer only PRISM's solver and its files.
_IGNORED_KEYS = ["outpath", "resume", "verbose", "filename", "trend", "lastdelta", "maxiter", "outpaths"]
_OLDER_NAMES = {"tau0": "fraclos", "betas": "taufs"}
_K_HELP = "Write k : N, the Zeeman shift in bins, in the file, or give the field with --set sweep.B=GAUSS."


def prism_tolerance(ftol: float) -> float:
    """PRISM's loose tolerances served only its intermediate steps, and the march needs none."""
    return min(max(ftol, 1e-12), DEFAULT_TOLERANCE["published"])


class _Entries:
    """The keys that are set, from all sections."""

    def __init__(self, text: str) -> None:
        # A list may go on over lines that are not indented.
        bare = re.sub(r"(?m)(#|(^|\s);).*$", "", re.sub(r"[^\S\n]+", " ", text))
        joined = re.sub(r"\[[^\[\]:=]*\]", lambda found: found[0].replace("\n", " "), bare)
        joined = re.sub(r"(?m)^[ \t]+(?=\w+\s*[:=]|\[[A-Za-z_ ]+\])", "", joined)
        parser = configparser.ConfigParser(interpolation=None, allow_no_value=False)
        try:
            parser.read_string(joined, source="the file")
        except configparser.Error as error:
            raise BadInput(f"not a PRISM parameter file: {' '.join(str(error).split())[:300]}") from None
        self.text: dict[str, str] = {}
        for name, value in (item for section in parser.values() for item in section.items()):
            key = _OLDER_NAMES.get(name, name)
            if key not in _MODEL_KEYS + _IGNORED_KEYS:
                raise BadInput(f"unknown key {key}. {suggestion(key, _MODEL_KEYS + _IGNORED_KEYS)}")
            if value.strip("'\" \n").lower() not in ("", "none") and self.text.setdefault(key, value) != value:
                raise BadInput(f"{key} has different values in two places; keep one.")

    def word(self, key: str, default: str = "") -> str:
        return self.text.get(key, default).strip("'\" \n").lower()

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        if key == "k" and key not in self.text:
            raise BadInput(f"k is not set. {_K_HELP}")
        if key not in self.text:
            raise BadInput(f"{key} is not set.")
        try:
            value = evaluate(self.text[key])
            if isinstance(value, list):
                values = value
            else:
                values = [value]
            if not values or (count and len(values) != count) or not all(map(math.isfinite, values)):
                if count:
                    raise ValueError(f"should be {counted(count, 'finite number')}")
                raise ValueError("should be some finite numbers")
        except ValueError as error:
            raise BadInput(f"{key} : {' '.join(self.text[key].split())[:60]} {error}.") from None
        return values

    def number(self, key: str) -> float:
        return self.numbers(key, 1)[0]

    def whole(self, key: str) -> int:
        value = self.number(key)
        if value != round(value) or value < 0:
            raise BadInput(f"{key} : {value:g} should be a whole number, and not negative.")
        return round(value)


def _even_step(key: str, values: list[float]) -> float:
    steps = np.diff(values)
    if not steps.size or steps[0] <= 0 or not np.allclose(steps, steps.mean(), rtol=1e-6, atol=0):
        raise BadInput(f"{key} is an uneven grid, which gridmaser cannot honour; make it rise evenly.")
    return float(steps.mean())


def _grid(entries: _Entries) -> Document:
    if "omegabar" in entries.text:
        listed = entries.numbers("omegabar")
        keys = "omegabar"
        low = listed[0]
        high = listed[-1]
        step = _even_step("omegabar", listed)
    else:
        keys = "omegabar_min, omegabar_max and d_omegabar"
        low, high, step = map(entries.number, ("omegabar_min", "omegabar_max", "d_omegabar"))
    if step > 0:
        reach = high / step
    else:
        reach = math.nan
    if not 0 < reach < 5e5 + 1 or abs(reach - round(reach)) > 1e-4 or abs(low + high) > 1e-4 * step:
        raise BadInput(
            f"{keys} should give an even grid of at most 1,000,001 bins, with one on 0 and as many on each side."
        )
    if "fraclos" in entries.text:
        depths = entries.numbers("fraclos")
        if not math.isclose(_even_step("fracLOS", depths) * (len(depths) - 1), 1, rel_tol=1e-6) or depths[0] != 0:
            raise BadInput("fracLOS should run from 0 to 1.")
        points = len(depths)
    else:
        points = entries.whole("taures")
    return {"varpi_step": rounded(step), "varpi_bins": 2 * round(reach) + 1, "tau_points": points}


def _angles(entries: _Entries) -> list[float]:
    if "thetas" not in entries.text:
        if "theta" not in entries.text:
            raise BadInput("neither thetas nor theta is set.")
        return [math.degrees(entries.number("theta"))]
    if "theta" in entries.text:
        warn("The file sets both thetas and theta; theta is not used.")
    units = entries.word("units", "degrees")
    if units not in ("degrees", "deg", "d", "radians", "rad", "r"):
        raise BadInput(f"units : {units} should be degrees or radians, to say how to read thetas.")
    angles = entries.numbers("thetas")
    if "theta_precision" in entries.text:
        digits = entries.whole("theta_precision")
    else:
        digits = 1
    moved = [angle for angle in angles if not math.isclose(round(angle, digits), angle, rel_tol=1e-9)]
    if moved:
        warn(
            f"PRISM rounds thetas to theta_precision = {digits} decimals, so it would solve "
            f"{round(moved[0], digits):g} for {moved[0]:g} {units}. gridmaser solves the angles as written."
        )
    if units.startswith("d"):
        return angles
    return [math.degrees(angle) for angle in angles]


def _document(entries: _Entries, field_is_given: bool) -> Document:
    ends = entries.word("endfill", "zero")
    if ends != "zero":
        raise BadInput(f"endfill : {ends} cannot be honoured; use zero, or ordered transfer, which has no ends.")
    given = entries.text
    grid = _grid(entries)
    sweep: Document = {"rays": 1}
    if "cloud" in given:
        sweep["rays"] = entries.whole("cloud")
    sweep["theta"] = [rounded(angle) for angle in _angles(entries)]
    sweep["tau_f"] = entries.numbers("taufs")
    if not field_is_given:
        sweep["B"] = entries.whole("k") * grid["varpi_step"] / LineSection().zeeman_per_gauss
    model: Document = {"transfer": "published", "seed": entries.numbers("iquv0", 4)}
    if "phi" in given:
        model["phi"] = math.degrees(entries.number("phi"))
    if "far_coeff" in given and entries.number("far_coeff"):
        model["faraday_coefficient"] = entries.number("far_coeff")
    if "iquvf" in given and sweep["rays"] == 2:
        model["counter_seed"] = entries.numbers("iquvf", 4)
    for name in ("eta", "alpha"):
        if f"{name}pm" in given:
            pair = entries.numbers(f"{name}pm")
            if len(pair) == 1:
                model[f"{name}_plus"], model[f"{name}_minus"] = pair * 2
            else:
                model[f"{name}_plus"], model[f"{name}_minus"] = entries.numbers(f"{name}pm", 2)
    solver = {}
    if "ftol" in given:
        solver["tolerance"] = prism_tolerance(entries.number("ftol"))
    if "n" in given:
        solver["terms"] = entries.whole("n")
    return {
        "sweep": sweep,
        "grid": grid,
        "model": model,
        "line": {"doppler_width": entries.number("w")},
        "solver": solver,
    }


def read_parameter_file(path: PathLike, settings: Iterable[str] = ()) -> Job:
    text = read_text(path)
    settings = list(settings)
    try:
        field_is_given = "B" in overridden({}, settings)["sweep"]
        return Job(overridden(_document(_Entries(text), field_is_given), settings))
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
