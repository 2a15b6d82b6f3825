"""Commands that help to write a job: init and lines."""

import tomllib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridmaser.cli.options import Settings, as_local
from gridmaser.display import say
from gridmaser.errors import BadInput


def init(
    file: Annotated[Path, Argument(help="The job file to write.", callback=as_local)] = Path("job.toml"),
    source: Annotated[
        str | None, Option("--from", metavar="JOB", help="Convert a PRISM .par file, or take a store's job.")
    ] = None,
    line: Annotated[str | None, Option(metavar="NAME", help="Start from a preset; gridmaser lines lists them.")] = None,
    settings: Settings = None,
) -> None:
    """Write a commented job to start from."""
    from gridmaser.api import load_job
    from gridmaser.job.document import overridden, parse_toml
    from gridmaser.job.job import Job
    from gridmaser.job.presets import METHANOL_NOTE, is_methanol
    from gridmaser.job.templates import line_job, preset_name, template

    if file.exists():
        raise BadInput(f"{file} exists already; name another file.")
    if source:
        overrides = list(settings or ())
        if line:
            overrides.insert(0, f"line.name={line}")
        text = load_job(source, overrides).to_toml()
    else:
        if line:
            text = line_job(preset_name(line))
        else:
            text = template("template.toml")
        if settings:
            text = Job(overridden(parse_toml(text), settings)).to_toml()
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
    say(f"Wrote {file}. Next: gridmaser plan {file}, then gridmaser run {file}")
    job = Job.exactly(tomllib.loads(text))
    if any(is_methanol(chain.frequency) for chain in job.extremes):
        say(f"Note that {METHANOL_NOTE}. gridmaser lines NAME numbers the components.")


def lines(name: Annotated[str | None, Argument(help="Show this line in full.")] = None) -> None:
    """List the lines that `line.name` knows, or show one with its components and sources."""
    from gridmaser.cli.lines import all_lines, one_line
    from gridmaser.job.templates import preset_name

    if name is None:
        say(all_lines())
    else:
        say(one_line(preset_name(name)))
