"""The public functions that solve a job, here or on a cluster, and that watch over it."""

from typing import TYPE_CHECKING

from gridmaser.api.sources import Stores, each_store, job_and_store, load_job, open_sweep
from gridmaser.display import activity_display, note, progress_display
from gridmaser.errors import BadInput, counted, warn
from gridmaser.files import PathLike, local_path
from gridmaser.job.document import from_bare_keys, is_single
from gridmaser.job.job import Job
from gridmaser.job.recorded import warn_of_same_bins
from gridmaser.job.sections import CASE
from gridmaser.machine import check_worker_count, usable_cores
from gridmaser.reports import Sentence

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from gridmaser.sweep.driving.status import SweepStatus
    from gridmaser.sweep.planning.plan import Plan
    from gridmaser.sweep.submitted.submission import Submitted


def solve(**keys: object) -> "xr.Dataset":
    """Solve in this process, with no cluster or store.

    Parameters
    ----------
    **keys
        Any key of a job by its bare name; docs/job.md lists them all. A list makes a key of [sweep], [model] or
        [line] an axis, and a single value of [sweep] becomes a scalar coordinate. `theta` (degrees) and `tau_f` are
        required. The commonest others are `B` (G), `name` (of a line), `response`, `rays` and `doppler_width_kms`.
        `cases` takes a table of clouds. Any number may be an astropy Quantity, or text such as ``"2 mG"``.

    Returns
    -------
    xarray.Dataset
        What a store of that job would hold: Stokes parameters in I_sat and inversions, over the axes, `varpi` (s⁻¹)
        and `tau` (in units of τ_f).

    Raises
    ------
    BadInput
        If a key is unknown or impossible, or the result would not fit in memory.
    GridmaserError
        If a point does not converge.

    Examples
    --------
    An unsaturated maser amplifies line centre by e^(4 τ_f).

    >>> sweep = gridmaser.solve(theta=30, tau_f=[1, 2], seed_intensity=1e-8)
    >>> leaving = sweep.maser.exit().sel(varpi=0)
    >>> numpy.log(leaving.stokes_i.values / 1e-8).round(2)
    array([4., 8.])
    """
    from gridmaser.sweep.in_memory import solve_in_memory

    document = from_bare_keys(keys)
    job = Job(document)
    with activity_display() as tell:
        sweep = solve_in_memory(job, tell)
    return sweep.isel({axis: 0 for axis in job.axes if axis != CASE and is_single(document["sweep"].get(axis))})


def plan(job: PathLike | Job, *, workers: int | None = None, reuse: Stores = None) -> "Plan":
    """Count a job's solutions, and estimate its disk, memory and time from a few sample points.

    Parameters
    ----------
    job : Job, str or path
        A job, or a TOML file, a PRISM ``.par`` file or a store that holds one.
    workers : int, optional
        For how many worker processes to give the time. By default there is one for each core.
    reuse : str, path or a list of them, optional
        Older stores. The plan says how much they would give, and why not more.

    Returns
    -------
    Plan
        It prints as a table. Its attributes include `solutions`, `reused`, `disk_bytes`, `worker_bytes` and `seconds`.

    Examples
    --------
    >>> job = gridmaser.Job({"sweep": {"theta": [30, 45, 60], "tau_f": [1, 5]}, "output": {"tau_stride": 100}})
    >>> found = gridmaser.plan(job, reuse="example.zarr")
    >>> found.solutions, found.reused
    (6, 4)
    """
    from gridmaser.store.store import Store
    from gridmaser.sweep.planning.plan import make_plan

    check_worker_count(workers)
    loaded = job if isinstance(job, Job) else load_job(job)
    with activity_display() as tell:
        tell("solving a sample")
        return make_plan(loaded, workers or usable_cores(), [Store(old) for old in each_store(reuse)])


def run(
    job: PathLike | Job,
    store: PathLike | None = None,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    cluster: str | None = None,
    reuse: Stores = None,
) -> "xr.Dataset":
    """Solve what a store lacks, and open it. Run it again to resume.

    Parameters
    ----------
    job : Job, str or path
        A job, or a TOML file, a PRISM ``.par`` file or a store that holds one.
    store : str or path, optional
        The folder to write. By default it is the job file's name with ``.zarr``, in the current folder.
    client : distributed.Client, optional
        A dask client of your own, whose workers do the work.
    workers : int, optional
        How many worker processes to start. By default there is one for each core, or one batch job.
    cluster : str, optional
        Where to start them: ``"slurm"``, ``"pbs"``, a YAML file, ``"allocation"``, or a scheduler's address. By
        default, on this machine.
    reuse : str, path or a list of them, optional
        Older stores, whose matching solutions are copied.

    Returns
    -------
    xarray.Dataset
        As from `open_sweep`.

    Warns
    -----
    GridmaserWarning
        If points failed or time ran out. Those points read as NaN.

    Examples
    --------
    >>> job = gridmaser.Job({"sweep": {"theta": [30, 60], "tau_f": [1, 5]}, "output": {"tau_stride": 100}})
    >>> sweep = gridmaser.run(job, "example.zarr", workers=1)
    >>> int((sweep.status == 1).sum())
    4
    """
    from gridmaser.cluster.choice import choose_workers
    from gridmaser.sweep.running import run_sweep

    loaded, path = job_and_store(job, store)
    choice = choose_workers(cluster, workers, client)
    with progress_display() as observer:
        progress = run_sweep(loaded, path, choice, observer, each_store(reuse))
    if progress.tasks_left:
        message = f"The job's time limit came first, so part of {path} reads as NaN; run it again to go on."
        warn(message)
    if progress.failed:
        message = f"{counted(progress.failed, 'point')} failed and read as NaN; gridmaser status {path} says why."
        warn(message)
    return open_sweep(path)


def submit(
    job: PathLike | Job,
    store: PathLike | None = None,
    *,
    cluster: PathLike,
    workers: int | None = None,
    reuse: Stores = None,
    dry_run: bool = False,
) -> "Submitted":
    """Queue batch jobs that solve what a store lacks, and return at once. `status` follows them.

    Parameters
    ----------
    job, store, reuse
        As for `run`.
    cluster : str or path
        ``"slurm"`` or ``"pbs"``, for your dask-jobqueue configuration, or a YAML file in its format.
    workers : int, optional
        How many worker processes to keep at work. By default, those of one batch job.
    dry_run : bool
        Whether only to make a job's script, and to write and queue nothing.

    Returns
    -------
    Submitted
        With the ids of the `jobs` and the driver's `log`, or the `script` of a dry run.

    Examples
    --------
    >>> _ = Path("slurm.yaml").write_text("jobqueue: {slurm: {cores: 4, memory: 8 GB, walltime: '01:00:00'}}")
    >>> job = gridmaser.Job({"sweep": {"theta": [30, 60], "tau_f": 10}})
    >>> "#SBATCH" in gridmaser.submit(job, "later.zarr", cluster="slurm.yaml", dry_run=True).script
    True
    """
    from gridmaser.cluster.settings.config import load_config
    from gridmaser.store.creation import update_description
    from gridmaser.sweep.planning.checks import check_run
    from gridmaser.sweep.submitted.submission import Submitted, prepare_submission

    if str(cluster).lower() == "allocation":
        raise BadInput("--cluster allocation is for gridmaser run, inside a job; deploy/allocation.sh is an example.")
    check_worker_count(workers)
    loaded, path = job_and_store(job, store)
    config = load_config(str(cluster))
    checked = check_run(loaded, path, each_store(reuse), local=False)
    if checked.store and not dry_run:
        update_description(checked.store, loaded)
    if not checked.points:
        return Submitted(path)
    submission = prepare_submission(checked, path, config, workers)
    saved = submission.savings_lines(checked)
    if dry_run:
        return Submitted(path, script="\n".join([submission.example_script(), *(f"# {line}" for line in saved)]))
    for line in saved:
        note(line)
    record = submission.submit(note)
    return Submitted(path, record.roster, record.log)


def status(store: PathLike) -> "SweepStatus":
    """Say how far a sweep has come, why any points failed, and what its driver is doing.

    Parameters
    ----------
    store : str or path
        A folder, a zip file or an fsspec URL.

    Returns
    -------
    SweepStatus
        With the numbers of points `done`, `pending`, `failed` and `skipped`, and the `driver`. `to_dict()` has more.

    Examples
    --------
    >>> gridmaser.status("example.zarr").done
    4
    """
    from gridmaser.store.store import Store
    from gridmaser.sweep.driving.status import SweepStatus

    source = Store(store)
    warn_of_same_bins(source.attributes, source.name)
    return SweepStatus.of(source)


def cancel(store: PathLike) -> Sentence:
    """Stop a sweep's driver and all its jobs. What is solved is kept.

    Parameters
    ----------
    store : str or path
        The store's folder.

    Returns
    -------
    str
        What was done.

    Examples
    --------
    >>> gridmaser.cancel("example.zarr")
    example.zarr has no driver.
    """
    from gridmaser.sweep.driving import oversight

    path = local_path(store)
    if not (path / "zarr.json").is_file():
        raise BadInput(f"There is no store's folder at {path}.")
    return Sentence(oversight.cancel(path))
