"""Commands that start from a job: plan, run, submit and cancel."""

import math
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gridmaser.cli.display import duration, progress_display, say, size, validity_lines
from gridmaser.cli.options import JobSource, OutputStore, ReuseSources, Settings, WorkerCount, as_local
from gridmaser.cluster.jobs.roster import Roster
from gridmaser.errors import BadInput, GridmaserError, counted, warn

_CLUSTER_HELP = "slurm or pbs (your dask-jobqueue configuration), or a YAML file in its format"


def plan(job: JobSource, workers: WorkerCount = None, settings: Settings = None) -> None:
    """Count a job's solutions and estimate its disk, memory and time from a few sample points."""
    from gridmaser.api import load_job
    from gridmaser.job.effort import slow_chains_warning
    from gridmaser.machine import usable_cores
    from gridmaser.sweep.planning.plan import make_plan

    loaded = load_job(job, settings or ())
    workers = workers or usable_cores()
    found = make_plan(loaded, workers)
    solutions = f"{found.solutions:,}"
    if found.skipped:
        solutions += f" ({found.skipped:,} skipped)"
    busy = counted(round(found.most_workers), "worker")
    rows = {
        "Chains": f"{found.chains:,}",
        "Solutions": solutions,
        "Tasks": f"{found.tasks:,}; the sweep could keep up to {busy} busy",
        "Disk": size(found.disk_bytes),
        "Files": f"{found.files:,} in {found.folders:,} folders",
        "Memory per worker": size(found.worker_bytes),
        "Estimated time": f"{duration(found.seconds(workers))} on {counted(workers, 'worker')}",
    }
    say("\n".join(f"{name:<19}{value}" for name, value in rows.items()))
    for warning in filter(None, [*loaded.warnings(), slow_chains_warning(loaded)]):
        say(f"Warning: {warning}")


def run(
    job: JobSource,
    output: OutputStore = None,
    workers: WorkerCount = None,
    cluster: Annotated[
        str | None,
        Option(
            help=f"{_CLUSTER_HELP}; allocation, for all nodes of the job that this is in; or a scheduler's address."
        ),
    ] = None,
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
    from gridmaser.store.summary import summarize
    from gridmaser.sweep.running import Term, run_sweep

    try:
        with progress_display() as observer:
            term = Term(began + time_limit)
            progress = run_sweep(loaded, store, choice, observer, reuse or (), term)
    except KeyboardInterrupt:
        say("Interrupted. What is solved is kept; run the same command to go on.")
        raise Exit(130) from None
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
    cluster: Annotated[str, Option(help=f"{_CLUSTER_HELP}.")],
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
    from gridmaser.cluster.settings.config import load_config
    from gridmaser.sweep.submitted.submission import prepare_submission

    if cluster.lower() == "allocation":
        raise BadInput("--cluster allocation is for gridmaser run, inside a job; deploy/allocation.sh is an example.")
    for flag, value in (("--driver-walltime", driver_walltime), ("--driver-queue", driver_queue)):
        if value is not None:
            message = f"{flag} has no effect: the driver no longer has a job of its own."
            warn(message, stacklevel=1)
    loaded = load_job(job, settings or ())
    store = output or default_store(job)
    submission = prepare_submission(loaded, store, load_config(cluster), workers, reuse or ())
    if submission is None:
        say(f"Nothing to solve: {store} is complete.")
        return
    if dry_run:
        say(submission.example_script())
        return
    try:
        record = submission.submit(say)
    except KeyboardInterrupt:
        say("Interrupted; the sweep is not submitted.")
        raise Exit(130) from None
    say(_queued_jobs(record.roster))
    say(f"The driver's log is {record.log}, beside the jobs' logs.\nFollow it with: gridmaser status {store}")


def _queued_jobs(roster: Roster) -> str:
    ids = {name: job for name, job in roster.jobs.items() if job}
    standbys = [job for name, job in ids.items() if roster.waits_for.get(name) in ids]
    others = [job for job in ids.values() if job not in standbys]
    if others:
        text = f"Submitted job {others[0]}"
    else:
        text = "Submitted no job"
    if len(others) > 1:
        text += f" and {len(others) - 1} more"
    text += ". The first to start drives the sweep."
    if standbys:
        text += f" Job {standbys[0]} stands by, to carry it on."
    if roster.refusal:
        text += " The rest are queued as soon as the batch system takes them."
    return text


def cancel(store: Annotated[Path, Argument(metavar="STORE", help="A store's folder.", callback=as_local)]) -> None:
    """Stop a sweep's driver and all its jobs. What is solved is kept."""
    from gridmaser.sweep.driving import oversight

    if not (store / "zarr.json").is_file():
        raise BadInput(f"There is no store's folder at {store}.")
    say(oversight.cancel(store))
