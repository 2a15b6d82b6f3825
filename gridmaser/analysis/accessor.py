"""`dataset.maser`: the paper's observables. Results are lazy, and keep every dimension that they do not use up."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis import rates as coupled
from gridmaser.analysis.context import along, at, labelled, require_dimension, rising
from gridmaser.analysis.coverage import checked_for_masks, warn_if_cut_off
from gridmaser.analysis.peaks import at_peak_of_i
from gridmaser.analysis.setting import Setting
from gridmaser.analysis.validity import excess_of
from gridmaser.errors import BadInput
from gridmaser.job.band import PEAK_OF_I, clear_of_the_ends
from gridmaser.physics.line import radio_velocity
from gridmaser.physics.polarization import gkk_polarization
from gridmaser.store.schema import COUNTER, STOKES

# A fractional polarization below this is rounding.
_NO_POLARIZATION = 1e-14


@xr.register_dataset_accessor("maser")
class MaserAccessor:
    """Quantities of ray 1 at whichever depths are selected; `exit` and `total` give the other views."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._data = dataset

    def _fraction(self, name: str) -> xr.DataArray:
        return self._variable(f"stokes_{name}") / self._variable("stokes_i")

    def _variable(self, name: str) -> xr.DataArray:
        if name not in self._data:
            raise BadInput(f"This quantity needs {name}; keep it in the selection.")
        return self._data[name]

    def _along(self, dim: str, quantity: str) -> "MaserAccessor":
        return MaserAccessor(rising(self._data, dim, quantity))

    @property
    def _keys(self) -> Setting:
        return Setting(self._data)

    def exit(self, ray: int = 1) -> xr.Dataset:
        """The face where a ray leaves, with that ray as `stokes_*` in its own frame, and the other as `counter_*`."""
        if ray == 1:
            if "ray" in self._data.coords and (self._data["ray"] == 2).any():
                raise BadInput("This dataset holds ray 2 as `stokes_*` already; take exit() from the sweep itself.")
            return at(self._data, "tau", 1, "The light that leaves")
        if ray != 2 or COUNTER[0] not in self._data:
            raise BadInput(f"This sweep has no ray {ray}.")
        face = at(self._data, "tau", 0, "The light that leaves as ray 2")
        if "ray" in face.coords and (face["ray"] == 2).all():
            return face
        swapped = {new: face[old] for new, old in zip(STOKES + COUNTER, COUNTER + STOKES, strict=True)}
        return face.assign(swapped).assign_coords(ray=2)

    @property
    def total(self) -> xr.Dataset:
        """The sum of both rays as `stokes_*`, in ray 1's frame: (i₁ + i₂, q₁ + q₂, u₁ − u₂, v₁ − v₂)."""
        summed = zip(STOKES, coupled.both_rays(self._data), strict=True)
        light = {name: labelled(values, name, f"Stokes {name[-1]} of both rays", "I_sat") for name, values in summed}
        return (
            self._data.drop_vars(COUNTER, errors="ignore")
            .assign(light)
            .assign_coords(ray=self._data.coords.get("ray", 1))
            .assign_attrs({coupled.SUMMED: 1})
        )

    @property
    def m_l(self) -> xr.DataArray:
        """√(q² + u²) / i."""
        return labelled(np.hypot(self._fraction("q"), self._fraction("u")), "m_l", "fractional linear polarization")

    @property
    def m_c(self) -> xr.DataArray:
        """v / i, with its sign."""
        return labelled(self._fraction("v"), "m_c", "fractional circular polarization")

    @property
    def evpa(self) -> xr.DataArray:
        """½ atan2(u, q) in (−90°, 90°]; NaN where there is no linear polarization."""
        angle: Any = np.degrees(np.arctan2(self._fraction("u").astype(float), self._fraction("q"))) / 2
        angle = angle.where(angle > -90 + 1e-9, 90).where(self.m_l > _NO_POLARIZATION)
        return labelled(angle, "evpa", "EVPA", "degree")

    def evpa_unwrapped(self, dim: str) -> xr.DataArray:
        """The EVPA plus multiples of 180°, so that no step along `dim` exceeds 90°."""
        require_dimension(self._data, dim, "The unwrapped EVPA", least=1)
        angle = self.evpa
        # A joined axis may be in any order; one that only falls keeps its own.
        is_mixed = dim in angle.indexes and not angle.indexes[dim].is_monotonic_decreasing
        if is_mixed:
            order = np.argsort(angle[dim].values, kind="stable")
        else:
            order = np.arange(angle.sizes[dim])
        result = along(profiles.unwrapped, dim, angle.isel({dim: order}), new={dim: angle.sizes[dim]})
        result = result.isel({dim: np.argsort(order)})
        return labelled(result.transpose(*angle.dims), "evpa", "EVPA, unwrapped", "degree")

    def _peak_to_peak(self, quantity: str) -> xr.DataArray:
        require_dimension(self._data, "varpi", "p_c")
        warn_if_cut_off(self._data, quantity, like="p_c")
        v = self._variable("stokes_v").where(self.interior)
        highest = along(profiles.largest, "varpi", v)
        lowest = -along(profiles.largest, "varpi", -v)
        ratio = (highest - lowest) / along(profiles.largest, "varpi", self._variable("stokes_i"))
        return checked_for_masks(ratio, self._data, "p_c")

    @property
    def p_c(self) -> xr.DataArray:
        """(v_max − v_min) / i_max over the selected `interior` bins."""
        return labelled(self._peak_to_peak("p_c"), "p_c", "peak-to-peak circular polarization")

    @property
    def signed_p_c(self) -> xr.DataArray:
        """p_c, positive if v peaks at a higher frequency than it dips.

        For a weak maser with a positive Zeeman rate (SiO, OH), that means a field toward us; for water, away.
        """
        line = self._along("varpi", "p_c")
        sign = along(profiles.peak_to_peak_sign, "varpi", line._variable("stokes_v").where(line.interior))
        signed = line._peak_to_peak("signed_p_c") * sign
        return labelled(signed, "signed_p_c", "peak-to-peak circular polarization, with its sign")

    @property
    def tb_omega(self) -> xr.DataArray:
        """The beamed brightness temperature T_b ΔΩ = (16π/3) (hν/k) (Γ/A) i."""
        brightness = self._variable("stokes_i") * self._keys["tb_omega"]
        return labelled(brightness, "tb_omega", "beamed brightness temperature", "K sr")

    @property
    def interior(self) -> xr.DataArray:
        """False in the outer 4k bins of published transfer, if the band's empty ends cut into the line."""
        limit = self._keys.each_described(lambda chain: clear_of_the_ends(chain.parameters, chain.grid))
        inside = abs(self._data["varpi"]) < limit
        return labelled(inside, "interior", "clear of the band's ends")

    def _peak_m_c(self) -> tuple[xr.DataArray, xr.DataArray]:
        line = self._along("varpi", "The peak of m_c")
        warn_if_cut_off(self._data, "peak_m_c")
        found = along(profiles.peak, "varpi", line.m_c.where(line.interior), outputs=2, x=line._data["varpi"].values)
        size, place = (checked_for_masks(values, line._data, "peak_m_c") for values in found)
        return size, place

    @property
    def peak_m_c(self) -> xr.DataArray:
        """The largest |m_c| over the `interior` bins."""
        return labelled(self._peak_m_c()[0], "peak_m_c", "peak circular polarization")

    @property
    def peak_m_c_varpi(self) -> xr.DataArray:
        """The ϖ of `peak_m_c`; the positive one of a mirrored pair."""
        return labelled(self._peak_m_c()[1], "peak_m_c_varpi", "angular frequency of peak m_c", "s^-1")

    @property
    def fwhm(self) -> xr.DataArray:
        """The full width of i at half its maximum, in ϖ; NaN if the selected band is narrower."""
        intensity = self._along("varpi", "The FWHM")._variable("stokes_i")
        width = along(profiles.full_width, "varpi", intensity, x=intensity["varpi"].values)
        # The width itself needs no job, and is NaN if it is cut off.
        with contextlib.suppress(BadInput):
            warn_if_cut_off(self._data, "fwhm")
            width = checked_for_masks(width, self._data, "fwhm")
        return labelled(width, "fwhm", "full width at half maximum", "s^-1")

    @property
    def flip_angles(self) -> xr.DataArray:
        """The θ at which q changes sign, rising along the dimension `flip` and padded with NaN."""
        fraction = self._along("theta", "Finding where q changes sign")._fraction("q")
        theta = fraction["theta"].values
        options: Any = {"new": {"flip": theta.size - 1}, "x": theta, "zero": _NO_POLARIZATION}
        angles = along(profiles.sign_changes, "theta", fraction, **options)
        return labelled(angles, "flip_angles", "angle at which q changes sign", "degree")

    def tau_f_at(self, intensity: float) -> xr.DataArray:
        """The τ_f at which i leaves with this value at line centre, or at its peak if the line is off centre.

        NaN beyond the sweep.
        """
        data = rising(self._data, "tau_f", "The depth for an intensity")
        if self._keys.is_ray_2.all():
            face = data
        else:
            face = MaserAccessor(data).exit()
        centre = at(face, "varpi", 0, "The depth for an intensity")["stokes_i"]
        is_off_centre = self._keys["is_off_centre"]
        if is_off_centre.any():
            require_dimension(face, "varpi", "The peak of a line that is off centre")
            warn_if_cut_off(face, PEAK_OF_I)
            centre = xr.where(is_off_centre, at_peak_of_i(face)["stokes_i"], centre)
        options: Any = {"tau_f": data["tau_f"].values, "target": intensity}
        depth = along(profiles.depth_reaching, "tau_f", centre, self._keys["rays"], **options)
        return labelled(depth, "tau_f_at", f"total optical depth for i = {intensity:g}")

    @property
    def rates(self) -> xr.Dataset:
        """`rate_minus`, `rate_pi` and `rate_plus`: Γ a_t by velocity bin, from both rays."""
        return coupled.transition_rates(self._data)

    @property
    def R0(self) -> xr.DataArray:
        """The three rates summed at line centre; with a velocity change or unequal pumps, their largest sum."""
        return coupled.centre_rate(self._data)

    @property
    def R(self) -> xr.DataArray:
        """The three rates summed over the grid's bins. As in the paper, it scales as 1 / varpi_step."""
        return coupled.total_rate(self._data)

    @property
    def g_omega(self) -> xr.DataArray:
        """gΩ: twice the Zeeman rate of the line's slowest level."""
        return labelled(self._keys["g_omega"], "g_omega", "Zeeman rate", "s^-1")

    def _over_g_omega(self, rate: xr.DataArray, cyclic: bool) -> xr.DataArray:
        ratio = rate / self.g_omega * (2 * np.pi if cyclic else 1)
        return labelled(ratio, f"{rate.name}_over_g_omega", f"{rate.name} / {'(gΩ/2π)' if cyclic else 'gΩ'}")

    def R0_over_g_omega(self, cyclic: bool = False) -> xr.DataArray:
        """R₀ / gΩ. `cyclic` divides gΩ by 2π, as the paper's table 3 and figures do."""
        return self._over_g_omega(self.R0, cyclic)

    def R_over_g_omega(self, cyclic: bool = False) -> xr.DataArray:
        """R / gΩ, likewise."""
        return self._over_g_omega(self.R, cyclic)

    @property
    def watson_ratio(self) -> xr.DataArray:
        """v / (pB ∂i/∂v) of Watson & Wyld (2001), by central differences: cos θ without saturation."""
        return coupled.watson_ratio(self._data)

    @property
    def gkk(self) -> xr.DataArray:
        """m_l in the saturated limit of Goldreich, Keeley & Kwan (1973)."""
        self._keys.require(
            lambda chain: chain.has_gkk_limit,
            "The GKK limit is that of J=1-0 with an isotropic pump, in a uniform cloud.",
        )
        return labelled(abs(gkk_polarization(self._keys["theta"])), "gkk", "m_l in the GKK limit")

    @property
    def gain(self) -> xr.Dataset:
        """`gamma_i`, `gamma_q`, `gamma_u`, `gamma_v` and `gamma_qu`, per unit optical depth."""
        return coupled.gain_matrix(self._data)

    @property
    def valid(self) -> xr.DataArray:
        """Whether a point is solved, and the model holds there for i and linear polarization."""
        return labelled(excess_of(self._data, circular=False) < 1, "valid", "the model holds")

    @property
    def valid_circular(self) -> xr.DataArray:
        """The same for circular polarization, which is stricter."""
        return labelled(
            excess_of(self._data, circular=True) < 1, "valid_circular", "the model holds for circular polarization"
        )

    @property
    def frequency_offset(self) -> xr.DataArray:
        """ϖ / 2π."""
        return labelled(self._data["varpi"] / (2 * np.pi), "frequency_offset", "frequency from line centre", "Hz")

    @property
    def velocity(self) -> xr.DataArray:
        """−c Δν / ν: the radio convention."""
        speed = radio_velocity(self._data["varpi"], self._keys["frequency"]) / 1000
        return labelled(speed + 0.0, "velocity", "radio velocity", "km/s")

    @property
    def depth(self) -> xr.DataArray:
        """The distance from the face where ray 1 enters."""
        keys = self._keys
        return labelled(keys["tau_f"] * self._data["tau"] / keys["depth_per_cm"], "depth", "depth into the cloud", "cm")

    def with_physical_coords(self) -> xr.Dataset:
        """The dataset with `frequency_offset`, `velocity` and `depth` as coordinates."""
        return self._data.assign_coords(
            {name: getattr(self, name).variable for name in ("frequency_offset", "velocity", "depth")}
        )
