"""`dataset.maser`: the paper's observables. Results are lazy, and keep every dimension that they do not use up."""

import contextlib
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr

from gridmaser.analysis import crossings, profiles
from gridmaser.analysis import rates as coupled
from gridmaser.analysis.context import along, at, labelled, require_dimension, rising
from gridmaser.analysis.coverage import checked_for_masks, warn_if_cut_off
from gridmaser.analysis.setting import Setting
from gridmaser.analysis.validity import excess_of
from gridmaser.errors import BadInput, warn
from gridmaser.job.band import clear_of_the_ends
from gridmaser.physics.line import radio_velocity
from gridmaser.physics.polarization import gkk_polarization, to_field_frame
from gridmaser.store.format.schema import COUNTER, STOKES

if TYPE_CHECKING:
    from astropy.units import Quantity

Amount: TypeAlias = "float | str | Quantity | None"

# A fractional polarization below this is rounding.
_NO_POLARIZATION = 1e-14


class MaserAccessor:
    """``dataset.maser``: what an observer would measure of a sweep.

    Quantities are those of ray 1, at whichever depths are selected; `exit` and `total` give the other views. Each is
    a lazy ``xarray.DataArray``, or a dataset of several, with its unit in ``attrs["units"]``. Fractions of polarization
    have no unit, angles are in degrees, ϖ and rates in s⁻¹, and intensities in I_sat.

    Parameters
    ----------
    dataset : xarray.Dataset
        A sweep, or a selection or a join of sweeps, with its attributes.

    Notes
    -----
    `p_c`, the peaks, `fwhm` and `R` see only the bins that are selected and not masked. `p_c` and the peaks also skip
    those that are not `interior`.

    `rates`, `R0` and `gain` need evenly spaced bins. They interpolate a fractional Zeeman shift, and are NaN where it
    leaves the band. `watson_ratio` takes central differences.

    `R0` and `tau_f_at` are taken where the light is brightest. For the paper's line that is line centre, but not for
    a resolved Zeeman pattern, a hyperfine line such as water's, or a cloud with a velocity change.

    `flip_angles`, `rates` and `gain` use the projected field of the selected depth, so turning the whole cloud on the
    sky changes no flip. Where the field turns along the ray, `gkk` is refused.

    Examples
    --------
    A saturated maser's polarization flips at the van Vleck angle.

    >>> sweep = gridmaser.solve(theta=[45, 54, 56, 70], tau_f=[5, 10, 20], tau_points=2)
    >>> centre = sweep.maser.exit().sel(varpi=0, tau_f=20)
    >>> centre.maser.evpa.values.round()
    array([90., 90.,  0.,  0.])
    >>> round(float(centre.maser.flip_angles[0]), 1)
    54.7
    """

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
    def _setting(self) -> Setting:
        return Setting(self._data)

    def exit(self, ray: int = 1) -> xr.Dataset:
        """The face where a ray leaves.

        Parameters
        ----------
        ray : {1, 2}
            Ray 1 leaves at tau = 1, and ray 2 at tau = 0.

        Returns
        -------
        xarray.Dataset
            Without the dimension `tau`. That ray is `stokes_*`, in its own frame, and the other is `counter_*`.

        Examples
        --------
        >>> sweep = gridmaser.solve(theta=30, tau_f=3, rays=2, varpi_bins=11)
        >>> float(sweep.maser.exit(ray=2).tau)
        0.0
        """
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
        angle = xr.DataArray(np.degrees(np.arctan2(self._fraction("u").astype(float), self._fraction("q"))) / 2)
        angle = angle.where(angle > -90 + 1e-9, 90).where(self.m_l > _NO_POLARIZATION)
        return labelled(angle, "evpa", "EVPA", "degree")

    def evpa_unwrapped(self, dim: str) -> xr.DataArray:
        """The EVPA plus multiples of 180°, so that no step exceeds 90°.

        Parameters
        ----------
        dim : str
            The dimension along which the steps are taken.

        Returns
        -------
        xarray.DataArray
            In degrees.

        Examples
        --------
        Faraday rotation turns a weak maser's EVPA by f τ cos θ / 2 radians.

        >>> sweep = gridmaser.solve(theta=0, tau_f=1, faraday_coefficient=10, seed=[1e-8, 5e-9, 0, 0], varpi_bins=1)
        >>> round(float(sweep.maser.evpa_unwrapped("tau").sel(tau=1, varpi=0)))
        286
        """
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

        For a weak maser with a positive Zeeman rate, such as SiO or OH, that means a field toward us.
        """
        line = self._along("varpi", "p_c")
        sign = along(profiles.peak_to_peak_sign, "varpi", line._variable("stokes_v").where(line.interior))
        signed = line._peak_to_peak("signed_p_c") * sign
        return labelled(signed, "signed_p_c", "peak-to-peak circular polarization, with its sign")

    @property
    def tb_omega(self) -> xr.DataArray:
        """The beamed brightness temperature T_b ΔΩ = (16π/3) (hν/k) (Γ/A) i, in K sr."""
        brightness = self._variable("stokes_i") * self._setting["tb_omega"]
        return labelled(brightness, "tb_omega", "beamed brightness temperature", "K sr")

    @property
    def interior(self) -> xr.DataArray:
        """False in the outer 4k bins of published transfer, if the band's empty ends cut into the line."""
        limit = self._setting.each_described(lambda chain: clear_of_the_ends(chain.parameters, chain.grid))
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
        """The ϖ of `peak_m_c`, in s⁻¹; the positive one of a mirrored pair."""
        return labelled(self._peak_m_c()[1], "peak_m_c_varpi", "angular frequency of peak m_c", "s^-1")

    @property
    def fwhm(self) -> xr.DataArray:
        """The full width of i at half its maximum, in s⁻¹; NaN if the selected band is narrower."""
        intensity = self._along("varpi", "The FWHM")._variable("stokes_i")
        width = along(profiles.full_width, "varpi", intensity, x=intensity["varpi"].values)
        # The width itself needs no job, and is NaN if it is cut off.
        with contextlib.suppress(BadInput):
            warn_if_cut_off(self._data, "fwhm")
            width = checked_for_masks(width, self._data, "fwhm")
        return labelled(width, "fwhm", "full width at half maximum", "s^-1")

    def _across_the_field(self) -> xr.DataArray:
        """p / i: the share of linear polarization at right angles to the projected field, less that along it."""
        try:
            phi = self._setting.local_phi
        except BadInput as error:
            warn(f"The field's position angle is not known, so flips are those of q on the sky. {error}", stacklevel=3)
            return self._fraction("q")
        if not phi.any():
            return self._fraction("q")
        return to_field_frame(self._fraction("q"), self._fraction("u"), phi)[0]

    def _flips(self) -> tuple[xr.DataArray, xr.DataArray]:
        rising_angles = self._along("theta", "Finding where the EVPA flips")
        fraction = rising_angles._across_the_field()
        is_absent = rising_angles._data.get("status", xr.zeros_like(fraction)).isnull()
        return crossings.flip_angles(fraction, is_absent, _NO_POLARIZATION)

    @property
    def flip_angles(self) -> xr.DataArray:
        """The θ in degrees at which the EVPA passes 45° from the projected field.

        They rise along the dimension `flip`, which is padded with NaN. They are interpolated linearly, and warn as
        they are computed if `flip_angles_err` is above 0.2°.
        """
        angles = crossings.warning_of_flips(*self._flips())
        return labelled(angles, "flip_angles", "angle at which the EVPA flips", "degree")

    @property
    def flip_angles_err(self) -> xr.DataArray:
        """How far each of the `flip_angles` may be off, in degrees, for the curvature between the sweep's angles."""
        return labelled(self._flips()[1], "flip_angles_err", "uncertainty of the flip angle", "degree")

    def _depth_at(self, name: str, target: float) -> tuple[xr.DataArray, xr.DataArray]:
        if name == "length":
            depth = target * self._setting["depth_per_cm"]
            return depth, xr.zeros_like(depth)
        needs_no_face = name == "R0" or self._setting.is_ray_2.all()
        return crossings.depth_reaching(self._data if needs_no_face else self.exit(), name, target)

    def tau_f_at(
        self, intensity: Amount = None, *, tb_omega: Amount = None, R0: Amount = None, length: Amount = None
    ) -> xr.DataArray:
        """The τ_f at which the maser has a given brightness, saturation or length. Give one of the four.

        Parameters
        ----------
        intensity : float
            The peak of i as it leaves, in I_sat. A Quantity in the unit of one of the others is taken as that.
        tb_omega : float or Quantity
            The peak of T_b ΔΩ as it leaves, in K sr.
        R0 : float or Quantity
            The largest stimulated emission rate, in s⁻¹.
        length : float or Quantity
            The length of the cloud, in cm. It gives τ_f exactly, from the line's pump and loss rates.

        Returns
        -------
        xarray.DataArray
            NaN where a brightness or a rate lies beyond the sweep. It warns as it is computed if `tau_f_at_err` is
            above 2% of it.

        Examples
        --------
        >>> sweep = gridmaser.solve(theta=30, tau_f=[1, 2, 3], seed_intensity=1e-8, varpi_bins=1)
        >>> round(float(sweep.maser.tau_f_at(1e-8 * numpy.exp(6))), 2)
        1.5
        """
        name, target = crossings.depth_target(intensity=intensity, tb_omega=tb_omega, R0=R0, length=length)
        depth = crossings.warning_of_depths(*self._depth_at(name, target))
        return labelled(depth, "tau_f_at", f"total optical depth for {name.replace('intensity', 'i')} = {target:g}")

    def tau_f_at_err(
        self, intensity: Amount = None, *, tb_omega: Amount = None, R0: Amount = None, length: Amount = None
    ) -> xr.DataArray:
        """How far `tau_f_at` may be off for the same arguments, for the curvature between the sweep's τ_f."""
        name, target = crossings.depth_target(intensity=intensity, tb_omega=tb_omega, R0=R0, length=length)
        return labelled(self._depth_at(name, target)[1], "tau_f_at_err", "uncertainty of the total optical depth")

    @property
    def rates(self) -> xr.Dataset:
        """`rate_minus`, `rate_pi` and `rate_plus`: Γ a_t in s⁻¹ by velocity bin, from both rays."""
        return coupled.transition_rates(self._data)

    @property
    def R0(self) -> xr.DataArray:
        """The three rates summed for the most saturated molecules, in s⁻¹. For the paper's line those are at rest."""
        return coupled.peak_rate(self._data)

    @property
    def R(self) -> xr.DataArray:
        """The three rates summed over the grid's bins, in s⁻¹. As in the paper, it scales as 1 / varpi_step."""
        return coupled.total_rate(self._data)

    @property
    def g_omega(self) -> xr.DataArray:
        """gΩ in s⁻¹: twice the Zeeman rate of the line's slowest level."""
        return labelled(self._setting["g_omega"], "g_omega", "Zeeman rate", "s^-1")

    def _over_g_omega(self, rate: xr.DataArray, cyclic: bool) -> xr.DataArray:
        ratio = rate / self.g_omega
        divisor = "gΩ"
        if cyclic:
            ratio = ratio * (2 * np.pi)
            divisor = "(gΩ/2π)"
        return labelled(ratio, f"{rate.name}_over_g_omega", f"{rate.name} / {divisor}")

    def R0_over_g_omega(self, cyclic: bool = False) -> xr.DataArray:
        """R₀ / gΩ: the stimulated emission rate over the Zeeman rate.

        Parameters
        ----------
        cyclic : bool
            Whether to divide gΩ by 2π, as the paper's table 3 and figures do.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> leaving = gridmaser.solve(theta=30, tau_f=10, tau_points=2).maser.exit().maser
        >>> round(float(leaving.R0_over_g_omega(cyclic=True) / leaving.R0_over_g_omega()), 3)
        6.283
        """
        return self._over_g_omega(self.R0, cyclic)

    def R_over_g_omega(self, cyclic: bool = False) -> xr.DataArray:
        """R / gΩ, for the rate R of all bins.

        Parameters
        ----------
        cyclic : bool
            Whether to divide gΩ by 2π.

        Returns
        -------
        xarray.DataArray
        """
        return self._over_g_omega(self.R, cyclic)

    @property
    def watson_ratio(self) -> xr.DataArray:
        """v / (pB ∂i/∂v) of Watson & Wyld (2001), by central differences: cos θ without saturation."""
        return coupled.watson_ratio(self._data)

    @property
    def gkk(self) -> xr.DataArray:
        """m_l in the saturated limit of Goldreich, Keeley & Kwan (1973)."""
        self._setting.require(
            lambda chain: chain.has_gkk_limit,
            "The GKK limit is that of J=1-0 with an isotropic pump, in a uniform cloud.",
        )
        return labelled(abs(gkk_polarization(self._setting["theta"])), "gkk", "m_l in the GKK limit")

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
        """ϖ / 2π, in Hz."""
        return labelled(self._data["varpi"] / (2 * np.pi), "frequency_offset", "frequency from line centre", "Hz")

    @property
    def velocity(self) -> xr.DataArray:
        """−c Δν / ν in km/s: the radio convention."""
        speed = radio_velocity(self._data["varpi"], self._setting["frequency"]) / 1000
        return labelled(speed + 0.0, "velocity", "radio velocity", "km/s")

    @property
    def depth(self) -> xr.DataArray:
        """The distance from the face where ray 1 enters, in cm."""
        setting = self._setting
        return labelled(
            setting["tau_f"] * self._data["tau"] / setting["depth_per_cm"], "depth", "depth into the cloud", "cm"
        )

    def with_physical_coords(self) -> xr.Dataset:
        """The dataset with `frequency_offset`, `velocity` and `depth` as coordinates."""
        return self._data.assign_coords(
            {name: getattr(self, name).variable for name in ("frequency_offset", "velocity", "depth")}
        )
