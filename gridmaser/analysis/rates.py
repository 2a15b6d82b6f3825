"""Quantities that tie neighbouring bins together: stimulated emission rates, the gain matrix, Watson's ratio."""

import numpy as np
import xarray as xr

from gridmaser.analysis import profiles
from gridmaser.analysis.context import along, at, labelled, rising
from gridmaser.analysis.coverage import checked_for_masks, warn_if_cut_off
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
# For the stencil of a shift, even where a joined sweep kept one bin in four.
_SPARE_BINS = 4 * (STENCIL_REACH + 1)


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
    """The dataset sorted along ϖ, and the widest step between a sweep's bins. Joined sweeps each keep their own."""
    dataset = rising(dataset, "varpi", quantity)
    steps = np.diff(dataset["varpi"].values)
    own_steps = Setting(dataset)["varpi_step"]
    if not own_steps.ndim and not np.allclose(steps, steps[0], rtol=1e-6):
        raise BadInput(f"{quantity} needs evenly spaced values along the dimension varpi.")
    return dataset, float(max(steps.max(), own_steps.max()))


def _over_resonances(values: xr.DataArray, setting: Setting, group: int, sign: int) -> xr.DataArray:
    """Σ share · values(ϖ + sign · resonance) over a group's transitions."""
    numbers: dict[Line, int] = {}
    which = setting.each(lambda chain: numbers.setdefault(chain.line, len(numbers)))
    combs = [[(sign * place, share) for place, share in transitions(line, group)] for line in numbers]
    varpi = values["varpi"].values
    moved = along(profiles.combed, "varpi", values, which, new={"varpi": varpi.size}, x=varpi, combs=combs)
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


def _by_velocity(light: list[xr.DataArray], setting: Setting) -> list[xr.DataArray]:
    """Γ (a₋, a₀, a₊) by the molecules' Doppler shift toward this light."""
    rates = zip(_by_frequency(light, setting), GROUPS, strict=True)
    return [_over_resonances(rate, setting, group, 1) for rate, group in rates]


def _rates_by_group(even: xr.Dataset, setting: Setting) -> list[xr.DataArray]:
    """Γ (a₋, a₀, a₊) of both rays, by the Doppler shift toward ray 1."""
    opposite = setting["opposite"]
    own = _by_velocity([even[name] for name in STOKES], setting)
    rates = [_reversed_where(opposite & setting.is_ray_2, rate) for rate in own]
    counter = _counter(even, setting)
    if not counter:
        return rates
    others = [_reversed_where(opposite & ~setting.is_ray_2, rate) for rate in _by_velocity(counter, setting)]
    # A chain with one ray needs no bin at −ϖ.
    return [rate + other.where(setting["rays"] == 2, 0) for rate, other in zip(rates, others, strict=True)]


def _require_separate_rays(dataset: xr.Dataset, is_needed: xr.DataArray, quantity: str) -> None:
    if SUMMED in dataset.attrs and is_needed.any():
        raise BadInput(f"The molecules meet the two rays at opposite shifts, so take `{quantity}` before `total`.")


def transition_rates(dataset: xr.Dataset) -> xr.Dataset:
    """Γ (a₋, a₀, a₊) in s⁻¹, by the Doppler shift toward ray 1, as the inversions are."""
    setting = Setting(dataset)
    even, _ = _evenly_rising(dataset, "A stimulated emission rate")
    _require_separate_rays(dataset, setting["opposite"], "rates")
    names = {"minus": "sigma-", "pi": "pi", "plus": "sigma+"}
    rates = zip(names.items(), _rates_by_group(even, setting), strict=True)
    return xr.Dataset(
        {f"rate_{key}": labelled(rate, key, f"{name} stimulated emission rate", "s^-1") for (key, name), rate in rates}
    )


def peak_rate(dataset: xr.Dataset) -> xr.DataArray:
    """R₀ in s⁻¹: Γ (a₋ + a₀ + a₊) of the most saturated molecules."""
    setting = Setting(dataset)
    even, spacing = _evenly_rising(dataset, "R0")
    at(even, "varpi", 0, "R0")
    warn_if_cut_off(even, "R0")
    # Molecules at rest meet both rays alike, whatever counter_doppler is.
    _require_separate_rays(dataset, setting["opposite"] & ~setting["is_centred"], "R0")
    # The light peaks within `outermost`. The molecules that meet it lie a `reach` from there, and feel as far again.
    edge = setting.largest(lambda chain: chain.parameters.outermost + 2 * reach(chain.parameters.line))
    edge += _SPARE_BINS * spacing
    minus, pi, plus = _rates_by_group(even.sel(varpi=slice(-edge, edge)), setting)
    # The largest of published transfer is at rest, but for spurious ones beside the band's empty ends.
    rates = (minus + pi + plus).where((setting["transfer"] == "ordered") | (pi["varpi"] == 0))
    is_covered = at(rates, "varpi", 0, "R0").drop_vars("varpi").notnull()
    total = along(profiles.largest, "varpi", rates).where(is_covered)
    return labelled(total, "R0", "stimulated emission rate of the most saturated molecules", "s^-1")


def total_rate(dataset: xr.Dataset) -> xr.DataArray:
    """R in s⁻¹. The sum over bins does not feel the shift, and each kept bin stands for those left out beside it."""
    setting = Setting(dataset)
    even, _ = _evenly_rising(dataset, "R")
    warn_if_cut_off(even, "R")
    minus, pi, plus = _by_frequency(both_rays(even), setting)
    strength = setting.each(lambda chain: round(sum(share for _, share in transitions(chain.line, 0)), 12))
    summed = along(profiles.integral, "varpi", minus + pi + plus, x=even["varpi"].values)
    total = checked_for_masks(summed * strength / setting["varpi_step"], even, "R")
    return labelled(total, "R", "stimulated emission rate of all bins", "s^-1")


def watson_ratio(dataset: xr.Dataset) -> xr.DataArray:
    dataset, _ = _evenly_rising(dataset, "The Watson ratio")
    setting = Setting(dataset)
    setting.require(lambda chain: len(chain.components) == 1, "The Watson ratio needs a line of one component.")
    intensity = dataset["stokes_i"].astype(float)
    varpi = intensity["varpi"].values
    slope = along(profiles.slope, "varpi", intensity, new={"varpi": varpi.size}, x=varpi).transpose(*intensity.dims)
    # Radio velocity falls as ϖ rises.
    change = -slope * setting["zeeman_shift"]
    ratio = dataset["stokes_v"] / change.where(abs(change) > 1e-14 * intensity)
    return labelled(ratio, "watson_ratio", "v / (pB di/dv)")


def _follows_from_inversions(chain: Parameters) -> bool:
    part, *others = chain.components
    return not chain.coherent and not others and part.zeeman_upper == part.zeeman_lower


def gain_matrix(dataset: xr.Dataset) -> xr.Dataset:
    setting = Setting(dataset)
    even, _ = _evenly_rising(dataset, "The gain")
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
        _over_resonances(_reversed_where(setting["opposite"] & setting.is_ray_2, even[name]), setting, group, -1)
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
