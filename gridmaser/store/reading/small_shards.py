"""Reading an array of small shards straight from its files. Zarr spends ten times as long on each."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from zarr.core.chunk_key_encodings import ChunkKeyEncoding

from gridmaser.store.format.shards import decode_part
from gridmaser.store.reading.decoding import decoding, file_bytes

# A shard's file is read whole, so larger ones are left to Zarr, which reads only the part that is wanted.
MOST_VALUES = 300_000
Index = int | slice | np.ndarray


@dataclass(frozen=True)
class SmallShards:
    """The array `name` over (…, τ_f, ϖ, τ) in a store's `folder`. `chunk` is the shape of the last three axes'."""

    folder: Path
    store: str
    name: str
    keys: ChunkKeyEncoding
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: str

    def read(self, selection: Sequence[Index]) -> np.ndarray:
        """Each axis is indexed on its own. What has no file is NaN."""
        picks = [np.arange(size)[index] for size, index in zip(self.shape, selection, strict=True)]
        *leading, tau_f, varpi, tau = map(np.atleast_1d, picks)
        values = np.full([pick.size for pick in picks], np.nan, self.dtype)
        blocks, rows = np.divmod(tau_f, self.chunk[0])
        parts, columns = np.divmod(tau, self.chunk[2])
        part_count = math.ceil(self.shape[-1] / self.chunk[2])
        for place, block in itertools.product(np.ndindex(values.shape[:-3]), np.unique(blocks).tolist()):
            index = (*(int(pick[n]) for pick, n in zip(leading, place, strict=True)), block, 0, 0)
            encoded = file_bytes(self.folder, f"{self.name}/{self.keys.encode_chunk_key(index)}", self.store)
            if encoded is None:
                continue
            for part in np.unique(parts).tolist():
                with decoding(self.name, self.store):
                    chunk = decode_part(encoded, part, part_count, self.dtype, self.chunk)
                wanted = chunk[rows[blocks == block]].take(varpi, axis=1)
                for depth in np.flatnonzero(parts == part):
                    values[place][blocks == block, :, depth] = wanted[..., columns[depth]]
        return values.reshape([pick.size for pick in picks if pick.ndim])
