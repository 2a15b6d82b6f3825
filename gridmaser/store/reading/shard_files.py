"""Reading an array straight from its shards' files. Zarr spends ten times as long on each small chunk."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from zarr.core.chunk_key_encodings import ChunkKeyEncoding

from gridmaser.store.format.shards import decode_chunk, read_chunks
from gridmaser.store.reading.decoding import decoding, from_file

Index = int | slice | np.ndarray


@dataclass(frozen=True)
class ShardFiles:
    """The array `name` over (…, θ, τ_f, ϖ, τ) in a store's `folder`.

    A shard holds `angles` values of θ. `chunk` is the shape of its chunks, over the last three axes.
    """

    folder: Path
    store: str
    name: str
    keys: ChunkKeyEncoding
    shape: tuple[int, ...]
    angles: int
    chunk: tuple[int, ...]
    dtype: str

    def read(self, selection: Sequence[Index]) -> np.ndarray:
        """Each axis is indexed on its own. Only the chunks that are needed are read, and what has none is NaN."""
        picks = [np.arange(size)[index] for size, index in zip(self.shape, selection, strict=True)]
        *chains, theta, tau_f, varpi, tau = map(np.atleast_1d, picks)
        values = np.full([pick.size for pick in picks], np.nan, self.dtype)
        groups, angles = np.divmod(theta, self.angles)
        blocks, rows = np.divmod(tau_f, self.chunk[0])
        parts, columns = np.divmod(tau, self.chunk[2])
        part_count = math.ceil(self.shape[-1] / self.chunk[2])
        bins = selection[-2] if isinstance(selection[-2], slice) else varpi

        def fill(file: BinaryIO, of_chain: np.ndarray, group: int, block: int) -> None:
            wanted = list(itertools.product(np.flatnonzero(groups == group).tolist(), np.unique(parts).tolist()))
            numbers = [angles[angle] * part_count + part for angle, part in wanted]
            in_block = np.flatnonzero(blocks == block)
            for (angle, part), encoded in zip(
                wanted, read_chunks(file, numbers, self.angles * part_count), strict=True
            ):
                if encoded is not None:
                    chunk = decode_chunk(encoded, self.dtype, self.chunk)[:, bins][rows[in_block]]
                    for depth in np.flatnonzero(parts == part):
                        of_chain[angle, in_block, :, depth] = chunk[..., columns[depth]]

        shards = itertools.product(
            np.ndindex(values.shape[:-4]), np.unique(groups).tolist(), np.unique(blocks).tolist()
        )
        for place, group, block in shards:
            index = (*(int(pick[n]) for pick, n in zip(chains, place, strict=True)), group, block, 0, 0)
            key = f"{self.name}/{self.keys.encode_chunk_key(index)}"
            with decoding(self.name, self.store):
                from_file(self.folder, key, self.store, partial(fill, of_chain=values[place], group=group, block=block))
        return values.reshape([pick.size for pick in picks if pick.ndim])
