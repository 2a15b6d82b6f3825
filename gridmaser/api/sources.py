"""From what a user names to a job, a store's path or a dataset."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from gridmaser.errors import BadInput
from gridmaser.files import PathLike, local_path, path_text
from gridmaser.job.job import Job
from gridmaser.job.recorded import warn_of_same_bins

if TYPE_CHECKING:
    import xarray as xr

Stores = PathLike | Iterable[PathLike] | None


def open_sweep(store: PathLike) -> "xr.Dataset":
    """Open a store, without reading its data yet.

    Parameters
    ----------
    store : str or path
        A folder, a zip file (one from ``zip -r`` too) or an fsspec URL. A web server that cannot send parts of files
        works, but slowly. So does a bucket that answers 403 for the keys that it lacks.

    Returns
    -------
    xarray.Dataset
        Stokes parameters in I_sat, inversions and each point's `status`. They lie over `B` (G), `n_e` (cm⁻³), `rays`,
        any other axes, `theta` (degrees), `tau_f`, `varpi` (s⁻¹) and `tau` (in units of τ_f). Unsolved points are NaN.

    Examples
    --------
    >>> gridmaser.open_sweep("example.zarr").stokes_i.dims
    ('B', 'n_e', 'rays', 'theta', 'tau_f', 'varpi', 'tau')
    """
    from gridmaser.store.store import Store

    return Store(store).dataset()


def name_of(sweep: "PathLike | xr.Dataset", otherwise: str = "STORE") -> str:
    return os.fspath(sweep) if isinstance(sweep, str | os.PathLike) else otherwise


def dataset_of(sweep: "PathLike | xr.Dataset") -> "xr.Dataset":
    return open_sweep(sweep) if isinstance(sweep, str | os.PathLike) else sweep


def each_store(stores: Stores) -> list[str]:
    """The names of one store, of several, or of none."""
    several = [stores] if isinstance(stores, str | os.PathLike) else list(stores or ())
    if not all(isinstance(store, str | os.PathLike) for store in several):
        raise BadInput("This takes the paths or URLs of stores, and not datasets that are open already.")
    return [os.fspath(store) for store in several]


def _is_store(source: PathLike) -> bool:
    return Path(source).expanduser().is_dir() or str(source).lower().endswith(".zip") or "://" in str(source)


def load_job(source: PathLike, settings: Iterable[str] = ()) -> Job:
    """The job in a TOML file, a PRISM parameter file or a store, with `section.key=value` overrides."""
    if isinstance(source, dict):
        raise BadInput("This takes a Job, and not its tables; give gridmaser.Job(tables).")
    source = path_text(source)
    if _is_store(source):
        from gridmaser.store.store import Store

        store = Store(source)
        job = store.described_job.changed(settings, store.name)
        if job.values("counter_doppler") == ["same"]:
            warn_of_same_bins(store.attributes, store.name)
        return job
    if str(source).lower().endswith(".par"):
        from gridmaser.prism.parameter_file import read_parameter_file

        return read_parameter_file(source, settings)
    return Job.from_file(source, settings)


def default_store(source: PathLike) -> Path:
    """A store's folder itself; for any other job, its name with .zarr in the current folder."""
    path = Path(os.fspath(source).removeprefix("file://")).expanduser()
    if path.is_dir():
        return path
    return Path(path.stem.removesuffix(".zarr") + ".zarr")


def job_and_store(job: PathLike | Job, store: PathLike | None) -> tuple[Job, Path]:
    if not isinstance(job, Job):
        return load_job(job), default_store(job) if store is None else local_path(store)
    if store is None:
        raise BadInput("A Job has no file name to name its store after; give the store's path.")
    return job, local_path(store)


def output_folder(output: PathLike) -> Path:
    path = local_path(output)
    if path.suffix.lower() == ".zip":
        raise BadInput(f"The output is a folder, so {path} would mislead; name it .zarr, and gridmaser pack zips it.")
    return path
