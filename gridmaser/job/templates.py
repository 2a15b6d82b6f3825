"""Commented jobs to start from."""

from importlib import resources

from gridmaser.job.job import Job
from gridmaser.job.parameters import Parameters, parameters_of
from gridmaser.job.presets import PRESETS, is_methanol
from gridmaser.physics.levels import mean_shift

_METHANOL_KEYS = """\
# A fitted field depends many-fold on which component is pumped hardest. With equal pumps, as here, the
# components' Zeeman shifts nearly cancel. Most work takes one to be pumped 10 or 100 times as hard as the rest.
# preferred = {preferred}   # the one that is split the most; gridmaser lines {name} numbers them
# preferred_pump = 10
"""
_GRID = {
    "angles": "[{start = 0, stop = 50, step = 5}, 54, 56, {start = 60, stop = 90, step = 5}]",
    "depths": "[2, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 10, 13, 16, 20, 25, 32, 40, 50]",
}
# With hyperfine components, each angle takes seconds, and more the deeper it goes.
_SMALLER_GRID = {
    "angles": "[0, 15, 30, 42, 54.7, 66, 78, 90]",
    "depths": "[2, 3, 4, 4.5, 5, 5.5, 6, 7, 8, 10, 13, 16, 20, 25, 32]",
}


def template(name: str) -> str:
    return (resources.files("gridmaser.job") / name).read_text(encoding="utf-8")


def preset_name(typed: str) -> str:
    """In its proper spelling. An unknown one is refused."""
    return str(Job({"sweep": {"theta": 0, "tau_f": 0}, "line": {"name": typed}}).fixed["name"])


def at_one_gauss(name: str) -> Parameters:
    return parameters_of({"name": name, "B": 1.0, "n_e": 0.0, "rays": 1})


def _methanol_keys(name: str, chain: Parameters) -> str:
    shifts = [abs(mean_shift((part,))) for part in chain.components]
    return _METHANOL_KEYS.format(name=name, preferred=1 + shifts.index(max(shifts)))


def line_job(name: str) -> str:
    """For a preset. What it sweeps goes in [sweep], and the rest of the source's own keys in comments."""
    preset = PRESETS[name]
    chain = at_one_gauss(name)
    starting = {"doppler_width_kms": f"{chain.doppler_width_kms:.3g}", "loss_rate": f"{chain.loss_rate:g}"}
    meanings = {
        "doppler_width_kms": "the unsaturated profile is exp(-v^2 / width^2)",
        "loss_rate": "s^-1; with cross-relaxation, the sum of both rates",
    }
    axes = ""
    line_keys = ""
    for key, meaning in meanings.items():
        if key in preset.axes:
            axes += f"{key} = {preset.axes[key]}   # {meaning}\n"
        else:
            line_keys += f"# {key} = {starting[key]}   # {meaning}\n"
    if line_keys:
        line_keys = (
            "# These belong to your source. A blended line's fitted B is proportional to the width.\n" + line_keys
        )
    if is_methanol(chain.frequency):
        line_keys += _methanol_keys(name, chain)
    if len(chain.components) > 1:
        grid = _SMALLER_GRID
    else:
        grid = _GRID
    return template("line-template.toml").format(
        title=preset.title, name=name, fields=list(preset.fields), axes=axes, line_keys=line_keys, **grid
    )
