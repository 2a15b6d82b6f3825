"""A model's spectra as profiles that change slowly from place to place, and back again.

In each window there are four: the gain g less that of plain unsaturated light; p/i; w/i; and v (1/i + S) / τ_f,
which is the change in g that v would make. The seed is taken out, as an observer removes the continuum.
"""

import numpy as np

from gridmaser.errors import BadInput
from gridmaser.fitting.model.emulator import Emulator, Numbers
from gridmaser.fitting.model.families import TAU_F, Family
from gridmaser.fitting.model.gain import Gain
from gridmaser.fitting.model.light import Light, in_field_frame
from gridmaser.fitting.model.peak import describe_peak
from gridmaser.fitting.spectra.windows import Windows
from gridmaser.physics.shift import interpolation_weights

_FEWEST_BINS = 9
# The share of its peak above which a line must have ended within the band.
_BAND_END = 0.02
_STENCIL = 6


def _stencils(nodes: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices and weights, (x, node), of the polynomial through the nearest nodes."""
    first = (nodes.searchsorted(x) - _STENCIL // 2).clip(0, nodes.size - _STENCIL)
    indices = first[:, None] + np.arange(_STENCIL)
    return indices, interpolation_weights(x, nodes[indices])


def _require_the_whole_line(light: Light) -> None:
    if light.varpi.size < _FEWEST_BINS:
        raise BadInput("A spectrum cannot be fitted with a store of so few bins.")
    amplified = abs(light.stokes[0] - light.chain.seed[0])[light.places[:, TAU_F] > 1]
    if (amplified[:, [0, -1]].max(axis=1) > _BAND_END * amplified.max(axis=1)).any():
        raise BadInput("The store's band is narrower than the line, so it cannot fit a spectrum; run a wider band.")


class Shapes:
    """Of one family, for those of i, p, w and v that are wanted."""

    def __init__(self, family: Family, has_linear: bool, has_circular: bool) -> None:
        self.family = family
        self.has_linear = has_linear
        self.has_circular = has_circular
        self.windows = Windows(family)
        self.gain = Gain(family)
        self.emulator = Emulator(family, self.describe)

    def describe(self, light: Light) -> Numbers:
        """Each profile is (place, window and step). The places of one light differ only in θ and τ_f."""
        _require_the_whole_line(light)
        samples = self.windows.samples(light.places[:1]).ravel()
        inside = samples.clip(light.varpi[0], light.varpi[-1])
        indices, weights = _stencils(light.varpi, inside)
        used, indices = np.unique(indices, return_inverse=True)
        matrix = np.zeros((used.size, samples.size))
        np.put_along_axis(matrix.T, indices.reshape(weights.shape), weights, axis=1)
        # Beyond the band, the gain fades as the pump does.
        beyond = abs(samples - inside) / light.chain.doppler_width
        matrix *= np.exp(-beyond * (beyond + 4))

        i, p, w, v = light.stokes[..., used]
        _, p_seed, w_seed, v_seed = in_field_frame(np.array(light.chain.seed), light.chain)
        plain_gain, _ = self.windows.plain_gain_and_shares(light.places[:1])
        numbers = describe_peak(light, self.gain)
        numbers["i profile"] = self.gain.of(i, light.places) @ matrix - plain_gain.ravel()
        if self.has_linear:
            numbers["p profile"] = (p - p_seed) / i @ matrix
            numbers["w profile"] = (w - w_seed) / i @ matrix
        if self.has_circular:
            depths = self.gain.depths(light.places)[:, None]
            numbers["v profile"] = (v - v_seed) * (1 / i + self.gain.saturation) / depths @ matrix
        return numbers

    def spectra(self, numbers: Numbers, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The wanted ones of i, p, w, v in I_sat, as (row, place, window, step), and each window's share of them."""
        shape = (len(places), self.windows.shifts.size, self.windows.steps.size)
        plain_gain, shares = self.windows.plain_gain_and_shares(places)
        gain = numbers["i profile"].reshape(shape) + plain_gain
        i = self.gain.intensity(gain.reshape(len(places), -1), places)
        rows = [i - self.gain.seeds(places)[:, None]]
        if self.has_linear:
            rows += [numbers["p profile"] * i, numbers["w profile"] * i]
        if self.has_circular:
            depths = self.gain.depths(places)[:, None]
            rows.append(numbers["v profile"] * depths * i / (1 + self.gain.saturation * i))
        return np.array(rows).reshape(len(rows), *shape), shares
