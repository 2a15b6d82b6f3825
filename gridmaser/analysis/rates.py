"""Quantities that tie neighbouring bins together: stimulated emission rates, the gain matrix, Watson's ratio."""

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis.context import along, at, labelled, rising
from gridmaser.analysis.coverage import warn_if_cut_off
from gridmaser.analysis.setting import Setting
from gridmaser.errors import BadInput
from gridmaser.job.parameters import Parameters
from gridmaser.physics import saturation
from gridmaser.physics.levels import GROUPS, Line, reach, transitions
from gridmaser.physics.polarization import angle_factors, to_field_frame
from gridmaser.physics.shift import STENCIL_REACH
from gridmaser.store.format.schema import COUNTER, INVERSIONS, STOKES

# The attribute of a dataset whose `stokes_*` hold both rays.
SUMMED = "summed_rays"


def _counter(dataset: xr.Dataset, setting: Setting) -> list[xr.DataArray] | None:
    """(i, q, u, v) of the other ray in this one's frame, or None if no more light is to be added."""
    if not all(name in dataset for name in COUNTER):
        if SUMMED not in dataset.attrs and (setting["rays"] == 2).any():
            raise BadInput("This quantity needs both rays; keep the counter_* variables in the selection.")
        return None
    signs = zip(COUNTER, (1, 1, -1, -1), strict=True)
    # NaN cannot tell one ray from a lost file.
    two = setting["rays"] == 2
    return [(sign * dataset[name]).where(two, 0) for name, sign in signs]


def both_rays(dataset: xr.Dataset) -> list[xr.DataArray]:
    """(i, q, u, v) of ray 1 plus ray 2, in ray 1's frame."""
    own = [dataset[name] for name in STOKES]
    counter = _counter(dataset, Setting(dataset))
    if counter:
        return [one + other for one, other in zip(own, counter, strict=True)]
    return own


def _evenly_rising(dataset: xr.Dataset, quantity: str) -> tuple[xr.Dataset, float]:
    dataset = rising(dataset, "varpi", quantity)
    steps = np.diff(dataset["varpi"].values)
    if not np.allclose(steps, steps[0], rtol=1e-6):
        raise BadInput(f"{quantity} needs evenly spaced values along the dimension varpi.")
    return dataset, float(steps.mean())


def _over_resonances(values: xr.DataArray, setting: Setting, group: int, bins_per_unit: float) -> xr.DataArray:
    """Σ share · values(ϖ + resonance) over a group's transitions, where a resonance is `bins_per_unit` bins a s⁻¹."""
    numbers: dict[Line, int] = {}
    which = setting.each(lambda chain: numbers.setdefault(chain.line, len(numbers)))
    combs = [[(place * bins_per_unit, share) for place, share in transitions(line, group)] for line in numbers]
    moved = along(profiles.combed, "varpi", values, which, new={"varpi": values.sizes["varpi"]}, combs=combs)
    return xr.DataArray(moved.transpose(..., *values.dims))


def _reversed_where(condition: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """Values at −ϖ where the condition holds; NaN where the selection lacks that bin."""
    if not condition.any():
        return values
    varpi = values["varpi"]
    mirrored = values.reindex(varpi=-varpi.values).assign_coords(varpi=varpi)
    return xr.DataArray(xr.where(condition, mirrored, values).transpose(..., *values.dims))


def _by_frequency(light: list[xr.DataArray], setting: Setting) -> list[xr.DataArray]:
    i, q, u, v = light
    across_field, _ = to_field_frame(q, u, setting.local_phi)
    rates = saturation.absorption_rates(
        i, across_field, v, *angle_factors(setting["theta"]), setting["eta_minus"], setting["eta_plus"]
    )
    return [(rate * setting["loss_rate"]).transpose(..., *i.dims) for rate in rates]


def _by_velocity(light: list[xr.DataArray], setting: Setting, spacing: float) -> list[xr.DataArray]:
    """Γ (a₋, a₀, a₊) by the molecules' Doppler shift toward this light."""
    rates = zip(_by_frequency(light, setting), GROUPS, strict=True)
    return [_over_resonances(rate, setting, group, 1 / spacing) for rate, group in rates]


def transition_rates(dataset: xr.Dataset) -> xr.Dataset:
    """By the Doppler shift toward ray 1, as the inversions are."""
    setting = Setting(dataset)
    even, spacing = _evenly_rising(dataset, "A stimulated emission rate")
    opposite = setting["opposite"]
    counter = _counter(even, setting)
    if SUMMED in dataset.attrs and opposite.any():
        raise BadInput("The molecules meet the two rays at opposite shifts, so take `rates` before `total`.")
    rays = [([even[name] for name in STOKES], setting.is_ray_2)]
    if counter:
        rays.append((counter, ~setting.is_ray_2))
    parts = [
        [_reversed_where(opposite & is_second, rate) for rate in _by_velocity(light, setting, spacing)]
        for light, is_second in rays
    ]
    if counter:
        # A chain with one ray needs no bin at −ϖ.
        parts[1] = [rate.where(setting["rays"] == 2, 0) for rate in parts[1]]
    names = {"minus": "sigma-", "pi": "pi", "plus": "sigma+"}
    rates = {
        f"rate_{key}": labelled(sum(terms), key, f"{names[key]} stimulated emission rate", "s^-1")
        for key, terms in zip(names, zip(*parts, strict=True), strict=True)
    }
    return xr.Dataset(rates)


def _rate_at_rest(even: xr.Dataset, setting: Setting, spacing: float) -> xr.DataArray:
    # Molecules at rest meet both rays alike, whatever counter_doppler is.
    edge = float(setting.each(lambda chain: reach(chain.line)).max()) + (STENCIL_REACH + 1) * spacing
    at(even, "varpi", 0, "R0")
    minus, pi, plus = _by_velocity(both_rays(even.sel(varpi=slice(-edge, edge))), setting, spacing)
    return xr.DataArray(at(minus + pi + plus, "varpi", 0, "R0").drop_vars("varpi"))


def centre_rate(dataset: xr.Dataset) -> xr.DataArray:
    """R₀ of the molecules at rest, or of the most saturated ones if the line is off centre."""
    setting = Setting(dataset)
    even, spacing = _evenly_rising(dataset, "R0")
    total = _rate_at_rest(even, setting, spacing)
    warn_if_cut_off(even, "R0")
    is_off_centre = setting["is_off_centre"]
    if is_off_centre.any():
        rates = transition_rates(even)
        largest = along(profiles.largest, "varpi", rates["rate_minus"] + rates["rate_pi"] + rates["rate_plus"])
        total = xr.where(is_off_centre, largest, total).transpose(*total.dims, ...)
    return labelled(total, "R0", "stimulated emission rate at line centre", "s^-1")


def total_rate(dataset: xr.Dataset) -> xr.DataArray:
    # The sum over bins does not feel the shift. Each kept bin stands for those left out beside it.
    setting = Setting(dataset)
    even, spacing = _evenly_rising(dataset, "R")
    warn_if_cut_off(even, "R")
    minus, pi, plus = _by_frequency(both_rays(even), setting)
    strength = setting.each(lambda chain: round(sum(share for _, share in transitions(chain.line, 0)), 12))
    total = (minus + pi + plus).sum("varpi", skipna=False) * strength * spacing / setting["varpi_step"]
    return labelled(total, "R", "stimulated emission rate of all bins", "s^-1")


def watson_ratio(dataset: xr.Dataset) -> xr.DataArray:
    dataset, spacing = _evenly_rising(dataset, "The Watson ratio")
    intensity = dataset["stokes_i"].astype(float)
    Setting(dataset).require(
        lambda chain: len(chain.components) == 1, "The Watson ratio needs a line of one component."
    )
    # Radio velocity falls as ϖ rises.
    change = (intensity.shift(varpi=1) - intensity.shift(varpi=-1)) * Setting(dataset)["zeeman_shift"] / (2 * spacing)
    ratio = dataset["stokes_v"] / change.where(abs(change) > 1e-14 * intensity)
    return labelled(ratio, "watson_ratio", "v / (pB di/dv)")


def _follows_from_inversions(chain: Parameters) -> bool:
    part, *others = chain.components
    return not chain.coherent and not others and part.zeeman_upper == part.zeeman_lower


def gain_matrix(dataset: xr.Dataset) -> xr.Dataset:
    setting = Setting(dataset)
    even, spacing = _evenly_rising(dataset, "The gain")
    setting.require(
        _follows_from_inversions,
        "The gain follows from the stored inversions only for populations, and one component whose levels have "
        "the same Zeeman rate.",
    )
    c, s2 = angle_factors(setting["theta"])
    lacking = [name for name in INVERSIONS if name not in even]
    if lacking:
        raise BadInput(f"The gain needs {lacking[0]}; keep it in the selection.")
    strength = setting.each(lambda chain: chain.components[0].strength)
    minus, pi, plus = (
        _over_resonances(
            _reversed_where(setting["opposite"] & setting.is_ray_2, even[name]), setting, group, -1 / spacing
        )
        / strength
        for name, group in zip(INVERSIONS, GROUPS, strict=True)
    )
    gain_i, gain_p, gain_v = saturation.line_gain(minus, pi, plus, c, s2, setting["eta_minus"], setting["eta_plus"])
    gain_q, gain_u = to_field_frame(gain_p, xr.zeros_like(gain_p), -setting.local_phi)
    elements = {
        "i": gain_i,
        "q": gain_q,
        "u": gain_u,
        "v": gain_v,
        "qu": -setting["faraday_coefficient"] * c,
    }
    return xr.Dataset(
        {f"gamma_{key}": labelled(value, key, f"gain matrix element {key}") for key, value in elements.items()}
    )
