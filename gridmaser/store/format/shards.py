"""Encoding and decoding Zarr's shards, and chunks of records.

Zarr's own writer reads the old shard first and takes milliseconds over each, which was most of a
small task. The bytes follow the `sharding_indexed` specification, and Zarr reads them back.
"""

import math
import os
from collections.abc import Iterable, Iterator
from typing import BinaryIO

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
    return np.frombuffer(raw, np.dtype(dtype).newbyteorder("<")).reshape(shape).astype(dtype, copy=False)


def encode_angle(field: np.ndarray, chunk_shape: tuple[int, ...]) -> Iterator[bytes]:
    """One angle's (τ, τ_f, ϖ) array as chunks of the shape (τ_f, ϖ, τ), padded with NaN."""
    chunk = np.empty(chunk_shape, field.dtype.newbyteorder("<"))
    for start in range(0, len(field), chunk_shape[2]):
        part = field[start : start + chunk_shape[2]].transpose(1, 2, 0)
        if part.shape != chunk.shape:
            chunk.fill(np.nan)
        chunk[: part.shape[0], :, : part.shape[2]] = part
        yield encode_chunk(chunk)


class ShardEncoder:
    """Writes a shard to a `file`: the chunks of each of its `angles` as they come, and then their index.

    A chunk has the shape (τ_f, ϖ, τ), and an angle has enough of them for `depths` values of τ.
    """

    def __init__(self, file: BinaryIO, angles: int, chunk_shape: tuple[int, ...], depths: int) -> None:
        self.file = file
        self._chunk_shape = chunk_shape
        self._index = np.full((angles, math.ceil(depths / chunk_shape[2]), 2), _ABSENT, "<u8")
        self._size = 0

    def add(self, angle: int, field: np.ndarray) -> None:
        """`angle` counts from the shard's first, and `field` is (τ, τ_f, ϖ)."""
        for part, encoded in enumerate(encode_angle(field, self._chunk_shape)):
            self._index[angle, part] = self._size, len(encoded)
            self._size += self.file.write(encoded)

    def finish(self) -> None:
        self.file.write(_CHECKSUM.encode(self._index.tobytes()))


def read_chunks(file: BinaryIO, numbers: Iterable[int], count: int) -> Iterator[bytes | None]:
    """Some of the `count` chunks of a shard, still encoded; None for one that was left out."""
    index_bytes = 16 * count + 4
    file.seek(max(file.seek(0, os.SEEK_END) - index_bytes, 0))
    index = np.frombuffer(_CHECKSUM.decode(file.read(index_bytes)), "<u8").reshape(count, 2)
    for number in numbers:
        start, size = index[number].tolist()
        if start == _ABSENT:
            yield None
        else:
            file.seek(start)
            yield file.read(size)
