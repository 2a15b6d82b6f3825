"""An open store: its job, its layout, and reading and writing its blocks and records."""

import json
import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from gridmaser.errors import BadInput, GridmaserError
from gridmaser.files import PathLike, written_whole
from gridmaser.job.job import Chain, Job
from gridmaser.store.location import locate
from gridmaser.store.schema import FORMAT_VERSION, REASONS_KEY, RECORDS, Layout, field_names
from gridmaser.store.shards import encode_shard

if TYPE_CHECKING:
    import xarray as xr

# Other codecs, such as pickle, could run code from the store.
_SAFE_CODECS = {"bytes", "blosc", "zstd", "gzip", "zlib", "crc32c", "sharding_indexed", "transpose", "vlen-utf8"}
_DASK_CHUNK_BYTES = 4e6


class Damaged(GridmaserError):
    """Part of a store cannot be read."""


def _codec_names(codecs: Any) -> Iterator[str]:
    for codec in codecs or ():
        if codec is not None:
            yield codec.get("name") or codec.get("id")
            inner = codec.get("configuration", {})
            yield from _codec_names([*inner.get("codecs", ()), *inner.get("index_codecs", ())])


class Store:
    """A sweep in a folder, a zip or at a URL. Only a folder can be `writable`."""

    def __init__(self, location: PathLike, writable: bool = False) -> None:
        self.name, self.path = str(location), Path(location).absolute()
        self.backend = locate(location, writable)
        try:
            self.group = zarr.open_group(self.backend, mode="r+" if writable else "r", use_consolidated=True)
        except Exception as error:
            cause = "" if isinstance(error, FileNotFoundError) else f" ({error})"
            raise BadInput(f"{self.name} is no gridmaser store{cause}.") from error
        self.attributes: dict[str, Any] = dict(self.group.attrs)
        version = self.attributes.get("format_version")
        if not isinstance(version, int) or not isinstance(self.attributes.get("job"), str):
            raise BadInput(f"{self.name} is a Zarr store, but no gridmaser store.")
        if version > FORMAT_VERSION:
            raise BadInput(
                f"{self.name} has format_version {version}, and this gridmaser reads up to {FORMAT_VERSION}. "
                "Upgrade gridmaser to open it."
            )
        self.arrays: dict[str, Any] = dict(self.group.arrays())
        for name, array in self.arrays.items():
            found = array.metadata.to_dict()
            codecs = [*found.get("codecs", ()), *(found.get("filters") or ()), found.get("compressor")]
            if unsafe := set(_codec_names(codecs)) - _SAFE_CODECS:
                raise BadInput(f"{self.name}: {name} uses the codec {unsafe.pop()}, which gridmaser never runs.")

    @cached_property
    def job(self) -> Job:
        try:
            return Job(json.loads(self.attributes["job"]))
        except (ValueError, RecursionError) as error:
            raise BadInput(f"The job recorded in {self.name} is damaged: {error}") from error

    @property
    def is_whole(self) -> bool:
        """Whether this is the dataset that its job makes, rather than a packed part of it."""
        return "packed_as" not in self.attributes

    @cached_property
    def layout(self) -> Layout:
        found = {name: self.read(name, ...) for name in (*self.job.axes, "varpi", "tau")}
        for name, values in found.items():
            if values.dtype.kind not in "fi":
                found[name] = values = np.array(values.tolist())
            if not set(values) <= set(self.job.axes.get(name) or values[values == values]):
                raise Damaged(f"The coordinate {name} of {self.name} is damaged; try gridmaser verify --repair.")
        varpi, tau, field = found.pop("varpi"), found.pop("tau"), self.arrays["stokes_i"]
        return Layout(found, varpi, tau, field.dtype.name, field.chunks[-3])

    def chains(self) -> Iterator[Chain]:
        return np.ndindex(self.layout.shape[:-2])

    def parameters(self, chain: Chain) -> dict[str, Any]:
        """`Job.parameters` of one of this store's chains, which may be fewer than its job's."""
        axes = zip(self.layout.axes.items(), chain, strict=False)
        return self.job.parameters(tuple(self.job.axes[key].index(values[n]) for (key, values), n in axes))

    def read(self, name: str, selection: Any) -> np.ndarray:
        try:
            return np.asarray(self.arrays[name].oindex[selection])
        except MemoryError:
            raise
        except Exception as error:
            # Each codec and file system has its own exception for bad bytes.
            raise Damaged(
                f"{name} in {self.name} is damaged ({error}); gridmaser verify --repair lets a run restore it."
            ) from error

    def read_records(self, chain: Chain, names: Any = RECORDS) -> dict[str, np.ndarray]:
        """A chain's (θ, τ_f) tables."""
        return {name: self.read(name, chain) for name in names}

    def write_records(self, chain: Chain, records: dict[str, np.ndarray]) -> None:
        for name in RECORDS:
            self.arrays[name][chain] = records[name]

    def read_block(
        self, chain: Chain, theta: int, tau_f: Any, varpi: Any = slice(None), tau: Any = slice(None)
    ) -> np.ndarray:
        """(field, τ, τ_f, ϖ), for slices or index arrays."""
        block = None
        names = field_names(self.layout.rays(chain))
        for number, name in enumerate(names):
            values = self.read(name, (*chain, theta, *map(_as_slice, (tau_f, varpi, tau)))).transpose(2, 0, 1)
            block = np.empty((len(names), *values.shape), values.dtype) if block is None else block
            block[number] = values
        assert block is not None
        return block

    def write_block(self, chain: Chain, theta: int, tau_f: slice, block: np.ndarray) -> None:
        """Write whole shards, once: two writers in one shard would silently lose each other's data."""
        place = Path("c", *map(str, (*chain, theta, tau_f.start // self.layout.block, 0, 0)))
        for name, field in zip(field_names(self.layout.rays(chain)), block, strict=True):
            with written_whole(self.path / name / place) as scratch:
                scratch.write_bytes(encode_shard(field, self.layout.block, self.arrays[name].chunks[-1]))

    def read_reasons(self) -> dict[str, str]:
        """Why points failed, by their label."""
        stored = sync(self.backend.get(REASONS_KEY, default_buffer_prototype()))
        try:
            return dict(json.loads(stored.to_bytes())) if stored else {}
        except (ValueError, TypeError):
            return {}

    def write_reasons(self, reasons: dict[str, str]) -> None:
        with written_whole(self.path / REASONS_KEY) as scratch:
            scratch.write_text(json.dumps(reasons, indent=0))

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        # A dask task costs several times what Zarr takes for a chunk, so each reads a few megabytes.
        layout, field = self.layout, self.arrays["stokes_i"]
        chunks_per_task = max(1, int(_DASK_CHUNK_BYTES / (8 * np.prod(field.chunks))))
        chunks = {"theta": max(1, chunks_per_task // len(layout.blocks)), "tau_f": chunks_per_task * layout.block}
        with warnings.catch_warnings():
            # The records have one chunk a chain, which these sizes would cut.
            warnings.filterwarnings("ignore", "The specified chunks separate")
            return xr.open_zarr(
                self.backend, chunks=chunks, consolidated=True, zarr_format=self.group.metadata.zarr_format
            )


def _as_slice(index: Any) -> Any:
    """Zarr reads a slice much faster than the same indices."""
    if isinstance(index, slice):
        return index
    step = int(index[1] - index[0]) if len(index) > 1 else 1
    return slice(int(index[0]), int(index[-1]) + 1, step) if (np.diff(index) == step).all() else index
