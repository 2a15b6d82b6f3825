"""The one place that decides whether a store is gridmaser's own.

It is, only if each of its arrays has exactly the metadata that gridmaser writes. Nothing else is written to, read
as plain files, or reused: another program may have changed its layout, or put values there that solve nothing.
"""

from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from gridmaser.store.format.arrays import ArrayOptions

# Other codecs, such as pickle, could run code from the store.
_SAFE_CODECS = {"bytes", "blosc", "crc32c", "zstd", "gzip", "zlib", "sharding_indexed", "transpose", "vlen-utf8"}
# Zarr sets these by itself, and differently from one release to the next. Blosc does not need them to decode.
_INCIDENTAL = ("typesize", "blocksize")


class StoreKind(Enum):
    WHOLE = "the dataset that its job makes"
    PACKED = "a packed part of a sweep"
    COPY = "a copy that another program wrote or changed"


def _codec_names(codecs: Iterable[dict[str, Any] | None]) -> Iterator[str]:
    for codec in codecs:
        if codec is not None:
            yield str(codec.get("name") or codec.get("id"))
            inner = codec.get("configuration", {})
            yield from _codec_names([*inner.get("codecs", ()), *inner.get("index_codecs", ())])


def unsafe_codecs(array: zarr.Array) -> set[str]:
    found: dict[str, Any] = array.metadata.to_dict()
    codecs = [*found.get("codecs", ()), *(found.get("filters") or ()), found.get("compressor")]
    return set(_codec_names(codecs)) - _SAFE_CODECS


def _settings(codec: Any) -> dict[str, str]:
    """Of a codec of either Zarr format."""
    if hasattr(codec, "get_config"):
        found = codec.get_config()
    elif isinstance(codec, BloscCodec):
        # Older Zarr cannot describe one that belongs to no array yet.
        found = {"name": "blosc", "cname": codec.cname, "clevel": codec.clevel, "shuffle": codec.shuffle}
    else:
        described = codec.to_dict()
        found = {"name": described["name"], **described.get("configuration", {})}
    return {key: str(getattr(value, "value", value)) for key, value in found.items() if key not in _INCIDENTAL}


def _has_type(array: zarr.Array, wanted: DTypeLike) -> bool:
    if wanted is str:
        return array.dtype.kind in "TO"
    return bool(array.dtype == np.dtype(wanted))


def _has_fill(array: zarr.Array, wanted: float | str | None) -> bool:
    found = array.fill_value
    if isinstance(wanted, float) and np.isnan(wanted):
        return found is not None and bool(np.isnan(found))
    return bool(found == wanted)


def _has_format_2_encoding(array: zarr.Array, options: ArrayOptions) -> bool:
    # Words need one filter, which encodes them.
    filters = int(options["dtype"] is str)
    return (
        array.attrs["_ARRAY_DIMENSIONS"] == options["attributes"]["_ARRAY_DIMENSIONS"]
        and array.order == "C"
        and len(array.filters) == filters
        and list(map(_settings, array.compressors)) == [_settings(options["compressors"])]
    )


def _has_format_3_encoding(array: zarr.Array, options: ArrayOptions) -> bool:
    metadata: Any = array.metadata
    if array.shards:
        sharding, *others = metadata.codecs
        index = [_settings(codec) for codec in sharding.index_codecs]
        is_plain_index = index == [{"name": "bytes", "endian": "little"}, {"name": "crc32c"}]
        if others or not is_plain_index or sharding.to_dict()["configuration"]["index_location"] != "end":
            return False
    keys = metadata.chunk_key_encoding
    return (
        list(metadata.dimension_names or ()) == options["dimension_names"]
        and {"name": keys.name, "separator": keys.separator} == options["chunk_key_encoding"]
        and not array.filters
        and _settings(array.serializer).get("endian", "little") == "little"
        and list(map(_settings, array.compressors)) == list(map(_settings, options["compressors"]))
    )


def _is_as_written(array: zarr.Array, options: ArrayOptions) -> bool:
    # The attributes' wording may change. One more, such as scale_factor, would change what xarray reads.
    if not (
        array.shape == options["shape"]
        and array.chunks == options["chunks"]
        and array.shards == options.get("shards")
        and array.attrs.keys() == options["attributes"].keys()
        and _has_type(array, options["dtype"])
        and _has_fill(array, options["fill_value"])
    ):
        return False
    if array.metadata.zarr_format == 2:
        return _has_format_2_encoding(array, options)
    return _has_format_3_encoding(array, options)


def first_foreign_array(arrays: Mapping[str, zarr.Array], wanted: Mapping[str, ArrayOptions]) -> str | None:
    """An array that is missing, or not as gridmaser writes it. Arrays that the user has added do not count."""
    for name, options in wanted.items():
        if name not in arrays or not _is_as_written(arrays[name], options):
            return name
    return None
