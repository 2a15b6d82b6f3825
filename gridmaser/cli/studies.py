"""Commands that work on whole stores: merge, compare and refine."""

from typing import Annotated

from typer import Argument, Exit, Option

import gridmaser
from gridmaser.cli.options import Cluster, Output, Selection, StoreSource, WorkerCount, resumable, selected_axes
from gridmaser.display import say


def merge(
    stores: Annotated[list[str], Argument(metavar="STORE...", help="Stores, or packs made without --float32.")],
    output: Output,
) -> None:
    """Join stores that have the same physics, over the union of their axes."""
    with resumable():
        merged = gridmaser.merge(stores, output)
    say(merged)
    if merged.disagreements:
        raise Exit(1)


def compare(
    first: StoreSource,
    second: Annotated[str, Argument(metavar="OTHER", help="The store to hold against it.")],
    selection: Selection = None,
) -> None:
    """Show the largest differences at the points that two stores share, and where they are."""
    say(gridmaser.compare(first, second, **selected_axes(selection)))


def refine(
    store: StoreSource,
    output: Output,
    within: Annotated[float, Option(help="The largest error of a straight line between neighbours.")] = 0.005,
    quantities: Annotated[
        list[str] | None,
        Option(
            "--for",
            metavar="NAME[=BOUND]",
            help="In place of linear, which is (q/i, u/i): m_l, m_c, evpa, p_c, signed_p_c, peak_m_c, or the "
            "logarithm of i, tb_omega, R0 or fwhm. Repeatable.",
        ),
    ] = None,
    max_points: Annotated[
        int | None, Option(min=1, help="The budget; by default 2,500 a chain, or four times the store's points.")
    ] = None,
    workers: WorkerCount = None,
    cluster: Cluster = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Write the next round's job, and solve nothing.")] = False,
) -> None:
    """Add values of theta and tau_f where straight lines between neighbours are not good enough."""
    with resumable():
        refined = gridmaser.refine(
            store,
            output,
            within=within,
            quantities=quantities or "linear",
            max_points=max_points,
            workers=workers,
            cluster=cluster,
            dry_run=dry_run,
        )
    say(refined)
    if not refined.is_within and not refined.job_file:
        raise Exit(1)
