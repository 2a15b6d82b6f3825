"""Creating an empty store."""

import math
import os
import shutil
import socket
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import psutil
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from gridmaser.errors import BadInput
from gridmaser.job.comparison import job_differences
from gridmaser.job.job import Job
from gridmaser.job.recorded import as_first_written, predates_counter_doppler, recorded_document
from gridmaser.store.digest import DIGEST, job_digest
from gridmaser.store.schema import RECORDS, Layout, Status, attributes_of, dataset_attributes
from gridmaser.store.shards import compressor
from gridmaser.store.store import Store


def create_arrays(
    target: Any, layout: Layout, attributes: dict[str, Any], zarr_format: Literal[2, 3] = 3
) -> zarr.Group:
    """Write the metadata and coordinates. Format 2 has no shards or checksums."""
    # Format 1 has a folder for each index. Quotas count those too.
    separator = "/" if attributes["format_version"] == 1 else "."
    group = zarr.create_group(target, attributes=attributes, zarr_format=zarr_format)

    def create(name: str, dims: list[str], shape: tuple[int, ...], dtype: Any, **options: Any) -> Any:
        described = attributes_of(name) | ({"coordinates": "optical_depth"} if name in layout.fields else {})
        if zarr_format == 3:
            codecs = [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()]
            options |= {"dimension_names": dims, "compressors": codecs}
            options["chunk_key_encoding"] = {"name": "default", "separator": separator}
        else:
            described["_ARRAY_DIMENSIONS"] = dims
            # xarray takes a format 2 fill value for missing data, so 0 must not be one.
            fill = np.nan if np.dtype(dtype).kind == "f" else None
            options |= {"shards": None, "compressors": compressor(), "fill_value": fill}
        return group.create_array(name, shape=shape, dtype=dtype, attributes=described, **options)

    coordinates = {name: ([name], values) for name, values in layout.coordinates.items()}
    for name, (dims, values) in (coordinates | {"optical_depth": (["tau_f", "tau"], layout.optical_depth)}).items():
        kind = values.dtype.kind
        fill = {"f": np.nan, "i": 0}.get(kind, "")
        held_as = values.dtype if kind in "fi" else str
        create(name, dims, values.shape, held_as, chunks=values.shape, fill_value=fill)[...] = values
    one_chain = (1,) * (len(layout.axes) - 2)
    chunk = one_chain + layout.shape[-2:] if separator == "/" else layout.record_chunk
    for name, (dtype, fill) in RECORDS.items():
        create(name, list(layout.axes), layout.shape, dtype, chunks=chunk, fill_value=fill)
    if separator == ".":
        digest = job_digest(recorded_document(attributes))
        digests = create(DIGEST, list(layout.axes), layout.shape, "float64", chunks=layout.shape, fill_value=digest)
        if zarr_format == 2:
            digests[...] = digest
    spectra, depths = (*one_chain, 1, layout.block, layout.varpi.size), layout.depths_per_chunk
    chunking = {"chunks": (*spectra, depths), "shards": (*spectra, depths * math.ceil(layout.tau.size / depths))}
    shape = (*layout.shape, layout.varpi.size, layout.tau.size)
    for name in layout.fields:
        create(name, list(layout.coordinates), shape, layout.dtype, fill_value=np.nan, **chunking)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(target, zarr_format=zarr_format)
    return group


def every_chunk_written(group: zarr.Group, name: str) -> zarr.Array:
    """An array that keeps its chunks of zeros too, so that a missing one shows as lost."""
    array: Any = group[name]
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config={"write_empty_chunks": True}))


def existing_store(path: Path, job: Job) -> Store | None:
    """The store of this job at `path`, or None if the place is free. Anything else there is refused."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    if not (path / "zarr.json").is_file() and not (path / ".zgroup").is_file():
        raise BadInput(f"{path} exists and is no store that can be run; choose another output with -o.")
    store = Store(path, writable=True)
    if different := job_differences(
        as_first_written(job) if predates_counter_doppler(store.attributes) else job, store.job
    ):
        raise BadInput(
            f"{path} holds a different job. This one has\n  " + "\n  ".join(different) + "\n"
            f"Choose another output with -o; --reuse {path} copies the solutions that still apply."
        )
    for name, values in Layout.of(store.job).coordinates.items():
        if store.layout.coordinates[name].tolist() != values.tolist():
            raise BadInput(f"The coordinate {name} of {path} is not its job's; try gridmaser verify --repair.")
    return store


def ensure_store(path: Path, job: Job) -> Store:
    """Open this job's store, or create it. It appears whole, so a kill leaves no half-made store."""
    if store := existing_store(path, job):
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
        status = every_chunk_written(create_arrays(scratch, Layout.of(job), dataset_attributes(job)), "status")
        states = np.zeros(job.shape, np.int8)
        for chain in job.chains() if job.skips else ():
            states[chain] = job.skipped(chain) * Status.SKIPPED
        status[...] = states
        try:
            scratch.rename(path)
        except OSError:
            # Another run may have created it first.
            if store := existing_store(path, job):
                return store
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return Store(path, writable=True)
