"""A store as a lazy xarray dataset that can be selected from and saved again."""

import contextlib
import os
import sys
import uuid
from collections.abc import Hashable, Iterator, Mapping
from types import EllipsisType

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.store import Store

from gridmaser.job.sections import CASE
from gridmaser.store.format.digest import CHECK, DIGEST
from gridmaser.store.format.schema import SIGN_CONVENTIONS, attributes_of
from gridmaser.store.reading.decoding import decoding
from gridmaser.store.reading.metadata import Metadata
from gridmaser.store.reading.shard_files import Index, ShardFiles

_TASK_BYTES = 4e6
_MOST_TASK_BYTES = 200e6


def _forget_dask_threads() -> None:
    """A forked child has none of its parent's threads, and dask would wait for them for ever."""
    threaded = sys.modules.get("dask.threaded")
    if threaded:
        vars(threaded)["default_pool"] = None
        threaded.pools.clear()


os.register_at_fork(after_in_child=_forget_dask_threads)


class _Source:
    """One variable, whose errors say what is wrong with the store. Each axis is indexed on its own."""

    def __init__(self, variable: xr.Variable, name: str, store: str, direct: ShardFiles | None) -> None:
        self.variable = variable
        self.name = name
        self.store = store
        self.direct = direct
        self.shape = variable.shape
        self.dtype = variable.dtype
        self.ndim = variable.ndim

    def __getitem__(self, key: EllipsisType | tuple[Index, ...]) -> np.ndarray:
        if self.direct and isinstance(key, tuple) and len(key) == self.ndim:
            return self.direct.read(key)
        with decoding(self.name, self.store):
            return self.variable[key].values


class _Unread(BackendArray):
    """The same for xarray's own lazy indexing, which reads what is selected and needs no dask."""

    def __init__(self, source: _Source) -> None:
        self.source = source
        self.shape = source.shape
        self.dtype = source.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self.source.__getitem__))


def _whole_dimensions(field: xr.Variable) -> Iterator[str]:
    """The dimensions that one dask task spans; it takes one value of every other.

    Any other size leaves uneven chunks after a selection, which `to_zarr` refuses.
    """
    stored = dict(zip(field.dims, field.encoding.get("chunks") or field.shape, strict=True))
    size = float(field.dtype.itemsize)
    for dim in sorted(field.dims, key=lambda dim: (dim != "varpi", stored[dim] == 1, -field.dims.index(dim))):
        if stored[dim] > 1:
            most = _MOST_TASK_BYTES
        elif dim == "tau":
            most = 0
        else:
            most = _TASK_BYTES
        if size * field.sizes[dim] <= most:
            size *= field.sizes[dim]
            yield str(dim)


def lazy_dataset(
    backend: Store,
    metadata: Metadata,
    store: str,
    direct: Mapping[str, ShardFiles],
    stamps: Mapping[str, float],
    uses_dask: bool,
) -> xr.Dataset:
    """`stamps` are given to a store that is too old to have them, so that it can be joined safely."""
    import dask.array

    zarr_format = metadata.group.metadata.zarr_format
    with decoding("A coordinate", store):
        found = xr.open_zarr(backend, chunks=None, consolidated=metadata.is_consolidated, zarr_format=zarr_format)
    largest = max(found.variables.values(), key=lambda variable: variable.size)
    whole = set(_whole_dimensions(largest))
    lazy: dict[Hashable, xr.Variable] = {}
    for name, variable in found.variables.items():
        source = _Source(variable, str(name), store, direct.get(str(name)))
        values: object
        encoding = {}
        if name in found.xindexes or not variable.ndim or (name in found.coords and variable.dims == (CASE,)):
            values = source[...]
        elif name in (DIGEST, CHECK) and variable.size:
            values = _compact(source)
        elif not uses_dask:
            values = indexing.LazilyIndexedArray(_Unread(source))
            encoding["preferred_chunks"] = {dim: size if dim in whole else 1 for dim, size in variable.sizes.items()}
        else:
            chunks = tuple(-1 if dim in whole else 1 for dim in variable.dims)
            meta = np.empty((0,) * variable.ndim, variable.dtype)
            values = dask.array.from_array(source, chunks, name=f"{name}-{uuid.uuid4().hex}", meta=meta)
        # Without the encoding, whose shards `to_zarr` would write from several tasks at once.
        lazy[name] = xr.Variable(variable.dims, values, variable.attrs, encoding)
    dataset = xr.Dataset({name: lazy[name] for name in found}, {name: lazy[name] for name in found.coords})
    if metadata.root_lost_the_job:
        dataset.attrs = metadata.attributes.copy()
    else:
        dataset.attrs = found.attrs
    for name, stamp in stamps.items():
        if name not in dataset:
            status = dataset["status"]
            dataset[name] = xr.Variable(status.dims, np.broadcast_to(stamp, status.shape), attributes_of(name))
    if dataset.attrs.get("format_version") == 1:
        # Format 1 called φ the field's position angle.
        dataset.attrs["sign_conventions"] = SIGN_CONVENTIONS
        with contextlib.suppress(KeyError):
            dataset.variables["phi"].attrs = attributes_of("phi")
    return dataset


def _compact(source: _Source) -> np.ndarray:
    values = source[...]
    if (values == values.flat[0]).all():
        return np.broadcast_to(values.flat[0], values.shape)
    return values
