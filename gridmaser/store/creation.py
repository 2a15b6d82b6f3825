"""Creating an empty store."""

import datetime
import json
import os
import shutil
import socket
from pathlib import Path

import numpy as np
import psutil

from gridmaser.errors import BadInput
from gridmaser.files import write_durably
from gridmaser.job.about import described
from gridmaser.job.comparison import job_differences
from gridmaser.job.job import Job
from gridmaser.job.recorded import as_resumed
from gridmaser.store.format.arrays import create_arrays, every_chunk_written
from gridmaser.store.format.digest import job_stamps
from gridmaser.store.format.schema import ATTRIBUTES_KEY, Layout, Status, dataset_attributes
from gridmaser.store.reading.metadata import write_second_copy
from gridmaser.store.store import Store


def existing_store(path: Path, job: Job) -> Store | None:
    """The store of this job at `path`, or None if the place is free. Anything else there is refused."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    if not any((path / key).is_file() for key in ("zarr.json", ".zgroup", ATTRIBUTES_KEY)):
        raise BadInput(f"{path} exists and is no store that can be run; choose another output with -o.")
    store = Store(path, writable=True)
    different = job_differences(as_resumed(job, store.attributes), store.job)
    if different:
        raise BadInput(
            f"{path} holds a different job. This one has\n  " + "\n  ".join(different) + "\n"
            f"Choose another output with -o; --reuse {path} copies the solutions that still apply."
        )
    _ = store.layout  # Checks the coordinates.
    return store


def update_description(store: Store, job: Job) -> None:
    """Give a store the keys of the job's [about], which may change at any time."""
    attributes = described(store.attributes, job.stated["about"])
    if attributes != described(store.attributes, {}):
        root = json.loads((store.path / "zarr.json").read_bytes()) | {"attributes": attributes}
        write_second_copy(store.path, attributes)
        write_durably([(store.path / "zarr.json", json.dumps(root, indent=2).encode())])


def ensure_store(path: Path, job: Job, workers: int = 1, **notes: str) -> Store:
    """Open this job's store, or create it for so many workers, with any `notes` among its attributes.

    A kill leaves no half-made store.
    """
    store = existing_store(path, job)
    if store:
        if not store.holds(ATTRIBUTES_KEY):
            write_second_copy(store.path, store.attributes)
        return store
    path = path.resolve()
    prefix = f".{path.name}.creating-{socket.gethostname()}-"
    scratch = path.with_name(f"{prefix}{os.getpid()}")
    path.parent.mkdir(parents=True, exist_ok=True)
    for other in path.parent.iterdir():
        pid = other.name.removeprefix(prefix)
        if other.name.startswith(prefix) and pid.isdigit() and (other == scratch or not psutil.pid_exists(int(pid))):
            shutil.rmtree(other, ignore_errors=True)
    try:
        attributes = dataset_attributes(job) | {"date_created": datetime.date.today().isoformat()} | notes
        layout = Layout.for_new_store(job, workers)
        status = every_chunk_written(create_arrays(scratch, layout, attributes, job_stamps(job)), "status")
        write_second_copy(scratch, attributes)
        status[...] = np.where(job.wanted(), Status.PENDING, Status.SKIPPED).astype(np.int8)
        try:
            scratch.rename(path)
        except OSError:
            # Another run may have created it first.
            store = existing_store(path, job)
            if store:
                return store
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return Store(path, writable=True)
