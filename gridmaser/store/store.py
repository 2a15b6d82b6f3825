"""An open store: its job, its layout, and reading and writing its blocks and records."""

import json
import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np

from gridmaser.errors import BadInput, Damaged, warn
from gridmaser.files import PathLike, path_text, write_durably
from gridmaser.job.about import about_of
from gridmaser.job.job import Chain, Job
from gridmaser.job.parameters import Parameters, parameters_of
from gridmaser.job.recorded import recorded_job
from gridmaser.store.format.arrays import array_options
from gridmaser.store.format.digest import DIGEST, job_stamps
from gridmaser.store.format.recognition import StoreKind, first_foreign_array
from gridmaser.store.format.schema import PACKED_FROM_A_COPY, REASONS_KEY, RECORDS, Layout, Shard, field_names
from gridmaser.store.format.shards import decode_chunk, encode_chunk
from gridmaser.store.reading.decoding import decoding, file_bytes
from gridmaser.store.reading.location import locate, resolved
from gridmaser.store.reading.metadata import read_metadata, stored_bytes
from gridmaser.store.reading.shard_files import Index, ShardFiles

if TYPE_CHECKING:
    import xarray as xr

# The index of a chunk of records.
Piece = tuple[int, ...]
# Each axis is indexed on its own.
Selection = EllipsisType | tuple[Index, ...]


class Store:
    """A sweep in a folder, a zip or at a URL. Only a folder that gridmaser laid out whole can be `writable`."""

    def __init__(
        self, location: PathLike, writable: bool = False, assumed_attributes: dict[str, Any] | None = None
    ) -> None:
        self.name = path_text(location)
        self.path = Path(resolved(location))
        self.backend = locate(location, writable)
        self.metadata = read_metadata(self.backend, self.name, self.path.is_dir(), assumed_attributes)
        self.arrays: dict[str, Any] = self.metadata.arrays
        self.attributes = self.metadata.attributes
        self._recent_piece = lru_cache(2 * len(RECORDS))(self.read_piece)
        if writable and self.kind is StoreKind.PACKED:
            raise BadInput(
                f"{self.name} is {self.kind.value}, which gridmaser reads but never changes; "
                f"run into a new store with -o NEW.zarr --reuse {self.name}."
            )
        if writable and self.kind is StoreKind.COPY:
            raise BadInput(
                f"{self.name} is {self.kind.value} ({self.sign_of_a_copy}), which gridmaser reads but never changes "
                "or reuses; run into a new store with -o NEW.zarr."
            )

    @cached_property
    def job(self) -> Job:
        try:
            return recorded_job(self.attributes)
        except (ValueError, RecursionError, KeyError, TypeError) as error:
            raise BadInput(f"The job recorded in {self.name} is damaged: {error}") from error

    @property
    def described_job(self) -> Job:
        """The job, with the [about] section that the attributes give now."""
        return Job.exactly(self.job.resolved(), self.job.stated | {"about": about_of(self.attributes)})

    @cached_property
    def sign_of_a_copy(self) -> str | None:
        """Why this is not gridmaser's own store, or None if it is."""
        packed_as = self.attributes.get("packed_as")
        if PACKED_FROM_A_COPY in str(packed_as):
            return "it was packed from one"
        # xarray can give a pack of Zarr format 2 the very same metadata, but it copies neither of these.
        if packed_as and not self.metadata.has_second_copy and not self.holds(REASONS_KEY):
            return "it has a pack's attributes without its files"
        dims = (*self.job.axes, "varpi", "tau")
        field = self.arrays.get("stokes_i")
        if field is None or field.ndim != len(dims) or not field.size:
            return "stokes_i lacks a dimension"
        if packed_as:
            layout = self._packed_layout()
        else:
            layout = Layout.of(self.job, self.shard_shape)
        if layout is None:
            return "its coordinates are not as gridmaser writes them"
        stamps = {name: stamp for name, stamp in job_stamps(self.job).items() if name in self.arrays}
        zarr_format = field.metadata.zarr_format
        version = self.attributes["format_version"]
        depths = None
        if version == 1:
            # Format 1 did not fix how many depths a chunk has.
            depths = field.chunks[-1]
        wanted = array_options(layout, version, zarr_format, stamps, depths)
        name = first_foreign_array(self.arrays, wanted)
        if name:
            return f"{name} is not as gridmaser writes it"
        # The stamps need no file, unless other values were saved over the sweep's own.
        if zarr_format == 3 and DIGEST in stamps and self.holds(self.chunk_key(DIGEST, (0,) * len(layout.axes))):
            return "other values were saved over its own"
        return None

    @property
    def shard_shape(self) -> tuple[int, int]:
        """How many θ and τ_f a shard holds. Before format 3, and in Zarr's format 2, a file has one angle."""
        field = self.arrays["stokes_i"]
        has_angles = field.shards and self.attributes["format_version"] >= 3
        return field.shards[-4] if has_angles else 1, field.chunks[-3]

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        """Over (τ_f, ϖ, τ). Format 1 may have another than its layout's."""
        return tuple(self.arrays["stokes_i"].chunks[-3:])

    def _packed_layout(self) -> Layout | None:
        found = {}
        for name in (*self.job.axes, "varpi", "tau"):
            if name not in self.arrays or self.arrays[name].ndim != 1:
                return None
            found[name] = _plain(self._read_array(name, ...))
        if "float32" in self.attributes["packed_as"]:
            dtype = "float32"
        else:
            dtype = self.job.output.dtype
        return Layout.over(self.job, found, dtype, self.shard_shape)

    @cached_property
    def kind(self) -> StoreKind:
        if self.sign_of_a_copy:
            return StoreKind.COPY
        if "packed_as" in self.attributes:
            return StoreKind.PACKED
        return StoreKind.WHOLE

    @property
    def is_whole(self) -> bool:
        return self.kind is StoreKind.WHOLE

    @property
    def keeps_every_file(self) -> bool:
        """Whether the store's writer kept a second copy of the job, and chunks of records that are all NaN."""
        return self.kind is not StoreKind.COPY and "job_stated" in self.attributes

    @cached_property
    def _copy(self) -> "xr.Dataset":
        from gridmaser.store.reading.copies import in_standard_order

        return in_standard_order(self.dataset(), self.job, self.name)

    def require_solutions(self) -> None:
        """Refuse a copy whose points may be other than its job's solutions."""
        if self.kind is StoreKind.COPY:
            from gridmaser.store.reading.copies import require_solutions

            _ = self._copy
            require_solutions(self.dataset(), self.job, self.name)

    @cached_property
    def layout(self) -> Layout:
        found = {name: _plain(self.read(name, ...)) for name in (*self.job.axes, "varpi", "tau")}
        field = self.arrays["stokes_i"]
        if self.kind is StoreKind.COPY:
            of_job = Layout.for_new_store(self.job, workers=1)
        else:
            of_job = Layout.of(self.job, self.shard_shape)
            for name, values in found.items():
                wanted = of_job.coordinates[name]
                if self.kind is StoreKind.PACKED:
                    wanted = wanted[np.isin(wanted, values)]
                if values.tolist() != wanted.tolist():
                    raise self._damaged_coordinate(name)
        layout = Layout.over(self.job, found, field.dtype.name, (of_job.angles, of_job.block))
        for name, wanted in layout.cases.items() if self.kind is not StoreKind.COPY else ():
            if self.read(name, ...).tolist() != wanted.tolist():
                raise self._damaged_coordinate(name)
        return layout

    def _damaged_coordinate(self, name: str) -> Damaged:
        return Damaged(f"The coordinate {name} of {self.name} is not its job's; try gridmaser verify --repair.")

    def chains(self) -> Iterator[Chain]:
        return np.ndindex(self.layout.shape[:-2])

    def parameters(self, chain: Chain) -> Parameters:
        """Of one of this store's chains, which need not be its job's."""
        return parameters_of(self.job.fixed | self.layout.place(chain))

    def read(self, name: str, selection: Selection) -> np.ndarray:
        if self.kind is not StoreKind.COPY:
            return self._read_array(name, selection)
        variable = self._copy[name].variable
        with decoding(name, self.name):
            return variable[selection].values

    def _read_array(self, name: str, selection: Selection) -> np.ndarray:
        with decoding(name, self.name):
            return np.asarray(self.arrays[name].oindex[selection])

    def chunk_key(self, name: str, index: tuple[int, ...]) -> str:
        return f"{name}/{self.arrays[name].metadata.encode_chunk_key(index)}"

    def shard_key(self, name: str, shard: Shard) -> str:
        return self.chunk_key(name, (*self.layout.shard_index(shard), 0, 0))

    def holds(self, key: str) -> bool:
        return stored_bytes(self.backend, key) is not None

    @cached_property
    def record_chunk(self) -> tuple[int, ...]:
        if self.kind is StoreKind.COPY:
            return self.layout.record_chunk()
        return tuple(self.arrays["status"].chunks)

    @cached_property
    def _is_plain_folder(self) -> bool:
        """Whether chunks can be read as files, which is ten times faster than through Zarr."""
        return self.path.is_dir() and self.is_whole

    def pieces(self) -> Iterator[tuple[Piece, tuple[slice, ...]]]:
        """Each chunk of the records, and the points that it covers."""
        shape = self.layout.shape
        chunk = self.record_chunk
        for piece in np.ndindex(*(math.ceil(size / step) for size, step in zip(shape, chunk, strict=True))):
            spans = zip(piece, chunk, shape, strict=True)
            yield piece, tuple(slice(n * step, min((n + 1) * step, size)) for n, step, size in spans)

    def read_piece(self, name: str, piece: Piece) -> np.ndarray:
        """A whole chunk of one record, padded past the array's end."""
        record = RECORDS[name]
        chunk = self.record_chunk
        padded = np.full(chunk, record.unsolved, record.dtype)
        if self._is_plain_folder:
            encoded = file_bytes(self.path, self.chunk_key(name, piece), self.name)
            if encoded is None:
                return padded
            with decoding(name, self.name):
                return decode_chunk(encoded, record.dtype, chunk).copy()
        points = tuple(slice(n * step, (n + 1) * step) for n, step in zip(piece, chunk, strict=True))
        values = self.read(name, points)
        padded[tuple(map(slice, values.shape))] = values
        return padded

    def read_table(self, name: str) -> np.ndarray:
        """One record of every point."""
        if not self._is_plain_folder:
            return self.read(name, ...)
        table = np.empty(self.layout.shape, RECORDS[name].dtype)
        for piece, points in self.pieces():
            table[points] = self.read_piece(name, piece)[tuple(slice(span.stop - span.start) for span in points)]
        return table

    def read_row(self, name: str, chain: Chain, theta: int) -> np.ndarray:
        """One record of every τ_f. The last few chunks are kept, so this does not show what is written later."""
        if not self._is_plain_folder:
            return self.read(name, (*chain, theta))
        piece, place = zip(*map(divmod, (*chain, theta), self.record_chunk), strict=True)
        depths = self.layout.shape[-1]
        parts = range(math.ceil(depths / self.record_chunk[-1]))
        return np.concatenate([self._recent_piece(name, (*piece, part))[place] for part in parts])[:depths]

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
        selection = (*chain, theta, tau_f, varpi, tau)
        for number, name in enumerate(names):
            values = self.read_field(name, selection).transpose(2, 0, 1)
            if block is None:
                block = np.empty((len(names), *values.shape), values.dtype)
            block[number] = values
        assert block is not None
        return block

    def read_field(self, name: str, selection: tuple[Index, ...]) -> np.ndarray:
        """Part of an array over (ϖ, τ), with an index for each axis."""
        selection = tuple(map(_as_slice, selection))
        direct = self._shard_files.get(name)
        return direct.read(selection) if direct else self.read(name, selection)

    @cached_property
    def _shard_files(self) -> dict[str, ShardFiles]:
        found = {}
        for name in self.layout.fields if self._is_plain_folder else ():
            array = self.arrays[name]
            layout = array.shape, self.layout.angles, self.chunk_shape, array.dtype.name
            found[name] = ShardFiles(self.path, self.name, name, array.metadata.chunk_key_encoding, *layout)
        return found

    def read_reasons(self) -> dict[str, str]:
        """Why points failed, by their label."""
        stored = stored_bytes(self.backend, REASONS_KEY)
        try:
            return dict(json.loads(stored or b"{}"))
        except (ValueError, TypeError):
            return {}

    def write_reasons(self, reasons: dict[str, str], through: Path | None = None) -> None:
        write_durably([(self.path / REASONS_KEY, json.dumps(reasons, indent=0).encode())], through)

    def dataset(self, uses_dask: bool = True) -> "xr.Dataset":
        """Nothing is read yet. Without dask, a selection is read whole when it is first used."""
        from gridmaser.store.reading.dataset import lazy_dataset

        if self.metadata.root_lost_the_job:
            warn(
                f"Another program has erased or replaced the job in the attributes of {self.name}, so its second copy "
                "is used; gridmaser verify --repair restores them."
            )
        if self.kind is StoreKind.COPY:
            return lazy_dataset(self.backend, self.metadata, self.name, {}, {}, uses_dask)
        _ = self.layout  # Checks the coordinates.
        return lazy_dataset(self.backend, self.metadata, self.name, self._shard_files, job_stamps(self.job), uses_dask)


def _plain(values: np.ndarray) -> np.ndarray:
    """Words as NumPy's fixed-width strings, whichever type Zarr read them as."""
    if values.dtype.kind in "fi":
        return values
    return np.array(values.tolist())


def _as_slice(index: Index) -> Index:
    """Zarr reads a slice much faster than the same indices."""
    if not isinstance(index, np.ndarray):
        return index
    if len(index) > 1:
        step = int(index[1] - index[0])
    else:
        step = 1
    if (np.diff(index) == step).all():
        return slice(int(index[0]), int(index[-1]) + 1, step)
    return index
