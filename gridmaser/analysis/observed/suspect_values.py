"""Whether a number that was read can be what its column says. The impossible is refused, the unlikely reported."""

from collections import defaultdict

from astropy import units as u

from gridmaser.analysis.observed.measurement import Measurement
from gridmaser.analysis.observed.quantities import QUANTITIES
from gridmaser.analysis.observed.sheet import listed
from gridmaser.analysis.observed.units import Scale
from gridmaser.errors import counted, warn

_WIDEST_KMS = 100
# An unwrapped EVPA may pass a full turn, but not two.
_LARGEST_EVPA = 720
# Noise can make a debiased m_l a little negative, and some authors give p_c a sign.
_LEAST = {"m_l": -0.05, "p_c": -0.9}
# A T_b ΔΩ outside this range, in K sr, or known better than this share, has probably lost a power of ten or a mark.
_LIKELY_BRIGHTNESS = (100, 1e16)
_LEAST_BRIGHTNESS_ERROR = 1e-4


def is_impossible(name: str, value: float) -> bool:
    """Whether a value of nines, in the fit's unit, can only stand for no data."""
    quantity = QUANTITIES[name]
    if name == "evpa":
        return abs(value) > 360
    if quantity.unit == "km/s" and abs(value) >= 99:
        return True
    if quantity.is_size:
        return value < 0
    return not _LEAST.get(name, -quantity.largest) <= value <= quantity.largest


class SuspectValues:
    """What the user should be told of one quantity's cells. `remarks` holds the places that each remark is about."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.nines: list[str] = []
        self.zeros: list[str] = []
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self.unmarked: list[Measurement] = []
        self.has_percentages = False

    def check(self, found: Measurement, scale: Scale, where: str) -> None:
        """Raises ValueError."""
        name = self.name
        value = found.value
        if abs(value) > QUANTITIES[name].largest and (value > 0 or name != "m_l"):
            raise ValueError(f"{name} = {value:g} is more than full polarization; mark percentages with %")
        if name == "fwhm" and scale.unit is None and value > _WIDEST_KMS:
            raise ValueError(
                f"fwhm = {value:g} is no maser's width in km/s. If it is in s⁻¹, as gridmaser's own is, give it in "
                "km/s, or fit an exported table's with --column fwhm=fwhm_kms"
            )
        if name == "splitting" and scale.unit is None and abs(value) > _WIDEST_KMS:
            raise ValueError(f"splitting = {value:g} is no maser's in km/s; if it is in m/s, head it splitting (m/s)")
        if name == "evpa" and found.side:
            raise ValueError("evpa cannot be a limit")
        if name == "evpa" and abs(value) > _LARGEST_EVPA:
            raise ValueError(f"evpa = {value:g}° is no position angle")
        if name == "tb_omega":
            self._check_brightness(found, where)
        elif QUANTITIES[name].is_size and value < 0:
            self.remarks[f"is negative; if it is a logarithm, head it log {name}"].append(where)
        self.has_percentages |= scale.unit == u.percent
        if QUANTITIES[name].is_fraction and not scale.is_stated:
            self.unmarked.append(found)

    def check_power(self, written: float, factor: float, where: str) -> None:
        """As in 1.2e8 under the heading (10^8 K sr)."""
        is_large_power = not 1e-3 <= factor <= 1e3
        if is_large_power and 0.1 < abs(written) / factor < 100:
            self.remarks["has its heading's power of ten in the cell too, and both are applied"].append(where)

    def _check_brightness(self, found: Measurement, where: str) -> None:
        least, most = _LIKELY_BRIGHTNESS
        if not least < found.value < most:
            remark = (
                "is no likely brightness in K sr; if it is a logarithm or has a power of ten, head it log tb_omega "
                "or tb_omega (10^8 K sr)"
            )
            self.remarks[remark].append(f"{found.value:.4g} in {where}")
        elif found.error < _LEAST_BRIGHTNESS_ERROR * found.value:
            self.remarks["has a tiny error; if that is in dex or in per cent, mark it so"].append(where)

    def may_be_percentages(self) -> bool:
        """Whether the fractions without a unit are oddly large, or oddly vague."""
        is_large = self.name != "m_l" and any(abs(found.value) >= 0.5 for found in self.unmarked)
        return is_large or any(found.error >= 0.1 for found in self.unmarked)


def warn_of_suspect_values(source: str, columns: list[SuspectValues]) -> None:
    """Once all the rows of a table are read."""
    nines = [place for suspect in columns for place in suspect.nines]
    if nines:
        warn(f"{source}: {counted(len(nines), 'value')} of nines taken as missing: {listed(nines)}.")
    zeros = [place for suspect in columns for place in suspect.zeros]
    if zeros:
        warn(f"{source}: a zero without an error is taken as not measured: {listed(zeros)}.")
    has_percentages = any(suspect.has_percentages for suspect in columns)
    for suspect in columns:
        name = suspect.name
        for remark, places in suspect.remarks.items():
            warn(f"{source}: {name} {remark} ({listed(places)}).")
        if suspect.unmarked and (has_percentages or suspect.may_be_percentages()):
            first = suspect.unmarked[0].value
            warn(
                f"{source}: {name} has no unit, so {first:g} is read as {100 * first:g}%. "
                f"If the % mark is missing, head the columns {name} (%); if not, {name} (fraction)."
            )
