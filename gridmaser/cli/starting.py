"""Commands that help to write a job: init and lines."""

from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridmaser.api import load_job
from gridmaser.cli.display import say
from gridmaser.cli.options import Settings, as_local
from gridmaser.errors import BadInput
from gridmaser.job.document import overridden, parse_toml
from gridmaser.job.job import Job
from gridmaser.job.parameters import parameters_of
from gridmaser.job.presets import PRESETS
from gridmaser.physics.line import radio_velocity


def _template(name: str) -> str:
    return (resources.files("gridmaser.job") / name).read_text(encoding="utf-8")


def _line_job(line: str) -> str:
    name = Job({"sweep": {"theta": 0, "tau_f": 0}, "line": {"name": line}}).fixed["name"]
    preset, chain = PRESETS[name], parameters_of({"name": name, "B": 1.0, "n_e": 0.0, "rays": 1})
    return _template("line-template.toml").format(
        title=preset.title,
        name=name,
        fields=list(preset.fields),
        speed=f"{-radio_velocity(chain.doppler_width, chain.frequency) / 1000:.3g}",
        loss_rate=f"{chain.loss_rate:g}",
    )


def init(
    file: Annotated[Path, Argument(help="The job file to write.", callback=as_local)] = Path("job.toml"),
    source: Annotated[
        str | None, Option("--from", metavar="JOB", help="Convert a PRISM .par file, or take a store's job.")
    ] = None,
    line: Annotated[str | None, Option(metavar="NAME", help="Start from a preset; gridmaser lines lists them.")] = None,
    settings: Settings = None,
) -> None:
    """Write a commented job to start from."""
    if file.exists():
        raise BadInput(f"{file} exists already; name another file.")
    if source:
        text = load_job(source, [*[f"line.name={line}"] * bool(line), *(settings or ())]).to_toml()
    else:
        text = _line_job(line) if line else _template("template.toml")
        text = Job(overridden(parse_toml(text), settings)).to_toml() if settings else text
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
    say(f"Wrote {file}. Next: gridmaser plan {file}, then gridmaser run {file}")


def lines() -> None:
    """List the lines that `line.name` knows, with their sources."""
    sources = list(dict.fromkeys(preset.source for preset in PRESETS.values()))
    rows = [("name", "line", "GHz", "A (1/s)", "W (km/s)", "Γ (1/s)", "Δω (1/s a gauss)", "source")]
    for name, preset in PRESETS.items():
        chain = parameters_of({"name": name, "B": 1.0, "n_e": 0.0, "rays": 1})
        speed = -radio_velocity(chain.doppler_width, chain.frequency) / 1000
        numbers = f"{chain.einstein_a:.4g}", f"{speed:.3g}", f"{chain.loss_rate:g}", f"{chain.zeeman_shift:.5g}"
        rows.append(
            (name, preset.title, f"{chain.frequency / 1e9:.8g}", *numbers, f"[{sources.index(preset.source) + 1}]")
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    say("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    say("\n" + "\n".join(f"[{number}] {source}" for number, source in enumerate(sources, 1)))
    say("W and Γ belong to your source, not to the molecule: these are only values to start from.")
