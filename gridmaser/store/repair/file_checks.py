"""The part of a verification that looks at a store's metadata, coordinates and files of gridmaser's own."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from zarr.core.buffer import default_buffer_prototype

from gridmaser.errors import BadInput, Damaged
from gridmaser.files import flush_file, move_into_place, write_durably, written_whole
from gridmaser.store.format.arrays import coordinate_values
from gridmaser.store.format.recognition import StoreKind
from gridmaser.store.format.schema import ATTRIBUTES_KEY, DAMAGED_FOLDER, REASONS_KEY, Layout, Shard
from gridmaser.store.format.shards import ShardEncoder
from gridmaser.store.reading.metadata import restore_root, stored_bytes, write_second_copy
from gridmaser.store.store import Store

# A file or an array, and what is wrong with it.
Fault = tuple[str, str]


def move_aside(store: Path, key: str) -> None:
    """A repair destroys nothing."""
    folder = store / DAMAGED_FOLDER
    folder.mkdir(exist_ok=True, parents=True)
    with contextlib.suppress(FileNotFoundError):
        (store / key).replace(folder / key.replace("/", "."))


def salvage(store: Store, name: str, shard: Shard) -> None:
    """Move one array's corrupt shard aside, and leave in its place one with the angles that can still be read."""
    key = store.shard_key(name, shard)
    salvaged = store.path / DAMAGED_FOLDER / "salvaged"
    sound = 0
    with written_whole(salvaged) as scratch, open(scratch, "wb") as file:
        encoder = ShardEncoder(file, store.layout.angles, store.chunk_shape, store.layout.tau.size)
        for row, theta in enumerate(shard.angles):
            with contextlib.suppress(Damaged):
                values = store.read_field(name, (*shard.chain, theta, shard.points[1], slice(None), slice(None)))
                encoder.add(row, values.transpose(2, 0, 1))
                sound += 1
        encoder.finish()
        flush_file(file)
    move_aside(store.path, key)
    if sound:
        move_into_place([(salvaged, store.path / key)])
    else:
        salvaged.unlink()


def metadata_faults(store: Store, repair: bool) -> Iterator[Fault]:
    metadata = store.metadata
    if metadata.group.metadata.zarr_format == 3:
        file_name = "zarr.json"
    else:
        file_name = ".zarray"
    for name, array in store.arrays.items():
        key = f"{name}/{file_name}"
        if name in metadata.unreadable_arrays or not store.holds(key):
            yield key, "the array's metadata is lost or corrupt"
            if repair:
                if store.holds(key):
                    move_aside(store.path, key)
                content = array.metadata.to_buffer_dict(default_buffer_prototype())[file_name]
                write_durably([(store.path / key, content.to_bytes())])
    if metadata.root_lost_the_job:
        yield "zarr.json", "another program has erased or replaced the job there"
        if repair:
            restore_root(store.path, store.attributes)
    if not metadata.has_second_copy and store.kind is not StoreKind.COPY:
        if store.keeps_every_file:
            yield ATTRIBUTES_KEY, "the second copy of the job is lost or corrupt"
        if repair:
            if store.holds(ATTRIBUTES_KEY):
                move_aside(store.path, ATTRIBUTES_KEY)
            write_second_copy(store.path, store.attributes)


def coordinate_faults(store: Store, repair: bool) -> Iterator[Fault]:
    """Afterwards a whole store has its job's layout, whatever its coordinates say."""
    if store.kind is not StoreKind.WHOLE:
        _ = store.layout
        # Nothing else reads this one.
        if "optical_depth" in store.arrays and np.isnan(store.dataset()["optical_depth"].values).any():
            yield "optical_depth", "the coordinate is damaged"
        return
    layout = Layout.of(store.job, store.shard_shape)
    lost = {}
    for name, wanted in coordinate_values(layout).items():
        with contextlib.suppress(Damaged):
            if store.read(name, ...).tolist() == wanted.tolist():
                continue
            key = store.chunk_key(name, (0,) * wanted.ndim)
            if store.holds(key):
                raise BadInput(
                    f"Another program has changed the coordinate {name} of {store.name}, so the store no longer "
                    f"matches its job. Nothing was changed. If that program left the solutions as they were, delete "
                    f"{key} in the store and run gridmaser verify --repair again."
                )
        lost[name] = wanted
    store.layout = layout
    for name, wanted in lost.items():
        yield name, "the coordinate is damaged"
        if repair:
            move_aside(store.path, store.chunk_key(name, (0,) * wanted.ndim))
            store.arrays[name][...] = wanted


def reasons_faults(store: Store, has_failed_points: bool, repair: bool) -> Iterator[Fault]:
    if not has_failed_points or store.kind is StoreKind.COPY:
        return
    try:
        json.loads(stored_bytes(store.backend, REASONS_KEY) or b"")
    except ValueError:
        yield REASONS_KEY, "the reasons why points failed are lost or corrupt"
        if repair:
            move_aside(store.path, REASONS_KEY)
            store.write_reasons({})
