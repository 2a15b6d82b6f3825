"""Commands that start from a job: init, plan, run and submit."""

import math
import os
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gridmaser.cli.display import duration, progress_display, say, size, validity_lines
from gridmaser.cli.options import JobSource, OutputStore, ReuseSource, Settings, WorkerCount, as_local
from gridmaser.errors import BadInput, GridmaserError, counted
from gridmaser.sweep.progress import Progress

_CLUSTER_HELP = "slurm or pbs (your dask-jobqueue configuration), or a YAML file in its format"


def plan(job: JobSource, workers: WorkerCount = None, settings: Settings = None) -> None:
    """Count a job's solutions and estimate its disk, memory and time from a few sample points."""
    from gridmaser.api import load_job
    from gridmaser.cluster.local import usable_cores
    from gridmaser.sweep.plan import make_plan

    loaded = load_job(job, settings or ())
    found, workers = make_plan(loaded), workers or usable_cores()
    rows = {
        "Chains": f"{found.chains:,}",
        "Solutions": f"{found.solutions:,}" + (f" ({found.skipped:,} skipped)" if found.skipped else ""),
        "Tasks": f"{found.tasks:,}, enough to keep {counted(round(found.parallelism), 'worker')} busy",
        "Disk": size(found.disk_bytes),
        "Files": f"{found.files:,} in {found.folders:,} folders",
        "Memory per worker": size(found.worker_bytes),
        "Estimated time": f"{duration(found.seconds(workers))} on {counted(workers, 'worker')}",
    }
    say(
        "\n".join(
            [f"{name:<19}{value}" for name, value in rows.items()] + [f"Warning: {text}" for text in loaded.warnings()]
        )
    )


def run(
    job: JobSource,
    output: OutputStore = None,
    workers: WorkerCount = None,
    cluster: Annotated[str | None, Option(help=f"{_CLUSTER_HELP}, or a scheduler's address.")] = None,
    settings: Settings = None,
    reuse: ReuseSource = None,
    time_limit: Annotated[float, Option(hidden=True)] = math.inf,
    successor: Annotated[Path | None, Option(hidden=True)] = None,
) -> None:
    """Solve what the store lacks. Run it again to resume."""
    began = time.monotonic()
    from gridmaser.api import default_store, load_job
    from gridmaser.cluster.choice import choose_workers, is_local

    if successor and cluster and not _sees_store(Path(job), cluster, successor):
        return
    loaded, store = load_job(job, settings or ()), output or default_store(job)
    start_workers = choose_workers(cluster, workers)
    from gridmaser.store.store import Store
    from gridmaser.store.summary import summarize
    from gridmaser.sweep.running import Term, run_sweep

    try:
        with progress_display() as observer:
            term = Term(began + time_limit, successor)
            progress = run_sweep(loaded, store, start_workers, observer, reuse, term, is_local(cluster))
    except KeyboardInterrupt:
        say("Interrupted. What is solved is kept; run the same command to go on.")
        raise Exit(130) from None
    if progress.tasks_left and successor and cluster:
        _hand_over(cluster, successor, store, progress)
        return
    summary = summarize(Store(store))
    work = f"Solved {counted(progress.solved, 'point')}" + (f" and reused {progress.copied:,}" if reuse else "")
    work = f"{work} in {duration(time.monotonic() - began)}" if progress.points else "Nothing to solve"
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


def _sees_store(store: Path, cluster: str, script: Path) -> bool:
    """Whether a submitted driver's node does. If not, the driver is queued again."""
    if os.path.isfile(store / "zarr.json") or store.is_file():
        script.with_suffix(".nodes").unlink(missing_ok=True)
        return True
    from gridmaser.cluster.config import load_config
    from gridmaser.sweep.submission import move_elsewhere

    say(f"The driver is queued again as job {move_elsewhere(load_config(cluster), script, store, say)}.")
    return False


def _hand_over(cluster: str, script: Path, store: Path, progress: Progress) -> None:
    from gridmaser.cluster.config import load_config
    from gridmaser.sweep.submission import hand_over

    job = hand_over(load_config(cluster), script, store, progress, say)
    say(f"Solved {counted(progress.solved, 'point')}. The driver's time limit is near; its successor is job {job}.")


def submit(
    job: JobSource,
    cluster: Annotated[str, Option(help=f"{_CLUSTER_HELP}.")],
    output: OutputStore = None,
    workers: WorkerCount = None,
    settings: Settings = None,
    reuse: ReuseSource = None,
    driver_walltime: Annotated[
        str | None, Option(metavar="HH:MM:SS", help="The driver's time limit; by default the workers'.")
    ] = None,
    driver_queue: Annotated[
        str | None, Option(help="The driver's queue or partition; by default the workers'.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the scripts, and write and submit nothing.")] = False,
) -> None:
    """Run a job with the driver as a batch job too, so that you can log off."""
    from gridmaser.api import default_store, load_job
    from gridmaser.cluster.config import load_config
    from gridmaser.sweep.submission import prepare_submission

    loaded, store = load_job(job, settings or ()), output or default_store(job)
    config = load_config(cluster, {"driver-queue": driver_queue})
    submission = prepare_submission(loaded, store, config, workers, reuse, driver_walltime)
    if submission is None:
        say(f"Nothing to solve: {store} is complete.")
    elif dry_run:
        say(f"# The driver\n{submission.text}\n# Each worker job\n{submission.example_worker_script()}")
    else:
        say(f"Submitted the driver as job {submission.submit(say)}.")
        say(f"Its log is {submission.log}, beside the workers' logs.\nFollow it with: gridmaser status {store}")


def cancel(store: Annotated[Path, Argument(metavar="STORE", help="A store's folder.", callback=as_local)]) -> None:
    """Stop a sweep's driver and all its jobs. What is solved is kept."""
    from gridmaser.sweep import oversight

    if not (store / "zarr.json").is_file():
        raise BadInput(f"There is no store's folder at {store}.")
    say(oversight.cancel(store))
