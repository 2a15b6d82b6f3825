"""Encoding and decoding a whole Zarr shard, or a chunk of records, in one go.

Zarr's own writer reads the old shard first and takes milliseconds over each, which was most of a
small task. The bytes follow the `sharding_indexed` specification, and Zarr reads them back.
"""

import numcodecs
import numpy as np
from numcodecs.checksum32 import CRC32C

_CHECKSUM = CRC32C(location="end")
_ABSENT = 2**64 - 1


def compressor() -> numcodecs.Blosc:
    """lz4 after a byte shuffle: zstd was slower and no smaller."""
    return numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE)


def encode_chunk(values: np.ndarray) -> bytes:
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return bytes(_CHECKSUM.encode(compressor().encode(little)))


def decode_chunk(encoded: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    raw = compressor().decode(_CHECKSUM.decode(encoded))
    return np.frombuffer(raw, np.dtype(dtype).newbyteorder("<")).reshape(shape).astype(dtype)


def encode_shard(field: np.ndarray, block: int, depths_per_chunk: int) -> bytes:
    """A (τ, τ_f, ϖ) array as chunks of (`block`, ϖ, `depths_per_chunk`), padded with NaN, and their index."""
    chunks = []
    chunk = np.empty((block, field.shape[2], depths_per_chunk), field.dtype.newbyteorder("<"))
    for start in range(0, len(field), depths_per_chunk):
        part = field[start : start + depths_per_chunk].transpose(1, 2, 0)
        if part.shape != chunk.shape:
            chunk.fill(np.nan)
        chunk[: part.shape[0], :, : part.shape[2]] = part
        chunks.append(encode_chunk(chunk))
    sizes = np.array([len(encoded) for encoded in chunks])
    index = np.column_stack([sizes.cumsum() - sizes, sizes]).astype("<u8")
    return b"".join([*chunks, _CHECKSUM.encode(index.tobytes())])


def decode_part(shard: bytes, part: int, parts: int, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """One of a shard's chunks; NaN if Zarr's own writer left it out."""
    index = np.frombuffer(_CHECKSUM.decode(shard[-(16 * parts + 4) :]), "<u8").reshape(parts, 2)
    start, size = index[part].tolist()
    if start == _ABSENT:
        return np.full(shape, np.nan, dtype)
    return decode_chunk(shard[start : start + size], dtype, shape)
