"""The primary header of PRISM's FITS files, to and from a job's keys."""

import math
from collections.abc import Mapping
from typing import Any

from gridmaser.errors import BadInput
from gridmaser.job.axes import rounded
from gridmaser.job.sections import LineSection
from gridmaser.prism.parameter_file import prism_tolerance

_CM3_PER_M3 = 1e6
# card → (job key, comment, card's value over the key's)
_CARDS: dict[str, tuple[str, str, float]] = {
    "CLOUD": ("rays", "number of rays", 1),
    "DOPPLER": ("doppler_width", "Doppler width [s^-1]", 1),
    "ZEEMAN": ("zeeman_shift", "Zeeman splitting [s^-1]", 1),
    "K": ("k", "Zeeman splitting [bins]", 1),
    "AFRES": ("varpi_step", "Angular Freq Resolution [s^-1]", 1),
    "AFBINS": ("varpi_bins", "Angular Freq Resolution Bins", 1),
    "TAUBINS": ("tau_points", "Number of Tau Resolution Bins", 1),
    "TAU": ("tau_f", "Total Optical Depth", 1),
    "THETA": ("theta", "B field angle [rad]", math.pi / 180),
    "PHI": ("phi", "Sky angle, across the projected field [rad]", math.pi / 180),
    "ETAP": ("eta_plus", "|d^+|^2 / |d^0|^2", 1),
    "ETAM": ("eta_minus", "|d^-|^2 / |d^0|^2", 1),
    "ALPHAP": ("alpha_plus", "P^+ / P^0", 1),
    "ALPHAM": ("alpha_minus", "P^- / P^0", 1),
}
_PLASMA_CARDS: dict[str, tuple[str, str, float]] = {
    "NE": ("n_e", "Electron density [m^-3]", _CM3_PER_M3),
    "AF0": ("frequency", "Line frequency [Hz]", 1),
    "GAMMA": ("loss_rate", "Loss rate [s^-1]", 1),
    "B": ("B", "Magnetic field [G]", 1),
    "A0": ("einstein_a", "Einstein A coefficient [s^-1]", 1),
    "P0": ("pump_rate", "Pump rate [m^-3 s^-1]", _CM3_PER_M3),
}
_SEEDS = {"seed": ("0", 1), "counter_seed": ("F", 2)}


def header_cards(keys: Mapping[str, Any]) -> list[tuple[str, float | str, str]]:
    """(card, value, comment) for one point's parameters, grid, `k`, `terms` and `tolerance`."""
    cards = [(card, keys[key] * scale, comment) for card, (key, comment, scale) in _CARDS.items()]
    for key, (suffix, ray) in list(_SEEDS.items())[: keys["rays"]]:
        cards += [
            (name.upper() + suffix, value, f"Ray {ray} initial Stokes {name}")
            for name, value in zip("iquv", keys[key], strict=True)
        ]
    cards += [
        ("ENDFILL", "zero", "Mode for handling freq edges"),
        ("FARCOEFF", float(keys["faraday_coefficient"]), "-gamma_qu/cos(theta)"),
        ("NEXP", keys["terms"], "Number of Expansion Terms"),
        ("FTOL", keys["tolerance"], "Tolerance for convergence"),
    ]
    if keys["n_e"]:
        cards += [(card, keys[key] * scale, comment) for card, (key, comment, scale) in _PLASMA_CARDS.items()]
    return cards


def header_keys(header: Mapping[str, Any]) -> dict[str, Any]:
    """The job keys that a header gives, by their bare names. Raises BadInput for what it lacks."""

    def number(card: str, scale: float = 1) -> float:
        try:
            return rounded(float(header[card]) / scale)
        except (KeyError, TypeError, ValueError):
            raise BadInput(f"its header has no number {card}") from None

    ends = str(header.get("ENDFILL", "zero")).strip().lower()
    if ends != "zero":
        raise BadInput(f"endfill = {ends} cannot be honoured")
    keys: dict[str, Any] = {
        key: number(card, scale) for card, (key, _, scale) in _CARDS.items() if card != "K" or card in header
    }
    keys |= {key: number(card, scale) for card, (key, _, scale) in _PLASMA_CARDS.items() if card in header}
    # The shift that PRISM used is the whole k.
    shift = keys.pop("zeeman_shift")
    shift = keys.pop("k", round(shift / (keys["varpi_step"] or 1))) * keys["varpi_step"]
    if keys.get("B"):
        keys["zeeman_per_gauss"] = rounded(shift / keys["B"])
    else:
        keys["zeeman_per_gauss"] = LineSection().zeeman_per_gauss
    keys["B"] = keys.get("B") or rounded(shift / keys["zeeman_per_gauss"])
    keys["seed"] = tuple(number(f"{name}0") for name in "IQUV")
    if keys["rays"] == 2:
        if "IF" in header:
            keys["counter_seed"] = tuple(number(f"{name}F") for name in "IQUV")
        else:
            keys["counter_seed"] = keys["seed"]
    keys["faraday_coefficient"] = number("FARCOEFF")
    ftol = 1.0
    if "FTOL" in header:
        ftol = number("FTOL")
    keys["tolerance"] = prism_tolerance(ftol)
    if "NEXP" in header:
        keys["terms"] = number("NEXP")
    return keys
