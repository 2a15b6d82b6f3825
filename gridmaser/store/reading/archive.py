"""A read-only Zarr store in a zip file, which threads, forked processes and pickles can share."""

import asyncio
import io
import os
import struct
import threading
import zipfile
import zlib
from typing import IO

import fsspec
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import MemoryStore

from gridmaser.errors import BadInput, Damaged

_LOCAL_HEADER = struct.Struct("<26xHH")


class _Handle:
    """The open file of one process."""

    def __init__(self, location: str, options: dict[str, object]) -> None:
        self.pid = os.getpid()
        self.turn = threading.Lock()
        # Unbuffered, so that a forked child cannot move the parent's place by closing its copy.
        self.file: IO[bytes]
        if os.path.isabs(location):
            self.file = open(location, "rb", buffering=0)  # noqa: SIM115 - open for as long as the store is
        else:
            self.file = fsspec.open(location, **options).open()
        self.zip = zipfile.ZipFile(self.file)

    def __del__(self) -> None:
        if isinstance(getattr(self, "file", None), io.FileIO):
            self.file.close()

    def read(self, name: str, part: slice) -> bytes:
        member = self.zip.getinfo(name)
        with self.turn:
            if member.compress_type != zipfile.ZIP_STORED or part == slice(None):
                return self.zip.read(member)[part]
            start, stop, _ = part.indices(member.file_size)
            self.file.seek(member.header_offset)
            name_and_extra = sum(_LOCAL_HEADER.unpack(self.file.read(_LOCAL_HEADER.size)))
            self.file.seek(member.header_offset + _LOCAL_HEADER.size + name_and_extra + start)
            return self.file.read(max(stop - start, 0))


def _as_slice(request: ByteRequest | None) -> slice:
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    if isinstance(request, OffsetByteRequest):
        return slice(request.offset, None)
    if isinstance(request, SuffixByteRequest):
        return slice(-request.suffix, None)
    return slice(None)


class ZipArchive(MemoryStore):
    """`location` is an absolute path or a URL. The base class lists the names, and this one reads the members."""

    def __init__(self, location: str, options: dict[str, object], name: str) -> None:
        self.location = location
        self.options = options
        self.name = name
        self._handle: _Handle | None = _Handle(location, options)
        members = [path for path in self._handle.zip.namelist() if not path.startswith("__MACOSX/")]
        self.root = _root(members, name)
        self.keys = {path.removeprefix(self.root) for path in members if path.startswith(self.root)}
        empty = default_buffer_prototype().buffer.from_bytes(b"")
        super().__init__(dict.fromkeys(self.keys, empty), read_only=True)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_handle": None}

    def _read(self, key: str, part: slice) -> bytes:
        handle = self._handle
        if handle is None or handle.pid != os.getpid():
            handle = self._handle = _Handle(self.location, self.options)
        return handle.read(self.root + key, part)

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key not in self.keys:
            return None
        try:
            content = await asyncio.to_thread(self._read, key, _as_slice(byte_range))
        except (zipfile.BadZipFile, zlib.error, struct.error) as error:
            raise Damaged(f"{key} in {self.name} is damaged ({error}); get the archive again.") from error
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)

    # Newer Zarr would otherwise read the base class's empty values directly.
    get_sync = None  # type: ignore[assignment,unused-ignore]


def _root(members: list[str], name: str) -> str:
    """The folder of the one store, with its slash."""
    markers = [path for path in members if path.split("/")[-1] in ("zarr.json", ".zgroup")]
    folders = sorted({path[: path.rfind("/") + 1] for path in markers}, key=len)
    if not folders:
        raise BadInput(f"{name} should hold one Zarr store, but holds none.")
    if not all(folder.startswith(folders[0]) for folder in folders):
        raise BadInput(f"{name} should hold one Zarr store, but holds several.")
    return folders[0]
