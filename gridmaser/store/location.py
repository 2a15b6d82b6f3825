"""Finding the Zarr store in a folder, a zip file or an fsspec URL."""

import os
import threading
import zipfile
from pathlib import Path
from typing import Any

import fsspec
from fsspec.core import OpenFile
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.zip import ZipFileSystem
from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from gridmaser.errors import BadInput
from gridmaser.files import PathLike


class _WholeFileReplies(WrapperStore[Any]):
    """For web servers that answer a request for part of a file with all of it."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        reply = await self._store.get(key, prototype, byte_range)
        if reply is None:
            return None
        if isinstance(byte_range, RangeByteRequest) and len(reply) > byte_range.end - byte_range.start:
            return reply[byte_range.start : byte_range.end]
        return reply[-byte_range.suffix :] if isinstance(byte_range, SuffixByteRequest) else reply

    async def get_ranges(self, *arguments: Any, **options: Any) -> Any:
        # Newer Zarr reads shards this way; the base class's version goes through `get`.
        async for batch in Store.get_ranges(self, *arguments, **options):  # type: ignore[attr-defined,unused-ignore]
            yield batch


class _OneReaderZip(ZipFileSystem):
    """Early releases of Python 3.12 mix up the members of a zip that threads read at once."""

    _turn = threading.Lock()

    def cat_file(self, *arguments: Any, **options: Any) -> Any:
        with self._turn:
            return super().cat_file(*arguments, **options)


def is_url(location: PathLike) -> bool:
    return not os.path.exists(location) and ("://" in str(location) or "::" in str(location))


def _in_zip(file: OpenFile, name: str) -> Store:
    archive = _OneReaderZip(file, skip_instance_cache=True)
    markers = [path for path in archive.zip.namelist() if path.split("/")[-1] in ("zarr.json", ".zgroup")]
    folders = sorted({path.rpartition("/")[0] for path in markers}, key=len)
    roots = [folder for folder in folders if folders[0] and not f"{folder}/".startswith(f"{folders[0]}/")]
    if not folders or roots:
        raise BadInput(f"{name} should hold one Zarr store, but holds {'several' if roots else 'none'}.")
    return FsspecStore(AsyncFileSystemWrapper(archive, asynchronous=True), read_only=True, path=folders[0])


def locate(location: PathLike, writable: bool = False) -> Store:
    name = os.fspath(location)
    if os.path.isdir(name):
        return LocalStore(Path(name).resolve(), read_only=not writable)
    if writable:
        raise BadInput(f"{name} is not a folder, so it cannot be changed; unzip or download it first.")
    try:
        if not is_url(name):
            return _in_zip(OpenFile(LocalFileSystem(), os.path.abspath(name)), name)
        if name.startswith("zip::"):
            return locate(name.removeprefix("zip::"))
        if not name.split("?")[0].lower().endswith(".zip") or name.startswith("zip://"):
            return _WholeFileReplies(FsspecStore.from_url(name.rstrip("/"), read_only=True))
        try:
            return _in_zip(fsspec.open(name), name)
        except (ValueError, zipfile.BadZipFile):
            # The server cannot seek.
            return _in_zip(fsspec.open(f"simplecache::{name}"), name)
    except FileNotFoundError as error:
        raise BadInput(f"There is no store at {name}.") from error
    except zipfile.BadZipFile as error:
        raise BadInput(f"{name} is neither a store's folder nor a whole zip file.") from error
    except BadInput:
        raise
    except (OSError, ImportError, ValueError) as error:
        raise BadInput(f"Cannot open {name}: {error}") from error
