"""Jobs in which every default is spelled out, and nothing says which keys their author stated.

Stores of release 0.1 hold such jobs. So do the files that it printed, and a `to_dict()` that went through JSON.

There `--set` takes a key with its default's value for unstated, and warns of each one that changes as a result. After
JSON all keys count as stated, with a warning of those that look left over.
"""

import copy
from typing import TYPE_CHECKING

from gridmaser.errors import warn
from gridmaser.job import sections
from gridmaser.job.axes import listed, rounded
from gridmaser.job.document import Document, overlapping_keys
from gridmaser.job.lines import line_keys
from gridmaser.job.parameters import DEFAULT_COUNTER_DOPPLER
from gridmaser.job.presets import PRESETS
from gridmaser.job.printing import KEYED_SECTIONS
from gridmaser.physics.line import angular_width, radio_velocity

if TYPE_CHECKING:
    from gridmaser.job.job import Job

BAND_KEYS = ("varpi_step", "varpi_bins")


def is_written_out(document: Document) -> bool:
    """Whether a normalized job has keys in every section that people seldom type."""
    keys = {key for name in sections.SECTIONS for key in document[name]}
    wanted = {*sections.Grid.model_fields, *sections.Output.model_fields, "method", "transfer"}
    swept = set(document["sweep"]).union(*document[sections.CASE])
    keys |= swept
    if "transfer" not in swept:
        wanted.add("tolerance")
    if "name" not in swept:
        wanted |= {"frequency", "einstein_a", "loss_rate", "pump_rate"}
    elif "transfer" not in swept:
        wanted.add("counter_doppler")
    return wanted <= keys


def likely_statement(job: "Job") -> Document:
    """What a job stated, as far as that is known. If it is written out, a key with its default's value goes."""
    if not is_written_out(job.stated):
        return job.stated
    stated = job.resolved() | {name: job.stated[name] for name in (sections.CASE, "about")}
    model = stated["model"]
    solver = stated["solver"]
    if "transfer" in model:
        _drop_defaults(model, {"counter_doppler": DEFAULT_COUNTER_DOPPLER[model["transfer"]]})
        _drop_defaults(solver, {"tolerance": sections.DEFAULT_TOLERANCE[model["transfer"]]})
    if solver["method"] == "newton-krylov":
        _drop_defaults(model, {"transfer": "published"})
    else:
        _drop_defaults(model, {"transfer": "ordered"})
    if "name" not in job.swept:
        stated["line"] = _likely_line(stated["line"], job)
    for key in _unstated_band_keys(job):
        del stated["grid"][key]
    return stated


def _drop_defaults(table: Document, defaults: Document) -> None:
    for key, default in defaults.items():
        if table.get(key) == default:
            del table[key]


def _round_speed(width: float, frequency: float) -> float | None:
    """The speed in km/s that a width was derived from. Nobody types twelve digits that happen to be a round speed."""
    speed = float(f"{-radio_velocity(width, frequency) / 1000:.6g}")
    if rounded(angular_width(speed, frequency)) == width:
        return speed
    return None


def _likely_line(resolved: Document, job: "Job") -> Document:
    line = copy.deepcopy(resolved)
    if "name" in line:
        name = {"name": line.pop("name")}
    else:
        name = {}
    swept = {key for axis in job.swept for key in overlapping_keys(axis)}
    # A preset's width is a speed, so it follows the job's own frequency.
    if "frequency" in line:
        frequency = {"frequency": line["frequency"]}
    else:
        frequency = {}
    defaults = line_keys(name, swept)
    if "doppler_width" in defaults:
        defaults["doppler_width"] = line_keys(name | frequency, swept)["doppler_width"]
    _drop_defaults(line, defaults)
    if "doppler_width" in line and frequency:
        speed = _round_speed(line["doppler_width"], resolved["frequency"])
    else:
        speed = None
    if speed:
        del line["doppler_width"]
        line["doppler_width_kms"] = speed
    return name | line


def _unstated_band_keys(job: "Job") -> list[str]:
    """The most keys of the band that the job can do without."""
    band = job.grid.model_dump(include=set(BAND_KEYS))
    for unstated in (BAND_KEYS, ("varpi_bins",), ("varpi_step",)):
        stated = {key: value for key, value in band.items() if key not in unstated}
        choices = [sections.Grid(**stated).model_dump() | job.default_band(stated)]
        if not job.values("name"):
            # Release 0.1 gave the paper's band to every line without a preset.
            choices.append(sections.Grid(**stated).model_dump())
        if any(band.items() <= choice.items() for choice in choices):
            return list(unstated)
    return []


def warn_of_guesses(old: "Job", new: "Job", source: str) -> None:
    """Name the values of a written-out job that were taken for defaults, and changed with the new settings."""
    before = old.resolved()
    after = new.resolved()
    guessed = likely_statement(old)
    changes = []
    for name in KEYED_SECTIONS:
        for key, value in before[name].items():
            is_guess = key not in guessed[name] and key not in new.stated[name] and key not in new.swept
            if key == "doppler_width":
                is_guess = is_guess and guessed[name].get("doppler_width_kms") == new.stated[name].get(
                    "doppler_width_kms"
                )
            if key == "counter_doppler" and new.values("rays") == [1]:
                is_guess = False
            if is_guess and key in after[name] and after[name][key] != value:
                changes.append(f"{name}.{key}: {after[name][key]!s:.60}, not {value!s:.60}")
    if changes:
        warn(
            f"{source} does not record which of its keys were stated. These had their defaults' values, so they "
            "follow your change:\n  " + "\n  ".join(changes) + "\nTo keep one, give it with --set too.",
            stacklevel=3,
        )


def mend_edits(document: Document) -> None:
    """Undo, or warn of, what an edit of a written-out job has probably left behind."""
    model = document["model"]
    transfers = listed(document["sweep"].get("transfer", model.get("transfer")))
    has_two_rays = 2 in listed(document["sweep"].get("rays")) + [row.get("rays") for row in document[sections.CASE]]
    if model.get("counter_doppler") == "opposite" and "published" in transfers:
        # Published transfer has no such choice, so this was the default of ordered transfer.
        del model["counter_doppler"]
    if model.get("counter_doppler") == "same" and "ordered" in transfers and has_two_rays:
        warn(
            'This job has all its defaults spelled out, and counter_doppler = "same" with ordered transfer. If that is '
            'left from published transfer, remove it: ordered transfer\'s default is "opposite".',
            stacklevel=3,
        )


def warn_of_stale_width(job: "Job") -> None:
    """A width in s⁻¹ with many digits came from a speed. If that is no round one now, the frequency was changed."""
    width = job.fixed.get("doppler_width")
    frequency = job.fixed.get("frequency")
    if not is_written_out(job.stated) or "doppler_width" not in job.stated["line"] or not width or not frequency:
        return
    if float(f"{width:.9g}") != width and not _round_speed(width, frequency):
        speed = -radio_velocity(width, frequency) / 1000
        warn(
            f"This job has all its defaults spelled out, and its doppler_width is {speed:.4g} km/s. If that is left "
            "from another frequency, give doppler_width_kms in its place.",
            stacklevel=3,
        )


def warn_of_another_preset(job: "Job") -> None:
    """A written-out job whose name was changed keeps all the old line's keys, and they override the new one's."""
    name = job.fixed.get("name")
    frequency = job.stated["line"].get("frequency")
    if name and frequency:
        for other in PRESETS:
            if frequency == line_keys({"name": other}, ())["frequency"] != line_keys({"name": name}, ())["frequency"]:
                warn(
                    f"line.name is {name}, but line.frequency is that of {other}. Each key of [line] overrides the "
                    f"preset, so remove those that are left from {other}.",
                    stacklevel=3,
                )
                return
