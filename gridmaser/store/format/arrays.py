"""The Zarr arrays of a sweep: the one definition, by which stores are both created and recognised."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import StoreLike

from gridmaser.job.sections import CASE
from gridmaser.store.format.schema import RECORDS, Layout, attributes_of
from gridmaser.store.format.shards import compressor

ZarrFormat = Literal[2, 3]
# The keyword arguments of `zarr.create_array`.
ArrayOptions = dict[str, Any]


def coordinate_values(layout: Layout) -> dict[str, np.ndarray]:
    return layout.coordinates | layout.cases | {"optical_depth": layout.optical_depth}


def array_options(
    layout: Layout, format_version: int, zarr_format: ZarrFormat, stamps: Mapping[str, float], depths: int | None = None
) -> dict[str, ArrayOptions]:
    """How each array is created. Zarr format 2 has no shards or checksums. A chunk holds `depths` of τ."""
    # Format 1 has a folder for each index. Quotas count those too.
    if format_version == 1:
        separator = "/"
    else:
        separator = "."
    arrays: dict[str, ArrayOptions] = {}

    def define(name: str, dims: list[str], shape: tuple[int, ...], dtype: DTypeLike, **options: object) -> None:
        attributes = attributes_of(name)
        if name in layout.fields:
            attributes["coordinates"] = " ".join(["optical_depth", *layout.cases])
        if zarr_format == 3:
            options["dimension_names"] = dims
            options["compressors"] = [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()]
            options["chunk_key_encoding"] = {"name": "default", "separator": separator}
        else:
            attributes["_ARRAY_DIMENSIONS"] = dims
            # xarray takes a format 2 fill value for missing data, so 0 must not be one.
            if np.dtype(dtype).kind == "f":
                fill = np.nan
            else:
                fill = None
            options |= {"shards": None, "compressors": compressor(), "fill_value": fill}
        arrays[name] = {"shape": shape, "dtype": dtype, "attributes": attributes, **options}

    for name, values in coordinate_values(layout).items():
        if name == "optical_depth":
            dims = ["tau_f", "tau"]
        elif name in layout.cases:
            dims = [CASE]
        else:
            dims = [name]
        if values.dtype.kind == "f":
            define(name, dims, values.shape, values.dtype, chunks=values.shape, fill_value=np.nan)
        elif values.dtype.kind == "i":
            define(name, dims, values.shape, values.dtype, chunks=values.shape, fill_value=0)
        else:
            define(name, dims, values.shape, str, chunks=values.shape, fill_value="")

    chunk = layout.record_chunk(format_version)
    for name, record in RECORDS.items():
        define(name, list(layout.axes), layout.shape, record.dtype, chunks=chunk, fill_value=record.unsolved)
    for name, stamp in stamps.items():
        define(name, list(layout.axes), layout.shape, "float64", chunks=layout.shape, fill_value=stamp)

    one_chain = (1,) * (len(layout.axes) - 2)
    spectra = layout.chunk_shape[:2]
    depths = depths or layout.chunk_shape[2]
    chunks = (*one_chain, 1, *spectra, depths)
    shards = (*one_chain, layout.angles, *spectra, depths * math.ceil(layout.tau.size / depths))
    shape = (*layout.shape, layout.varpi.size, layout.tau.size)
    for name in layout.fields:
        define(name, list(layout.coordinates), shape, layout.dtype, fill_value=np.nan, chunks=chunks, shards=shards)
    return arrays


def create_arrays(
    target: StoreLike,
    layout: Layout,
    attributes: dict[str, Any],
    stamps: Mapping[str, float],
    zarr_format: ZarrFormat = 3,
) -> zarr.Group:
    """Write the metadata and coordinates."""
    group = zarr.create_group(target, attributes=attributes, zarr_format=zarr_format)
    coordinates = coordinate_values(layout)
    for name, options in array_options(layout, attributes["format_version"], zarr_format, stamps).items():
        array = group.create_array(name, **options)
        if name in coordinates:
            array[...] = coordinates[name]
        elif name in stamps and zarr_format == 2:
            array[...] = stamps[name]
    consolidate(target, zarr_format)
    return group


def consolidate(target: StoreLike, zarr_format: ZarrFormat) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        zarr.consolidate_metadata(target, zarr_format=zarr_format)


def every_chunk_written(group: zarr.Group, name: str) -> zarr.Array:
    """An array that keeps its chunks of fill values too, so that a missing one shows as lost."""
    # Zarr's annotations take either format, but not a union of them.
    array: Any = group[name]
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config={"write_empty_chunks": True}))
