"""What an observer would measure at each solved point of a family."""

from functools import cached_property

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis.context import require_data
from gridmaser.analysis.coverage import warn_if_cut_off
from gridmaser.analysis.fitting.families import Family
from gridmaser.analysis.validity import excess_of
from gridmaser.errors import BadInput
from gridmaser.job.band import PEAK_OF_I
from gridmaser.physics.levels import level_rates
from gridmaser.physics.line import radio_velocity
from gridmaser.physics.polarization import to_field_frame
from gridmaser.store.schema import STOKES

# Shallower clouds barely rise above their seed, and have no width.
_LEAST_DEPTH_FOR_WIDTH = 0.5


class Observables:
    """Tables over a family's fitted axes, NaN where nothing is solved. Spectra have ϖ last, in the field's frame."""

    def __init__(self, family: Family) -> None:
        self.family, self.face = family, family.data.maser.exit()
        if "varpi" not in self.face.dims:
            self.face = self.face.expand_dims("varpi")
        self.varpi = self.face["varpi"].values
        warn_if_cut_off(self.face, PEAK_OF_I)

    @cached_property
    def spectra(self) -> np.ndarray:
        """(i, p, w, v)."""
        face = self.face[list(STOKES)].reset_coords(drop=True).compute()
        p, w = to_field_frame(face["stokes_q"], face["stokes_u"], self.family.keys["phi"])
        spectra = np.array([self.family.table(values) for values in (face["stokes_i"], p, w, face["stokes_v"])])
        require_data(spectra.sum(axis=(0, -1)), self.family.done)
        return spectra

    @cached_property
    def peak(self) -> np.ndarray:
        return np.asarray(self.spectra[0].max(axis=-1))

    def at_peak_of_i(self, row: int) -> np.ndarray:
        return profiles.at_peak(self.spectra[row] / self.spectra[0], np.log(self.spectra[0]))

    @cached_property
    def circular(self) -> np.ndarray:
        """v over the peak of i, in the bins that are clear of the band's ends everywhere."""
        interior = self.face.maser.interior
        inside = interior.all([dim for dim in interior.dims if dim != "varpi"]).values
        v = (self.spectra[3] / self.peak[..., None])[..., inside]
        size = abs(v)
        if v.shape[-1] < 3 or (size[..., [0, -1]].max(axis=-1) > 0.999 * size[..., 1:-1].max(axis=-1) + 1e-14).any():
            raise BadInput(
                "The store's band ends before Stokes v peaks, so it cannot give circular polarization; run a wider "
                "band, or leave that column out."
            )
        return np.asarray(v)

    @property
    def at_peak_of_v(self) -> np.ndarray:
        """|v|/i at the peak of |v|."""
        inside = abs(self.varpi) <= self.varpi[-1 - (self.varpi.size - self.circular.shape[-1]) // 2]
        i, v = self.spectra[0], np.where(inside | (self.varpi.size == self.circular.shape[-1]), self.spectra[3], 0)
        return abs(profiles.at_peak(v / i, abs(v)))

    @property
    def width(self) -> np.ndarray:
        """The FWHM of i in km/s."""
        width = profiles.full_width(self.spectra[0], self.varpi)
        deep = self.family.table(self.face["tau_f"]) > _LEAST_DEPTH_FOR_WIDTH
        if (deep & np.isnan(width)).any():
            raise BadInput("The store's band is narrower than the line, so it cannot give fwhm; run a wider band.")
        return np.asarray(-radio_velocity(width, self.of_chain("frequency")) / 1000)

    def of_chain(self, name: str) -> np.ndarray:
        return self.family.table(self.family.keys[name])

    def logarithms(self) -> dict[str, np.ndarray]:
        """ln of T_bΔΩ, of R₀/gΩ at 1 G, and of how far each point is from the limits of validity."""
        data = self.family.data
        per_gauss = self.family.keys.each(lambda chain: 2 * min(level_rates(chain.components)))
        ratios: dict[str, xr.DataArray] = {
            "R0_over_g_omega": data["peak_rate"] / per_gauss.clip(min=1e-100),
            "excess": excess_of(data, circular=False),
            "circular_excess": excess_of(data, circular=True),
        }
        tables = {name: self.family.table(values.reset_coords(drop=True)) for name, values in ratios.items()}
        return {
            name: np.log(table.clip(1e-100, 1e100))
            for name, table in (tables | {"tb_omega": self.peak * self.of_chain("tb_omega")}).items()
        }
