"""An open store: its job, its layout, and reading and writing its blocks and records."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from gridmaser.errors import BadInput, Damaged, Unreadable
from gridmaser.files import PathLike, write_durably
from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters, parameters_of
from gridmaser.job.recorded import recorded_document
from gridmaser.store import small_shards
from gridmaser.store.location import locate, resolved
from gridmaser.store.reading import decoding, file_bytes
from gridmaser.store.schema import FORMAT_VERSION, REASONS_KEY, RECORDS, Layout, field_names
from gridmaser.store.shards import decode_chunk, encode_chunk, encode_shard
from gridmaser.store.small_shards import Index, SmallShards

if TYPE_CHECKING:
    import xarray as xr

_OWN_CODECS = {"bytes", "blosc", "crc32c"}
# Other codecs, such as pickle, could run code from the store.
_SAFE_CODECS = _OWN_CODECS | {"zstd", "gzip", "zlib", "sharding_indexed", "transpose", "vlen-utf8"}

# The index of a chunk of records.
Piece = tuple[int, ...]


def _codec_names(codecs: Any) -> Iterator[str]:
    for codec in codecs or ():
        if codec is not None:
            yield codec.get("name") or codec.get("id")
            inner = codec.get("configuration", {})
            yield from _codec_names([*inner.get("codecs", ()), *inner.get("index_codecs", ())])


def _codecs_of(array: zarr.Array) -> set[str]:
    found: dict[str, Any] = array.metadata.to_dict()
    return set(_codec_names([*found.get("codecs", ()), *(found.get("filters") or ()), found.get("compressor")]))


class Store:
    """A sweep in a folder, a zip or at a URL. Only a folder that gridmaser laid out whole can be `writable`."""

    def __init__(self, location: PathLike, writable: bool = False) -> None:
        self.name, self.path = str(location), Path(resolved(location))
        self.backend = locate(location, writable)
        try:
            self.group = zarr.open_group(self.backend, mode="r+" if writable else "r")
            self.arrays: dict[str, Any] = dict(self.group.arrays())
        except Unreadable:
            raise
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
        for name, array in self.arrays.items():
            if unsafe := _codecs_of(array) - _SAFE_CODECS:
                raise BadInput(f"{self.name}: {name} uses the codec {unsafe.pop()}, which gridmaser never runs.")
        if writable and not self.is_whole:
            kind = "a copy that another program wrote" if self.is_copy else "a packed part of a sweep"
            raise BadInput(
                f"{self.name} is {kind}, which gridmaser reads but never changes; "
                f"run into a new store with -o NEW.zarr --reuse {self.name}."
            )

    @cached_property
    def job(self) -> Job:
        try:
            return Job(recorded_document(self.attributes))
        except (ValueError, RecursionError, KeyError, TypeError) as error:
            raise BadInput(f"The job recorded in {self.name} is damaged: {error}") from error

    @cached_property
    def is_copy(self) -> bool:
        """Whether the arrays are laid out otherwise than by gridmaser, as xarray's are with the job's attribute."""
        dims, packed = (*self.job.axes, "varpi", "tau"), "packed_as" in self.attributes
        shape = (*self.job.shape, *self.job.kept_shape)
        names = (*field_names(1 if packed else max(self.job.axes["rays"])), *RECORDS)
        if not self.arrays.keys() >= {*names, *dims}:
            return True
        for name in names:
            array, count = self.arrays[name], len(dims) - 2 * (name in RECORDS)
            found = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
            if tuple(found) != dims[:count] or "_FillValue" in array.attrs:
                return True
            codecs = _OWN_CODECS if name in RECORDS else _OWN_CODECS | {"sharding_indexed"}
            if not packed and (array.shape != shape[:count] or _codecs_of(array) != codecs):
                return True
        return False

    @property
    def is_whole(self) -> bool:
        """Whether this is the dataset that its job makes, rather than a packed part or a copy of it."""
        return "packed_as" not in self.attributes and not self.is_copy

    @cached_property
    def _copy(self) -> "xr.Dataset":
        from gridmaser.store.dataset import in_standard_order

        return in_standard_order(self.dataset(), self.job, self.name)

    @cached_property
    def layout(self) -> Layout:
        found = {name: self.read(name, ...) for name in (*self.job.axes, "varpi", "tau")}
        for name, values in found.items():
            if values.dtype.kind not in "fi":
                found[name] = values = np.array(values.tolist())
            if not self.is_copy and not set(values) <= set(self.job.axes.get(name) or values[values == values]):
                raise Damaged(f"The coordinate {name} of {self.name} is damaged; try gridmaser verify --repair.")
        varpi, tau, field = found.pop("varpi"), found.pop("tau"), self.arrays["stokes_i"]
        layout = Layout(found, varpi, tau, field.dtype.name, 1)
        return replace(layout, block=Layout.of(self.job).block if self.is_copy else field.chunks[-3])

    def chains(self) -> Iterator[Chain]:
        return np.ndindex(self.layout.shape[:-2])

    def parameters(self, chain: Chain) -> Parameters:
        """Of one of this store's chains, which need not be its job's."""
        axes = zip(self.layout.axes.items(), chain, strict=False)
        return parameters_of(self.job.fixed | {key: values[n].item() for (key, values), n in axes})

    def read(self, name: str, selection: Any) -> np.ndarray:
        with decoding(name, self.name):
            if self.is_copy:
                return self._copy[name].variable[selection].values
            return np.asarray(self.arrays[name].oindex[selection])

    def chunk_key(self, name: str, index: tuple[int, ...]) -> str:
        return f"{name}/{self.arrays[name].metadata.encode_chunk_key(index)}"

    def shard_key(self, name: str, chain: Chain, theta: int, tau_f: slice) -> str:
        return self.chunk_key(name, (*chain, theta, tau_f.start // self.layout.block, 0, 0))

    def holds(self, key: str) -> bool:
        return sync(self.backend.get(key, default_buffer_prototype())) is not None

    @cached_property
    def record_chunk(self) -> tuple[int, ...]:
        return self.layout.record_chunk if self.is_copy else tuple(self.arrays["status"].chunks)

    @cached_property
    def _is_plain_folder(self) -> bool:
        """Whether chunks can be read as files, which is ten times faster than through Zarr."""
        return self.path.is_dir() and self.is_whole

    def pieces(self) -> Iterator[tuple[Piece, tuple[slice, ...]]]:
        """Each chunk of the records, and the points that it covers."""
        shape, chunk = self.layout.shape, self.record_chunk
        for piece in np.ndindex(*(-(-size // step) for size, step in zip(shape, chunk, strict=True))):
            spans = zip(piece, chunk, shape, strict=True)
            yield piece, tuple(slice(n * step, min((n + 1) * step, size)) for n, step, size in spans)

    def read_piece(self, name: str, piece: Piece) -> np.ndarray:
        """A whole chunk of one record, padded past the array's end."""
        (dtype, unsolved), chunk = RECORDS[name], self.record_chunk
        if (
            self._is_plain_folder
            and (encoded := file_bytes(self.path, self.chunk_key(name, piece), self.name)) is not None
        ):
            with decoding(name, self.name):
                return decode_chunk(encoded, dtype, chunk)
        padded = np.full(chunk, unsolved, dtype)
        if not self._is_plain_folder:
            values = self.read(
                name, tuple(slice(n * step, (n + 1) * step) for n, step in zip(piece, chunk, strict=True))
            )
            padded[tuple(map(slice, values.shape))] = values
        return padded

    def read_table(self, name: str) -> np.ndarray:
        """One record of every point."""
        if not self._is_plain_folder:
            return self.read(name, ...)
        table = np.empty(self.layout.shape, RECORDS[name][0])
        for piece, points in self.pieces():
            table[points] = self.read_piece(name, piece)[tuple(slice(span.stop - span.start) for span in points)]
        return table

    def read_row(self, name: str, chain: Chain, theta: int) -> np.ndarray:
        """One record of every τ_f."""
        if not self._is_plain_folder:
            return self.read(name, (*chain, theta))
        piece, place = zip(*map(divmod, (*chain, theta), self.record_chunk), strict=True)
        depths = self.layout.shape[-1]
        parts = range(math.ceil(depths / self.record_chunk[-1]))
        return np.concatenate([self.read_piece(name, (*piece, part))[place] for part in parts])[:depths]

    def write_pieces(self, pieces: dict[Piece, dict[str, np.ndarray]], through: Path | None = None) -> None:
        files = (
            (self.path / self.chunk_key(name, piece), encode_chunk(tables[name]))
            for name in RECORDS
            for piece, tables in pieces.items()
        )
        write_durably(files, through)

    def read_block(
        self, chain: Chain, theta: int, tau_f: Index, varpi: Index = slice(None), tau: Index = slice(None)
    ) -> np.ndarray:
        """(field, τ, τ_f, ϖ)."""
        block = None
        names = field_names(self.layout.rays(chain))
        selection = (*chain, theta, *map(_as_slice, (tau_f, varpi, tau)))
        for number, name in enumerate(names):
            direct = self._small_shards.get(name)
            values = (direct.read(selection) if direct else self.read(name, selection)).transpose(2, 0, 1)
            block = np.empty((len(names), *values.shape), values.dtype) if block is None else block
            block[number] = values
        assert block is not None
        return block

    @cached_property
    def _small_shards(self) -> dict[str, SmallShards]:
        found = {}
        for name in self.layout.fields if self._is_plain_folder else ():
            array = self.arrays[name]
            if math.prod(array.shards) <= small_shards.MOST_VALUES:
                layout = array.metadata.chunk_key_encoding, array.shape, array.chunks[-3:], array.dtype.name
                found[name] = SmallShards(self.path, self.name, name, *layout)
        return found

    def shards(self, chain: Chain, theta: int, tau_f: slice, block: np.ndarray) -> Iterator[tuple[Path, bytes]]:
        """The files of a block. Each is written whole: two writers in one shard would lose each other's data."""
        for name, field in zip(field_names(self.layout.rays(chain)), block, strict=True):
            encoded = encode_shard(field, self.layout.block, self.arrays[name].chunks[-1])
            yield self.path / self.shard_key(name, chain, theta, tau_f), encoded

    def read_reasons(self) -> dict[str, str]:
        """Why points failed, by their label."""
        stored = sync(self.backend.get(REASONS_KEY, default_buffer_prototype()))
        try:
            return dict(json.loads(stored.to_bytes())) if stored else {}
        except (ValueError, TypeError):
            return {}

    def write_reasons(self, reasons: dict[str, str], through: Path | None = None) -> None:
        write_durably([(self.path / REASONS_KEY, json.dumps(reasons, indent=0).encode())], through)

    def dataset(self) -> "xr.Dataset":
        from gridmaser.store.dataset import lazy_dataset

        if not self.is_copy:
            _ = self.layout  # Checks the coordinates.
        metadata = self.group.metadata
        consolidated = metadata.consolidated_metadata is not None
        return lazy_dataset(self.backend, metadata.zarr_format, consolidated, self.name, self._small_shards)


def _as_slice(index: Index) -> Index:
    """Zarr reads a slice much faster than the same indices."""
    if not isinstance(index, np.ndarray):
        return index
    step = int(index[1] - index[0]) if len(index) > 1 else 1
    return slice(int(index[0]), int(index[-1]) + 1, step) if (np.diff(index) == step).all() else index
