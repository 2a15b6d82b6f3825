"""Commands that read a store: verify and plot."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import gridmaser
from gridmaser.cli.options import Selection, StoreSource, as_local
from gridmaser.display import say
from gridmaser.errors import BadInput


def verify(
    store: StoreSource,
    repair: Annotated[bool, Option("--repair", help="Restore lost metadata, and mark damaged points pending.")] = False,
    job: Annotated[
        str | None,
        Option("--job", metavar="JOB", help="With --repair: the job's file, for a store that has lost its job."),
    ] = None,
) -> None:
    """Check that every point marked done has its data, undamaged and finite."""
    verdict = gridmaser.verify(store, repair=repair, job=job or None)
    say(verdict)
    if not verdict.is_sound:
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
    from gridmaser.store.selection import parse_selection

    if kind == "list":
        say("\n".join(f"{name:<20}{entry.summary}" for name, entry in kinds.KINDS.items()))
        return
    sweep = gridmaser.open_sweep(store)
    chosen = parse_selection(selection or ())
    if kind != "paper":
        output = output or Path(f"{kind}.png")
        other = None
        if against:
            other = gridmaser.open_sweep(against)
        save(kinds.draw(sweep, kind, chosen, other), output)
        say(f"Wrote {output}")
        return
    if against:
        raise BadInput("--against overlays one kind of curves, not the whole set of the paper.")
    for name, outcome in paper.draw_all(sweep, chosen):
        if isinstance(outcome, str):
            say(f"Left out {name}: {outcome}")
        else:
            path = (output or Path("figures")) / f"{name}.png"
            save(outcome, path)
            say(f"Wrote {path}")
