"""What an observer would measure of a model's light, as numbers that change smoothly from place to place."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gridmaser.analysis import profiles
from gridmaser.analysis.components import brightest_component, may_be_resolved
from gridmaser.errors import BadInput
from gridmaser.fitting.features.pi_components import fading_of_pi
from gridmaser.fitting.model.emulator import Numbers
from gridmaser.fitting.model.families import TAU_F
from gridmaser.fitting.model.gain import Gain
from gridmaser.fitting.model.light import Light
from gridmaser.fitting.model.peak import describe_peak
from gridmaser.physics.line import radio_velocity

# Shallower clouds barely rise above their seed, and have no width.
_LEAST_DEPTH_FOR_WIDTH = 0.5
_DARK = 1e-200


def _only(light: Light, bins: np.ndarray) -> Light:
    """The same, but dark and unpolarized outside these bins."""
    stokes = light.stokes * bins
    stokes[0] = np.maximum(stokes[0], _DARK)
    return replace(light, stokes=stokes)


def _in_kms(varpi: np.ndarray, light: Light) -> np.ndarray:
    return np.asarray(radio_velocity(varpi, light.chain.frequency) / 1000)


def _with_true_extremes(v: np.ndarray) -> np.ndarray:
    """Each local maximum and minimum takes the height of the parabola through its three bins."""
    before = v[:, :-2]
    middle = v[:, 1:-1]
    after = v[:, 2:]
    is_extreme = (middle - before) * (middle - after) > 0
    bend = np.where(is_extreme, before + after - 2 * middle, np.inf)
    sharpened = v.copy()
    sharpened[:, 1:-1] -= (after - before) ** 2 / (8 * bend)
    return sharpened


def _require_both_lobes(v: np.ndarray) -> None:
    size = abs(v)
    if v.shape[-1] < 3 or (size[:, [0, -1]].max(axis=-1) > 0.999 * size[:, 1:-1].max(axis=-1) + 1e-14).any():
        raise BadInput(
            "The store's band ends before Stokes v peaks, so it cannot give circular polarization; run a wider "
            "band, or leave that column out."
        )


def _rise_and_fall(light: Light, leak: bool) -> np.ndarray:
    """(row, 2): the most that v rises toward higher frequencies, and the most that it falls, over the peak of i.

    p_c is the larger, and its sign says which. Where v reverses, signed p_c jumps and these do not.
    """
    i, _, _, v = light.stokes
    peak = profiles.peak_height(i)[:, None]
    _require_both_lobes(v / peak)
    if leak:
        widths = np.gradient(light.varpi)
        v = v - i * ((v * i) @ widths / ((i * i) @ widths))[:, None]
    v = _with_true_extremes(v / peak)
    rise = (v - np.minimum.accumulate(v, axis=-1)).max(axis=-1)
    fall = (np.maximum.accumulate(v, axis=-1) - v).max(axis=-1)
    return np.column_stack([rise, fall])


def _at_peak_of_v(light: Light) -> Numbers:
    """|v|/i at the peak of |v|; and `lobe`, from −1 to 1: by how much v's positive lobe is the larger."""
    i, _, _, v = light.stokes
    _require_both_lobes(v / i.max(axis=-1, keepdims=True))
    highest = v.max(axis=-1)
    lowest = v.min(axis=-1)
    lobe = (highest + lowest) / (highest - lowest + 1e-14 * i.max(axis=-1))
    return {"m_c_vpeak": abs(profiles.at_peak(v / i, abs(v)))[:, None], "lobe": lobe[:, None]}


def _log_width(light: Light) -> np.ndarray:
    """ln of the FWHM of i in km/s."""
    width = profiles.full_width(light.stokes[0], light.varpi)
    if np.isnan(width[light.places[:, TAU_F] > _LEAST_DEPTH_FOR_WIDTH]).any():
        raise BadInput("The store's band is narrower than the line, so it cannot give fwhm; run a wider band.")
    width = np.nan_to_num(width, nan=np.ptp(light.varpi))
    return np.asarray(np.log(-_in_kms(width, light)))


def _splitting(light: Light, sigma_only: bool) -> np.ndarray:
    """In km/s: right-hand light's velocity less left-hand's. Each is the centroid of its part above half its peak."""
    i, _, _, v = light.stokes
    _require_both_lobes(v / i.max(axis=-1, keepdims=True))
    centres = []
    for hand in (i + v, i - v):
        if sigma_only:
            hand = hand * fading_of_pi(hand, light)
        if may_be_resolved(light.chain):
            hand = hand * brightest_component(hand)
        weights = np.maximum(hand - hand.max(axis=-1, keepdims=True) / 2, 0) * np.gradient(light.varpi)
        centres.append(weights @ light.varpi / weights.sum(axis=-1))
    return _in_kms(centres[0] - centres[1], light)


def measure(light: Light, gain: Gain, quantities: Collection[str], leak: bool, sigma_only: bool) -> Numbers:
    """What these quantities follow from. Of a resolved pattern it is the brightest component, or the brightest σ one.

    With `leak`, p_c is taken after the best multiple of i has been removed from v.
    """
    numbers: Numbers = {}
    if "splitting" in quantities:
        numbers["splitting"] = _splitting(light, sigma_only)[:, None]
    if sigma_only:
        light = replace(light, stokes=light.stokes * fading_of_pi(light.stokes[0], light))
    if may_be_resolved(light.chain):
        light = _only(light, brightest_component(light.stokes[0]))
    numbers |= describe_peak(light, gain)
    i, _, _, v = light.stokes
    if "m_c_ipeak" in quantities:
        numbers["m_c_ipeak"] = profiles.at_peak(v / i, i)[:, None]
    if "p_c" in quantities or "signed_p_c" in quantities:
        numbers["rise_and_fall"] = _rise_and_fall(light, leak)
    if "m_c_vpeak" in quantities:
        numbers |= _at_peak_of_v(light)
    if "fwhm" in quantities:
        numbers["log_fwhm"] = _log_width(light)[:, None]
    if "tb_omega" in quantities:
        numbers["log_tb_unit"] = np.full((len(i), 1), np.log(light.chain.tb_omega))
    return numbers
