"""Giving a store its job back from the job's file, when it has no second copy to restore."""

from pathlib import Path
from typing import Any

import zarr

from gridmaser.errors import BadInput, Damaged
from gridmaser.job.job import Job
from gridmaser.job.sections import Grid
from gridmaser.store.format.digest import DIGEST
from gridmaser.store.format.schema import FORMAT_VERSION, dataset_attributes
from gridmaser.store.reading.metadata import restore_root, write_second_copy
from gridmaser.store.repair.verification import verify_store
from gridmaser.store.store import Store


def _with_papers_band(job: Job) -> Job:
    """Release 0.1 gave that band to every line without a preset."""
    return Job.exactly(job.stated | {"grid": Grid(**job.stated["grid"]).model_dump()})


def _bears_out(folder: Path, attributes: dict[str, Any]) -> bool:
    store = Store(folder, assumed_attributes=attributes)
    try:
        return store.is_whole and not verify_store(store).other_seed
    except (BadInput, Damaged):
        return False


def restore_job(folder: Path, job: Job) -> None:
    """Write the job into a store that has lost it, if the store's arrays, stamps and seeds all bear it out."""
    if not (folder / "zarr.json").is_file():
        raise BadInput(f"There is no store's folder at {folder}.")
    group = zarr.open_group(folder, mode="r")
    if "job" in group.attrs:
        raise BadInput(f"{folder} has its job, so --job is not needed.")
    for candidate in (job, _with_papers_band(job)):
        attributes = dict(group.attrs) | dataset_attributes(candidate)
        # Nothing says what the first release to write here was, or what it was told.
        del attributes["job_stated"], attributes["versions"]
        # The arrays' own shapes show which formats may have made them, and the oldest suits every release.
        for version in range(2, FORMAT_VERSION + 1) if DIGEST in group else [1]:
            attributes["format_version"] = version
            if _bears_out(folder, attributes):
                restore_root(folder, attributes)
                write_second_copy(folder, attributes)
                return
    raise BadInput(f"That job did not make {folder}: its axes, grid, keys or seed differ. Nothing was changed.")
