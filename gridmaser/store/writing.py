"""Writing one shard of every array, an angle at a time, so that only one angle is ever in memory."""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gridmaser.files import flush_file, move_into_place
from gridmaser.store.format.schema import Shard, field_names
from gridmaser.store.format.shards import ShardEncoder
from gridmaser.store.store import Store

# For each array, by the number of rays. Few and large writes are kind to a shared file system. Two rays come more
# slowly, and need the memory for solving.
_BUFFER_BYTES = {1: 2**22, 2: 2**20}


def scratch_files(folder: Path, name: str, rays: int) -> list[Path]:
    """Where the writer of this `name` keeps each array's shard until all are whole."""
    return [folder / f".{name}.{field}.partial" for field in field_names(rays)]


class ShardWriter:
    """Takes each angle's solutions as (field, τ, τ_f, ϖ), in any order. An angle that gets none reads as NaN."""

    def __init__(self, shard: Shard, encoders: list[ShardEncoder]) -> None:
        self._first_angle = shard.angles.start
        self._encoders = encoders

    def add(self, theta: int, block: np.ndarray) -> None:
        for encoder, field in zip(self._encoders, block, strict=True):
            encoder.add(theta - self._first_angle, field)


@contextlib.contextmanager
def writing_shard(store: Store, shard: Shard, through: Path, name: str = "") -> Iterator[ShardWriter]:
    """Replace a shard's files whole, if the block succeeds. Two writers in one file would lose each other's data.

    The files are made in the folder `through` before anything else, and are moved into the store at the end. So
    whoever removes that folder, or the `scratch_files` of this `name`, has shut this writer out.
    """
    layout = store.layout
    rays = layout.rays(shard.chain)
    scratch = scratch_files(through, name or uuid.uuid4().hex, rays)
    try:
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(open(path, "wb", buffering=_BUFFER_BYTES[rays])) for path in scratch]
            encoders = [ShardEncoder(file, layout.angles, store.chunk_shape, layout.tau.size) for file in files]
            yield ShardWriter(shard, encoders)
            for encoder in encoders:
                encoder.finish()
                flush_file(encoder.file)
        places = [store.path / store.shard_key(field, shard) for field in field_names(rays)]
        move_into_place(list(zip(scratch, places, strict=True)))
    except BaseException:
        for path in scratch:
            with contextlib.suppress(OSError):
                path.unlink()
        raise
