"""Commands that read a store: status, verify and plot."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from gridmaser.cli.display import duration, say, validity_lines
from gridmaser.cli.options import Selection, StoreSource, as_local
from gridmaser.errors import BadInput, counted

if TYPE_CHECKING:
    from gridmaser.sweep.oversight import DriverStatus

_MOST_LINES = 20


def _listed(lines: list[str], rest: str) -> str:
    more = [f"… and {len(lines) - _MOST_LINES:,} more{rest}"] * (len(lines) > _MOST_LINES)
    return "\n".join(f"  {line}" for line in lines[:_MOST_LINES] + more)


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def _driver_lines(driver: "DriverStatus") -> str:
    names = [f"job {driver.job}"] * bool(driver.job) + [f"process {driver.pid} on {driver.host}"] * bool(driver.host)
    lines = ["The driver" + f" ({', '.join(names)})" * bool(names) + f" is {driver.state}: {driver.why}"]
    if driver.seconds_left is not None:
        lines.append(f"The sweep has about {duration(driver.seconds_left)} left.")
    if driver.job_seconds_left is not None:
        lines.append(f"The driver has {duration(driver.job_seconds_left)} left before it hands over.")
    return "\n".join(lines + [f"Its log is {driver.log}"] * bool(driver.log))


def status(
    store: StoreSource,
    as_json: Annotated[bool, Option("--json", help="Print the same as JSON.")] = False,
    job: Annotated[bool, Option("--job", help="Print the store's job instead, as a file that runs.")] = False,
) -> None:
    """Show progress by chain, and why points failed."""
    from gridmaser.job.recorded import warn_of_same_bins
    from gridmaser.store.store import Store
    from gridmaser.store.summary import STATES, summarize
    from gridmaser.sweep.oversight import driver_status

    source = Store(store)
    if job:
        say(source.job.to_toml())
        return
    summary, driver = summarize(source), driver_status(source.path)
    summary["driver"] = asdict(driver) if driver else None
    if not as_json:
        warn_of_same_bins(source.attributes, store)
    if as_json:
        say(json.dumps(summary, indent=2))
    else:
        rows = [list(summary["chains"][0]), *([*map(_cell, chain.values())] for chain in summary["chains"])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        say(f"{store}: format {summary['format_version']}, made by gridmaser {summary['versions'].get('gridmaser')}")
        say("\n".join("  ".join(map(str.rjust, row, widths)) for row in rows))
        say(", ".join(f"{summary[name]:,} {name}" for name in STATES) + f" of {counted(summary['total'], 'point')}.")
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
            say(f"Failed:\n{_listed(lines, '; --json lists all')}")
    raise Exit(1 if summary["failed"] else 0)


def verify(
    store: StoreSource,
    repair: Annotated[bool, Option("--repair", help="Mark damaged points pending, for the next run.")] = False,
) -> None:
    """Check that every point marked done has its data, undamaged and finite."""
    from gridmaser.store import verification
    from gridmaser.store.store import Store

    verdict = verification.verify(Store(store, writable=repair), repair)
    unsolved = f"{verdict.pending:,} pending" + f", {verdict.failed:,} failed" * bool(verdict.failed)
    if not verdict.damage and not verdict.unreadable:
        say(f"No damage: {counted(verdict.sound, 'point')} checked; {unsolved}.")
        return
    if verdict.unreadable:
        say(f"Not checked, and left as they are:\n{_listed(verdict.unreadable, '')}")
    found = f"{verdict.sound:,} sound"
    if verdict.damage:
        say(f"Damage found:\n{_listed([f'{item.place}: {item.cause}' for item in verdict.damage], '')}")
        cure = f"now pending (gridmaser run {store} solves them)" if repair else "damaged (--repair marks them pending)"
        found += f", {counted(sum(item.points for item in verdict.damage), 'point')} {cure}"
    say(f"{found}; {unsolved}{' before' * repair}.")
    raise Exit(1)


def plot(
    store: StoreSource,
    kind: Annotated[str, Argument(help="What to draw: `paper` for all the paper's figures, or `list` for the kinds.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .png, .pdf or .svg; for `paper`, a folder.", callback=as_local)
    ] = None,
    selection: Selection = None,
    against: Annotated[str | None, Option(metavar="STORE", help="Overlay a second store, dashed.")] = None,
) -> None:
    """Draw a figure."""
    from gridmaser.analysis.plots import kinds, paper
    from gridmaser.analysis.plots.saving import save
    from gridmaser.api import open_sweep
    from gridmaser.store.selection import parse_selection

    if kind == "list":
        say("\n".join(f"{name:<20}{entry.summary}" for name, entry in kinds.KINDS.items()))
        return
    sweep, chosen = open_sweep(store), parse_selection(selection or ())
    if kind != "paper":
        output = output or Path(f"{kind}.png")
        save(kinds.draw(sweep, kind, chosen, open_sweep(against) if against else None), output)
        say(f"Wrote {output}")
        return
    if against:
        raise BadInput("--against overlays one kind of curves, not the whole set of the paper.")
    for name, outcome in paper.draw_all(sweep, chosen):
        if isinstance(outcome, str):
            say(f"Left out {name}: {outcome}")
        else:
            save(outcome, path := (output or Path("figures")) / f"{name}.png")
            say(f"Wrote {path}")
