"""A store, or part of one, as a single zip file."""

import json
import stat
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, cast

import numpy as np
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import MemoryStore

from gridmaser.errors import BadInput, Damaged, counted
from gridmaser.files import written_whole
from gridmaser.job.about import described
from gridmaser.reports import Report, size
from gridmaser.store.additions import added_files
from gridmaser.store.citing import README, opening_line, readme, with_citation
from gridmaser.store.format.arrays import create_arrays, every_chunk_written
from gridmaser.store.format.digest import job_stamps
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.format.schema import (
    ATTRIBUTES_KEY,
    PACKED_FROM_A_COPY,
    REASONS_KEY,
    RECORDS,
    Layout,
    Shard,
    Status,
    field_names,
    fits,
)
from gridmaser.store.format.shards import ShardEncoder
from gridmaser.store.reading.metadata import encoded_attributes
from gridmaser.store.repair.verification import require_records
from gridmaser.store.selection import Wanted, selected_indices
from gridmaser.store.store import Store

if TYPE_CHECKING:
    import xarray as xr

_METADATA_FILES = ("/zarr.json", "/.zarray", "/.zattrs")


@dataclass(frozen=True, repr=False)
class Packed(Report):
    """An archive at `path`, with its number of `solutions`, its size in `bytes`, and its `citation`."""

    path: Path
    solutions: int
    bytes: int
    citation: str

    def __fspath__(self) -> str:
        return str(self.path)

    def lines(self) -> Iterator[str]:
        yield f"Wrote {self.path}: {counted(self.solutions, 'solution')}, {size(self.bytes)}."
        yield f"Cite it as: {self.citation}"
        yield f"To open it without gridmaser:\n  {opening_line(str(self.path))}"


def pack(
    store: Store,
    target: Path,
    selection: Mapping[str, Wanted],
    exit_only: bool = False,
    float32: bool = False,
    zarr_format: Literal[2, 3] = 3,
    *,
    about: Mapping[str, object] | None = None,
    derived: "xr.Dataset | None" = None,
    tell: Callable[[str], None] = lambda words: None,
) -> Packed:
    """Copy the chosen points a block at a time, verifying each. The keys of `about` replace the store's own."""
    if target.resolve().is_relative_to(store.path.resolve()):
        raise BadInput(f"{target} would overwrite or lie inside the store; choose another name.")
    store.require_solutions()
    source = store.layout
    chosen = {name: np.arange(axis.size) for name, axis in source.coordinates.items()}
    chosen |= selected_indices(source.coordinates, selection, source.cases)
    if exit_only:
        chosen["tau"] = chosen["tau"][np.isin(source.tau[chosen["tau"]], (0, 1))]
        if not chosen["tau"].size:
            raise BadInput("--exit-only keeps tau = 0 and 1, and the selection has neither.")
    kept = {name: axis[chosen[name]] for name, axis in source.coordinates.items()}
    angles = (
        min(source.angles, kept["theta"].size) if zarr_format == 3 and store.attributes["format_version"] >= 3 else 1
    )
    shard_shape = angles, min(source.block, kept["tau_f"].size)
    layout = Layout.over(store.job, kept, "float32" if float32 else source.dtype, shard_shape)
    changes = [f"part of {name}" for name, axis in source.coordinates.items() if chosen[name].size < axis.size]
    if layout.dtype != source.dtype:
        changes.append("float32")
    if zarr_format == 2:
        changes.append("Zarr format 2")
    if "packed_as" in store.attributes:
        changes.append(store.attributes["packed_as"])
    if store.kind is StoreKind.COPY:
        changes.append(PACKED_FROM_A_COPY)
    attributes = with_citation(described(store.attributes, about or {}), target.name)
    if changes:
        attributes["packed_as"] = ", ".join(changes)
    require_records(store)
    # Members are stored as they are: chunks are compressed already, and readers must seek in them.
    with written_whole(target) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        written: dict[str, Buffer] = {}
        _add(archive, README, readme(attributes))
        tell("computing the derived quantities" if derived is not None else "starting")
        for key, content in added_files(store, layout, zarr_format, scratch.parent, derived):
            if key.endswith(_METADATA_FILES):
                # The root's consolidated metadata must list these arrays too.
                written[key] = default_buffer_prototype().buffer.from_bytes(content)
            else:
                _add(archive, key, content)
        solutions = _copy(store, layout, chosen, attributes, zarr_format, archive, written, tell)
    return Packed(target, solutions, target.stat().st_size, attributes["citation"])


def _member(key: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(key, time.localtime()[:6])
    # unzip restores the mode, and zipfile's own would shut the group out.
    member.external_attr = (stat.S_IFREG | 0o644) << 16
    return member


def _add(archive: zipfile.ZipFile, key: str, content: bytes) -> None:
    archive.writestr(_member(key), content)


def _checked_angles(
    store: Store, layout: Layout, chosen: dict[str, np.ndarray], shard: Shard, done: np.ndarray, name: str
) -> Iterator[tuple[int, np.ndarray]]:
    """Each angle of a pack's shard that has a point `done`, and its values of one array as (τ_f, ϖ, τ)."""
    origin = tuple(int(chosen[axis][n]) for axis, n in zip(layout.axes, shard.chain, strict=False))
    rest = chosen["tau_f"][shard.points[1]], chosen["varpi"], chosen["tau"]
    for row in np.flatnonzero(done.any(axis=1)):
        theta = shard.angles[row]
        values = store.read_field(name, (*origin, int(chosen["theta"][theta]), *rest)).copy()
        if not np.isfinite(values[done[row]]).all():
            raise Damaged(
                f"{store.name} lacks data at {layout.label((*shard.chain, theta))}; nothing was packed. "
                "Run gridmaser verify --repair, then the job."
            )
        values[~done[row]] = np.nan
        if name == "stokes_i" and not fits(values, layout.dtype):
            raise BadInput("Some intensities lie outside the range of float32; pack without --float32.")
        yield theta, values.astype(layout.dtype, copy=False)


def _copy(
    store: Store,
    layout: Layout,
    chosen: dict[str, np.ndarray],
    attributes: dict[str, Any],
    zarr_format: Literal[2, 3],
    archive: zipfile.ZipFile,
    written: dict[str, Buffer],
    tell: Callable[[str], None],
) -> int:
    """Zarr writes into `written`, which is emptied into the archive after each block."""
    if attributes["format_version"] > 1:
        stamps = job_stamps(store.job)
    else:
        stamps = {}
    group = create_arrays(MemoryStore(written), layout, attributes, stamps, zarr_format)
    arrays = dict(group.arrays()) | {name: every_chunk_written(group, name) for name in RECORDS}

    def drain() -> None:
        for key in list(written):
            _add(archive, key, written.pop(key).to_bytes())

    points = np.ix_(*(chosen[name] for name in layout.axes))
    for name in RECORDS:
        arrays[name][...] = store.read_table(name)[points]
    status = store.read_table("status")[points]
    shards = [shard for chain in np.ndindex(layout.shape[:-2]) for shard in layout.shards(chain)]
    for number, shard in enumerate(shards):
        tell(f"packing, {number / len(shards):.0%} done")
        done = status[shard.chain][shard.points] == Status.DONE
        for name in field_names(layout.rays(shard.chain)) if done.any() else ():
            angles = _checked_angles(store, layout, chosen, shard, done, name)
            if zarr_format == 2:
                for theta, values in angles:
                    place: tuple[int | slice, ...] = (*shard.chain, theta, shard.points[1])
                    arrays[name][place] = values
                drain()
                continue
            key = f"{name}/{arrays[name].metadata.encode_chunk_key((*layout.shard_index(shard), 0, 0))}"
            with archive.open(_member(key), "w") as member:
                encoder = ShardEncoder(cast(BinaryIO, member), layout.angles, layout.chunk_shape, layout.tau.size)
                for theta, values in angles:
                    encoder.add(theta - shard.angles.start, values.transpose(2, 0, 1))
                encoder.finish()
    drain()
    _add(archive, REASONS_KEY, json.dumps(store.read_reasons()).encode())
    _add(archive, ATTRIBUTES_KEY, encoded_attributes(attributes))
    return int((status == Status.DONE).sum())
