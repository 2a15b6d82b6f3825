"""Commands that read a store: verify and plot."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gridmaser.cli.display import listed, say
from gridmaser.cli.options import Selection, StoreSource, as_local
from gridmaser.errors import BadInput, counted
from gridmaser.files import local_path


def verify(
    store: StoreSource,
    repair: Annotated[bool, Option("--repair", help="Restore lost metadata, and mark damaged points pending.")] = False,
    job: Annotated[
        str | None,
        Option("--job", metavar="JOB", help="With --repair: the job's file, for a store that has lost its job."),
    ] = None,
) -> None:
    """Check that every point marked done has its data, undamaged and finite."""
    from gridmaser.store.repair import verification

    if job:
        from gridmaser.api import load_job
        from gridmaser.store.repair.lost_job import restore_job

        if not repair:
            raise BadInput("--job changes the store, so it needs --repair.")
        restore_job(local_path(store), load_job(job))
        say(f"Restored the job of {store} from {job}.")
    verdict = verification.verify(store, repair)
    unsolved = f"{verdict.pending:,} pending"
    if verdict.failed:
        unsolved += f", {verdict.failed:,} failed"
    if not verdict.damage and not verdict.unreadable:
        say(f"No damage: {counted(verdict.sound, 'point')} checked; {unsolved}.")
        return
    if verdict.unreadable:
        say(f"Not checked, and left as they are:\n{listed(verdict.unreadable, '')}")
    found = f"{verdict.sound:,} sound"
    if verdict.damage:
        say(f"Damage found:\n{listed([f'{item.place}: {item.cause}' for item in verdict.damage], '')}")
        points = counted(sum(item.points for item in verdict.damage), "point")
        has_lost_points = any(item.points for item in verdict.damage)
        if repair and not has_lost_points:
            found += ", and all is restored"
        elif not has_lost_points:
            found += ", and no solution is lost (--repair restores the rest)"
        elif repair:
            found += f", {points} now pending (gridmaser run {store} solves them)"
        else:
            found += f", {points} damaged (--repair marks them pending)"
    if repair:
        unsolved += " before"
    say(f"{found}; {unsolved}.")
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
    sweep = open_sweep(store)
    chosen = parse_selection(selection or ())
    if kind != "paper":
        output = output or Path(f"{kind}.png")
        other = None
        if against:
            other = open_sweep(against)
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
