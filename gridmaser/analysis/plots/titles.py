"""Saying what a figure shows: in its title what all its curves share, and beside them what differs."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gridmaser.analysis.origins import job_of
from gridmaser.analysis.plots.captions import listing, model_keys, shared_keys
from gridmaser.analysis.setting import Setting
from gridmaser.job.sections import CASE

_LETTERS_AN_INCH = 12
_LETTERS_IN_PANEL = 44
_LETTERS_IN_KEY = 26
_INCHES_A_LINE = 0.2


def _description(data: xr.Dataset) -> dict[str, object]:
    """The line, the response, the changed keys and the axes, as far as all the dataset's chains share them."""
    axes = [str(dim) for dim in data["status"].dims if dim not in ("theta", "tau_f")]
    chains = []
    for index in np.ndindex(*(data.sizes[axis] for axis in axes)):
        job, keys = Setting(data.isel(dict(zip(axes, index, strict=True)))).first_chain()
        own = {key: value for key, value in keys.items() if key in job.swept}
        chains.append(model_keys(job, own) | own)
    return shared_keys(chains)


def _with_splitting(data: xr.Dataset, keys: Mapping[str, object]) -> dict[str, object]:
    """The keys, with the Zeeman shift over the Doppler width in place of B."""
    setting = Setting(data)
    splitting = float((setting["zeeman_shift"] / setting["doppler_width"]).max())
    return dict(("splitting", splitting) if key == "B" else (key, value) for key, value in keys.items())


def panel_title(data: xr.Dataset, place: Mapping[str, object], by_splitting: bool) -> str:
    if CASE in place:
        place = {**place, **{key: data[key].item() for key in job_of(data).cases.columns if key in data.coords}}
    return listing(_with_splitting(data, place) if by_splitting else place, _LETTERS_IN_PANEL)


def set_title(figure: Figure, keys: Mapping[str, object], heading: str = "") -> None:
    """List the keys above a figure, which grows to make room for them."""
    text = listing(keys, int(_LETTERS_AN_INCH * figure.get_figwidth()))
    text = "\n".join(filter(None, [heading.replace("$", r"\$"), text]))
    figure.set_figheight(figure.get_figheight() + _INCHES_A_LINE * text.count("\n"))
    figure.suptitle(text, fontsize="medium")


def describe_sweeps(
    figure: Figure, data: xr.Dataset, other: xr.Dataset | None, by_splitting: bool, is_at_peak: bool
) -> list[str]:
    """Title a figure with what its sweeps share, and return a name for each from what else it has."""
    models = [_description(sweep) for sweep in (data, other) if sweep is not None]
    shared = shared_keys(models)
    place = {dim: data[dim].item() for dim in ("theta", "tau_f", "varpi", "tau") if dim in data and not data[dim].ndim}
    keys = shared | {dim: value for dim, value in place.items() if (dim, value) != ("tau", 1)}
    if is_at_peak:
        keys["varpi"] = "at the peak of $i$"
    set_title(figure, _with_splitting(data, keys) if by_splitting else keys)
    # Beside published transfer, the default deserves its name too.
    if any("transfer" in model for model in models):
        models = [{"transfer": "ordered"} | model for model in models]
    names = [listing({key: model[key] for key in model if key not in shared}, _LETTERS_IN_KEY) for model in models]
    return [name or otherwise for name, otherwise in zip(names, ("first sweep", "second sweep"), strict=False)]
