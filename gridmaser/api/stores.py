"""The public functions that check, share, join, compare and refine stores."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal

from gridmaser.api.sources import Stores, each_store, load_job, name_of, output_folder
from gridmaser.display import activity_display, note
from gridmaser.errors import BadInput, warn
from gridmaser.files import PathLike, local_path
from gridmaser.job.about import read_about
from gridmaser.job.job import Job

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from gridmaser.store.packing import Packed
    from gridmaser.store.repair.verification import Verdict
    from gridmaser.store.selection import Wanted
    from gridmaser.study.comparing import Comparison
    from gridmaser.study.merging import Merged
    from gridmaser.study.refining import Refined


def verify(store: PathLike, *, repair: bool = False, job: PathLike | Job | None = None) -> "Verdict":
    """Check that every point marked done has its data, undamaged and finite.

    Parameters
    ----------
    store : str or path
        A folder, a zip file or an fsspec URL.
    repair : bool
        Whether to restore lost metadata, and to mark damaged points pending. It needs a folder.
    job : Job, str or path, optional
        With `repair`: the job of a store that has lost its own.

    Returns
    -------
    Verdict
        It `is_sound` if nothing is wrong. `sound` counts the good points, and `damage` lists the rest.

    Examples
    --------
    >>> gridmaser.verify("example.zarr")
    No damage: 4 points checked; 0 pending.
    """
    from gridmaser.store.repair import verification
    from gridmaser.store.repair.lost_job import restore_job

    if job is not None:
        if not repair:
            raise BadInput("--job changes the store, so it needs --repair.")
        restore_job(local_path(store), job if isinstance(job, Job) else load_job(job))
        note(f"Restored the job of {store} from {job}.")
    with activity_display() as tell:
        return verification.verify(store, repair, tell)


def pack(
    store: PathLike,
    output: PathLike,
    *,
    exit_only: bool = False,
    float32: bool = False,
    derived: bool = False,
    zarr_format: Literal[2, 3] = 3,
    about: PathLike | Mapping[str, object] | None = None,
    **selection: "Wanted",
) -> "Packed":
    """Verify a store and write it as one zip file, which opens with xarray alone.

    Parameters
    ----------
    store : str or path
        A folder, a zip file or an fsspec URL.
    output : str or path
        The archive's name, which ends in ``.zip``.
    exit_only : bool
        Whether to keep only the two faces, where the rays leave.
    float32 : bool
        Whether to halve the size, keeping seven digits.
    derived : bool
        Whether to add `m_l`, `evpa`, `m_c`, `p_c`, `tb_omega`, `velocity`, `valid` and `valid_circular`.
    zarr_format : {3, 2}
        2 serves readers with zarr-python 2.
    about : mapping, str or path, optional
        Keys of [about] that replace the store's own, or a TOML file with that section.
    **selection
        A value, a list or a slice of an axis to keep: ``theta=slice(30, 60)``.

    Returns
    -------
    Packed
        With the archive's `path`, its number of `solutions` and its `citation`.

    Examples
    --------
    >>> packed = gridmaser.pack("example.zarr", "example.zip", derived=True, about={"title": "Two angles"})
    >>> gridmaser.open_sweep(packed).title
    'Two angles'
    """
    from gridmaser.analysis.derived import derived_quantities
    from gridmaser.store import packing
    from gridmaser.store.store import Store

    target = local_path(output)
    if target.suffix.lower() != ".zip":
        raise BadInput(f"The archive's name should end in .zip, unlike {target}.")
    if zarr_format not in (2, 3):
        raise BadInput(f"zarr_format should be 2 or 3, not {zarr_format!r}.")
    keys = read_about(about or {})
    source = Store(store)
    quantities = derived_quantities(source.dataset()) if derived else None
    with activity_display() as tell:
        return packing.pack(
            source, target, selection, exit_only, float32, zarr_format, about=keys, derived=quantities, tell=tell
        )


def merge(stores: Stores, output: PathLike) -> "Merged":
    """Join stores that have the same physics, over the union of their axes and on the band that they share.

    Parameters
    ----------
    stores : list of str or path
        Two or more stores, or packs that were made without ``float32``. They are only read.
    output : str or path
        The folder to write. What none of the stores holds is pending there, and `run` solves it.

    Returns
    -------
    Merged
        With the `path`, the numbers of points that are `done`, `pending` and `shared`, and any `disagreements`.

    Warns
    -----
    GridmaserWarning
        If the stores disagree beyond their tolerance. Those points are left pending.

    Examples
    --------
    >>> job = gridmaser.Job({"sweep": {"theta": [60, 90], "tau_f": 5}, "output": {"tau_stride": 100}})
    >>> _ = gridmaser.run(job, "other.zarr", workers=1)
    >>> merged = gridmaser.merge(["example.zarr", "other.zarr"], "both.zarr")
    >>> merged.done, merged.shared, merged.pending
    (5, 1, 1)
    """
    from gridmaser.store.store import Store
    from gridmaser.study import merging

    names = each_store(stores)
    if len(names) < 2:
        raise BadInput("merge takes two stores or more.")
    with activity_display() as tell:
        return merging.merge([Store(name) for name in names], output_folder(output), tell)


def compare(first: "PathLike | xr.Dataset", second: "PathLike | xr.Dataset", **selection: "Wanted") -> "Comparison":
    """Find the largest differences between two sweeps at the points that they share, and where they are.

    Parameters
    ----------
    first, second : xarray.Dataset, str or path
        Stores, or datasets of solutions. They may differ in any key, such as the tolerance or the response.
    **selection
        A value, a list or a slice of an axis of the first, to which the comparison is narrowed.

    Returns
    -------
    Comparison
        `largest` has each quantity's difference, with its `size` and its `place`, and `table` the same as a DataFrame.

    Examples
    --------
    >>> loose = gridmaser.solve(theta=[30, 60], tau_f=5, tau_points=2, tolerance=1e-3)
    >>> found = gridmaser.compare("example.zarr", loose)
    >>> found.points, found.largest["m_l"].size < 1e-3
    (2, True)
    """
    from gridmaser.store.store import Store
    from gridmaser.study import comparing

    one, other = (
        Store(sweep).dataset(uses_dask=False) if isinstance(sweep, str | os.PathLike) else sweep
        for sweep in (first, second)
    )
    names = name_of(first, "The first sweep"), name_of(second, "the second")
    with activity_display() as tell:
        return comparing.compare((one, other), names, selection, tell)


def refine(
    store: PathLike,
    output: PathLike,
    client: "Client | None" = None,
    *,
    within: float = 0.005,
    quantities: str | Iterable[str] | Mapping[str, float] = "linear",
    max_points: int | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    dry_run: bool = False,
) -> "Refined":
    """Add values of θ and τ_f until straight lines between neighbours are good enough. Run it again to resume.

    Parameters
    ----------
    store : str or path
        The sweep to start from. It is only read.
    output : str or path
        The folder to write.
    client, workers, cluster
        As for `run`.
    within : float
        The largest error that a straight line may have.
    quantities : str, list of str or mapping
        What is held to that bound, in the light of ray 1 as it leaves. A mapping gives each its own bound.
        ``"linear"`` is (q/i, u/i) at the peak of i. The others are `m_l`, `m_c`, `evpa` (in degrees), `p_c`,
        `signed_p_c` and `peak_m_c`, and the natural logarithms of `i`, `tb_omega`, `R0` and `fwhm`.
    max_points : int, optional
        The most points that the output may have. By default it is 2,500 a chain, or four times the store's.
    dry_run : bool
        Whether only to write the next round's job, beside `output` and with the suffix ``.toml``.

    Returns
    -------
    Refined
        With the `path`, its `theta` and `tau_f`, whether it `is_within` the bound, and the `gaps` where it is not.

    Warns
    -----
    GridmaserWarning
        If the bound was not reached everywhere.

    Examples
    --------
    >>> gridmaser.refine("example.zarr", "finer.zarr", dry_run=True).theta
    [30.0, 45.0, 60.0]
    """
    from gridmaser.cluster.choice import choose_workers
    from gridmaser.store.store import Store
    from gridmaser.study import refining
    from gridmaser.study.roughness import checked_bounds

    bounds = checked_bounds(within, quantities)
    source, path = Store(store), output_folder(output)
    if dry_run:
        return refining.next_round(source, path, bounds, max_points)
    refined = refining.refine(source, path, bounds, max_points, choose_workers(cluster, workers, client))
    if not refined.is_within:
        warn(f"{path} does not reach the bound everywhere; the result says where.")
    return refined
