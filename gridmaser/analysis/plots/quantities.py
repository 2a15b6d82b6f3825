"""What can be drawn: each quantity's label, and how it is taken from a dataset."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis.context import along, require_dimension
from gridmaser.analysis.coverage import warn_if_cut_off
from gridmaser.analysis.peaks import at_peak_of_i
from gridmaser.analysis.setting import Setting
from gridmaser.analysis.validity import warn_of_rates_at_rest


@dataclass(frozen=True)
class Drawable:
    """`of_spectrum` ones use up ϖ. `scale` is "linear", "log", "signed" or "angle".

    `circular` ones hold only where the model's circular polarization does. One that `may_be_left_out` is not drawn if
    it is zero throughout.
    """

    label: str
    take: Callable[[xr.Dataset], xr.DataArray]
    scale: str = "linear"
    of_spectrum: bool = False
    circular: bool = False
    may_be_left_out: bool = False


def _inside(take: Callable[[xr.Dataset], xr.DataArray]) -> Callable[[xr.Dataset], xr.DataArray]:
    return lambda data: take(data).where(data.maser.interior)


def _require_one_velocity(data: xr.Dataset, quantity: str) -> None:
    Setting(data).require(
        lambda chain: not chain.simplified.velocity_change_kms,
        f"{quantity} is taken from line centre, which a cloud with velocity_change_kms does not have.",
    )


def _beside_centre(data: xr.Dataset) -> xr.DataArray:
    """Watson's ratio in the first bin above line centre, as the paper takes it."""
    require_dimension(data, "varpi", "The Watson ratio", least=3)
    _require_one_velocity(data, "The Watson ratio")
    ratio = data.maser.watson_ratio
    outward = np.lexsort([abs(ratio["varpi"].values), ratio["varpi"].values <= 0])
    # A join with a finer band leaves empty bins between this one's.
    return xr.DataArray(along(profiles.first_known, "varpi", ratio.isel(varpi=outward)))


def _peak_of_v(data: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    require_dimension(data, "varpi", "The peak of v")
    _require_one_velocity(data, "The offset of the peak of v")
    warn_if_cut_off(data, "the peak of v", like="p_c")
    return tuple(
        along(profiles.peak, "varpi", data["stokes_v"].where(data.maser.interior), outputs=2, x=data["varpi"].values)
    )


def _v_at_shift(data: xr.Dataset) -> xr.DataArray:
    largest, _ = _peak_of_v(data)
    shift = abs(Setting(data)["zeeman_shift"])
    at_shift = along(profiles.interpolated, "varpi", data["stokes_v"], shift, x=data["varpi"].values)
    return xr.DataArray(abs(at_shift) / largest.where(largest > 0))


INTENSITY = Drawable(r"$i$ [$I_\mathrm{sat}$]", lambda data: data["stokes_i"], "log")
LINEAR_INTENSITY = replace(INTENSITY, scale="linear")
LINEAR = Drawable("$m_l$", _inside(lambda data: data.maser.m_l))
CIRCULAR = Drawable("$m_c = v/i$", _inside(lambda data: data.maser.m_c), "signed", circular=True)
STOKES_Q = Drawable("$q/i$", _inside(lambda data: data["stokes_q"] / data["stokes_i"]), "signed")
STOKES_U = Drawable("$u/i$", _inside(lambda data: data["stokes_u"] / data["stokes_i"]), "signed", may_be_left_out=True)
EVPA = Drawable("EVPA [deg]", _inside(lambda data: data.maser.evpa), "angle")
INVERSION = Drawable(r"$\delta^0$", lambda data: data["delta_pi"])
PEAK_LINEAR = Drawable("$m_l$ at the peak of $i$", lambda data: at_peak_of_i(data).maser.m_l, of_spectrum=True)
PEAK_EVPA = Drawable(
    "EVPA at the peak of $i$ [deg]", lambda data: at_peak_of_i(data).maser.evpa, "angle", of_spectrum=True
)
PEAK_CIRCULAR = Drawable("peak $|m_c|$", lambda data: data.maser.peak_m_c, of_spectrum=True, circular=True)
PEAK_TO_PEAK = Drawable("$p_c$", lambda data: data.maser.p_c, of_spectrum=True, circular=True)
LINEAR_EXCESS = Drawable(
    "$m_l$ at the peak − peak $|m_c|$",
    lambda data: at_peak_of_i(data).maser.m_l - data.maser.peak_m_c,
    "signed",
    of_spectrum=True,
    circular=True,
)
WATSON = Drawable(r"$v\,/\,(pB\;\partial i/\partial v)$", _beside_centre, of_spectrum=True, circular=True)
RATE_SHARE = Drawable("$R_0/R$", lambda data: data.maser.R0 / data.maser.R, of_spectrum=True)
V_PEAK_OFFSET = Drawable(
    "peak of $v$ [kHz]", lambda data: abs(_peak_of_v(data)[1]) / (2e3 * np.pi), of_spectrum=True, circular=True
)
V_AT_SHIFT = Drawable(r"$v_k\,/\,v_\mathrm{max}$", _v_at_shift, of_spectrum=True, circular=True)
# What takes the place of each quantity of one bin, where no bin is chosen.
AT_THE_PEAK = {LINEAR: replace(PEAK_LINEAR, label=LINEAR.label), EVPA: replace(PEAK_EVPA, label=EVPA.label)}


@dataclass(frozen=True)
class Axis:
    """A plot's axis along one dimension. `take` may give values over other dimensions too."""

    dim: str
    label: str
    take: Callable[[xr.Dataset], xr.DataArray]
    may_be_log: bool = False


def _log_saturation(data: xr.Dataset) -> xr.DataArray:
    warn_of_rates_at_rest(data)
    return xr.DataArray(np.log10(2 * np.pi * data["peak_rate"] / data.maser.g_omega))


THETA = Axis("theta", "θ [deg]", lambda data: data["theta"])
COS_THETA = Axis("theta", "cos θ", lambda data: xr.DataArray(np.cos(np.radians(data["theta"]))))
FREQUENCY = Axis("varpi", "frequency from line centre [kHz]", lambda data: data.maser.frequency_offset / 1000)
VELOCITY = Axis("varpi", "radio velocity [km/s]", lambda data: data.maser.velocity)
TOTAL_DEPTH = Axis("tau_f", r"total optical depth $\tau_f$", lambda data: data["tau_f"], may_be_log=True)
DEPTH = Axis("tau", "optical depth τ", lambda data: data["tau"] * data["tau_f"])
SATURATION = Axis("tau_f", r"log$_{10}$ [$R_0$ / ($g\Omega/2\pi$)]", _log_saturation)
