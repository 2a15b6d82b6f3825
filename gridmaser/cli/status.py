"""The command that shows how far a sweep has come."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from gridmaser.cli.display import duration, listed, say, validity_lines
from gridmaser.cli.options import StoreSource
from gridmaser.errors import counted

if TYPE_CHECKING:
    from gridmaser.sweep.driving.oversight import DriverStatus


def _cell(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.12g}"


def _driver_lines(driver: "DriverStatus") -> str:
    names = []
    if driver.job:
        names.append(f"job {driver.job}")
    if driver.host:
        names.append(f"process {driver.pid} on {driver.host}")
    if names:
        subject = f"The driver ({', '.join(names)})"
    else:
        subject = "The driver"
    lines = [f"{subject} is {driver.state}: {driver.why}"]
    if driver.seconds_left is not None:
        lines.append(f"The sweep has about {duration(driver.seconds_left)} left.")
    if driver.job_seconds_left is not None:
        lines.append(f"The driver has {duration(driver.job_seconds_left)} left before its time limit.")
    if driver.log:
        lines.append(f"Its log is {driver.log}")
    return "\n".join(lines)


def status(
    store: StoreSource,
    as_json: Annotated[bool, Option("--json", help="Print the same as JSON.")] = False,
    job: Annotated[bool, Option("--job", help="Print the store's job instead, as a file that runs.")] = False,
) -> None:
    """Show progress by chain, and why points failed."""
    from gridmaser.job.recorded import warn_of_same_bins
    from gridmaser.store.store import Store
    from gridmaser.store.summary import STATES, summarize
    from gridmaser.sweep.driving.oversight import driver_status

    source = Store(store)
    if job:
        say(source.job.to_toml())
        return
    summary = summarize(source)
    driver = driver_status(source.path)
    if as_json:
        described = None
        if driver:
            described = asdict(driver)
        say(json.dumps({**summary, "driver": described}, indent=2))
    else:
        warn_of_same_bins(source.attributes, store)
        rows = [list(summary["chains"][0]), *([*map(_cell, chain.values())] for chain in summary["chains"])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        say(f"{store}: format {summary['format_version']}, made by gridmaser {summary['versions'].get('gridmaser')}")
        say("\n".join("  ".join(map(str.rjust, row, widths)) for row in rows))
        say(
            ", ".join(f"{summary.get(name):,} {name}" for name in STATES) + f" of {counted(summary['total'], 'point')}."
        )
        for line in validity_lines(summary):
            say(line)
        if driver:
            say(_driver_lines(driver))
        elif summary["pending"] and source.path.is_dir() and source.is_whole:
            say(f"No driver is running or queued; gridmaser run {store} solves the rest.")
        if summary["failures"]:
            lines = [
                " ".join(f"{key}={_cell(value)}" for key, value in failure.items() if key != "reason")
                + f": {failure['reason']}"
                for failure in summary["failures"]
            ]
            say(f"Failed:\n{listed(lines, '; --json lists all')}")
    if summary["failed"]:
        raise Exit(1)
