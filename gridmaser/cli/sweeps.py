"""Commands that start from a job: plan, run and submit; and those that follow it: status and cancel."""

import json
import math
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import gridmaser
from gridmaser.cli.options import (
    CLUSTER_HELP,
    Cluster,
    JobSource,
    OutputStore,
    ReuseSources,
    Settings,
    StoreSource,
    WorkerCount,
    as_local,
    resumable,
)
from gridmaser.display import progress_display, say
from gridmaser.errors import GridmaserError, counted, warn
from gridmaser.reports import duration


def plan(job: JobSource, workers: WorkerCount = None, settings: Settings = None, reuse: ReuseSources = None) -> None:
    """Count a job's solutions and estimate its disk, memory and time from a few sample points."""
    from gridmaser.api import load_job

    say(gridmaser.plan(load_job(job, settings or ()), workers=workers, reuse=reuse))


def run(
    job: JobSource,
    output: OutputStore = None,
    workers: WorkerCount = None,
    cluster: Cluster = None,
    settings: Settings = None,
    reuse: ReuseSources = None,
    time_limit: Annotated[float, Option(hidden=True)] = math.inf,
    successor: Annotated[Path | None, Option(hidden=True)] = None,
) -> None:
    """Solve what the store lacks. Run it again to resume."""
    began = time.monotonic()
    from gridmaser.api import default_store, load_job
    from gridmaser.cluster.choice import choose_workers

    if successor and cluster:
        # This is a driver's job that version 0.1 queued.
        from gridmaser.sweep.driving.oversight import end_old_sweep

        end_old_sweep(Path(job))
        submit(job, cluster, output, workers, settings, reuse)
        return
    loaded = load_job(job, settings or ())
    store = output or default_store(job)
    choice = choose_workers(cluster, workers)
    from gridmaser.store.store import Store
    from gridmaser.store.summary import summarize, validity_lines
    from gridmaser.sweep.running import Term, run_sweep

    with resumable(), progress_display() as observer:
        progress = run_sweep(loaded, store, choice, observer, reuse or (), Term(began + time_limit))
    summary = summarize(Store(store))
    work = f"Solved {counted(progress.solved, 'point')}"
    if reuse:
        work += f" and reused {progress.copied:,}"
    if progress.points:
        work = f"{work} in {duration(time.monotonic() - began)}"
    else:
        work = "Nothing to solve"
    say(f"{work}. {store} has {summary['done']:,} of {summary['total'] - summary['skipped']:,} done.")
    for line in validity_lines(summary):
        say(line)
    if progress.tasks_left:
        raise GridmaserError("The time limit came first; run the same command to go on.")
    if summary["failed"]:
        first = summary["failures"][0]["reason"]
        raise GridmaserError(
            f"{counted(summary['failed'], 'point')} failed; gridmaser status {store} lists them. The first: {first}"
        )


def submit(
    job: JobSource,
    cluster: Annotated[str, Option(help=f"{CLUSTER_HELP}.")],
    output: OutputStore = None,
    workers: WorkerCount = None,
    settings: Settings = None,
    reuse: ReuseSources = None,
    driver_walltime: Annotated[str | None, Option(hidden=True)] = None,
    driver_queue: Annotated[str | None, Option(hidden=True)] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print a job's script, and write and submit nothing.")] = False,
) -> None:
    """Run a job in batch jobs that need no login node, so that you can log off."""
    from gridmaser.api import default_store, load_job

    for flag, value in (("--driver-walltime", driver_walltime), ("--driver-queue", driver_queue)):
        if value is not None:
            message = f"{flag} has no effect: the driver no longer has a job of its own."
            warn(message, stacklevel=1)
    loaded = load_job(job, settings or ())
    store = output or default_store(job)
    try:
        say(gridmaser.submit(loaded, store, cluster=cluster, workers=workers, reuse=reuse, dry_run=dry_run))
    except KeyboardInterrupt:
        say("Interrupted; the sweep is not submitted.")
        raise Exit(130) from None


def cancel(store: Annotated[Path, Argument(metavar="STORE", help="A store's folder.", callback=as_local)]) -> None:
    """Stop a sweep's driver and all its jobs. What is solved is kept."""
    say(gridmaser.cancel(store))


def status(
    store: StoreSource,
    as_json: Annotated[bool, Option("--json", help="Print the same as JSON.")] = False,
    job: Annotated[bool, Option("--job", help="Print the store's job instead, as a file that runs.")] = False,
) -> None:
    """Show progress by chain, and why points failed."""
    from gridmaser.store.store import Store
    from gridmaser.sweep.driving.status import SweepStatus

    if job:
        say(Store(store).described_job.to_toml())
        return
    # Programs read the JSON, perhaps with standard error in it, so it comes without warnings.
    found = SweepStatus.of(Store(store)) if as_json else gridmaser.status(store)
    say(json.dumps(found.to_dict(), indent=2) if as_json else found)
    if found.failed:
        raise Exit(1)
