"""Finding the Zarr store in a folder, a zip file or an fsspec URL, and reading it patiently."""

import asyncio
import contextlib
import os
import re
import zipfile
from http import HTTPStatus
from typing import Any

import fsspec
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from gridmaser.errors import BadInput, GridmaserError, Unreadable
from gridmaser.files import PathLike, local_path
from gridmaser.store.reading.archive import ZipArchive

RETRY_PAUSES = (0.1, 0.4, 1.0)
_ABSENT_KEY = "status/no-such-key"


def unreadable(key: str, name: str, error: BaseException) -> Unreadable:
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return Unreadable(
        f"{key} in {name} cannot be read now ({cause}); it may be sound, so try again once that is mended."
    )


def pause_before_retry(failures: int, key: str, name: str, error: Exception) -> float:
    """Seconds to wait, once reading a key has failed so many times in a row. Raises if that is too many."""
    if failures > len(RETRY_PAUSES):
        raise unreadable(key, name, error) from error
    return RETRY_PAUSES[failures - 1]


class _Patient(WrapperStore[Store]):
    """Tries a failed read again, and then names it. Whatever fails after a read is therefore corrupt."""

    name = "the store"
    get_sync = None  # type: ignore[assignment,unused-ignore]

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        failures = 0
        while True:
            try:
                return _trimmed(await self._store.get(key, prototype, byte_range), byte_range)
            except (GridmaserError, MemoryError):
                raise
            except Exception as error:
                # Each file system has its own exceptions.
                if _is_forbidden(error) and await self._hides_absent_keys(prototype):
                    return None
                failures += 1
                await asyncio.sleep(pause_before_retry(failures, key, self.name, error))

    async def _hides_absent_keys(self, prototype: BufferPrototype) -> bool:
        """A bucket that may not be listed forbids the keys that it lacks, and goes on serving those that it has."""
        if not isinstance(self._store, FsspecStore):
            return False
        try:
            await self._store.get(_ABSENT_KEY, prototype)
        except Exception as error:
            if _is_forbidden(error):
                for key in ("zarr.json", ".zgroup"):
                    with contextlib.suppress(Exception):
                        if await self._store.get(key, prototype, RangeByteRequest(0, 1)) is not None:
                            return True
        return False

    async def get_ranges(self, *arguments: Any, **options: Any) -> Any:
        # Newer Zarr reads shards this way; the base class's version goes through `get`.
        async for batch in Store.get_ranges(self, *arguments, **options):  # type: ignore[attr-defined,unused-ignore]
            yield batch


def _is_forbidden(error: Exception) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "status", None) == HTTPStatus.FORBIDDEN


def _trimmed(reply: Buffer | None, request: ByteRequest | None) -> Buffer | None:
    """Some web servers answer a request for part of a file with all of it."""
    if reply is None:
        return None
    if isinstance(request, RangeByteRequest) and len(reply) > request.end - request.start:
        return reply[request.start : request.end]
    if isinstance(request, SuffixByteRequest):
        return reply[-request.suffix :]
    return reply


def is_url(location: PathLike) -> bool:
    name = os.fspath(location)
    return not os.path.exists(name) and not name.startswith("file:/") and ("://" in name or "::" in name)


def resolved(location: PathLike) -> str:
    """A URL as it is, or an absolute path."""
    if is_url(location):
        return os.fspath(location)
    return os.path.abspath(local_path(location))


def _options(url: str) -> dict[str, Any]:
    """aiohttp honours http_proxy only when told to."""
    web = re.search(r"(?:^|::)(https?)://", url)
    options = {"client_kwargs": {"trust_env": True}}
    if not web:
        return {}
    if "::" in url:
        return {web[1]: options}
    return options


def _is_zip(url: str) -> bool:
    if url.split("?")[0].lower().endswith(".zip"):
        return True
    if url.startswith("http"):
        streamed = {"block_size": 0}
    else:
        streamed = {}
    with contextlib.suppress(Exception):
        system, path = fsspec.core.url_to_fs(url, **_options(url))
        with system.open(path, "rb", **streamed) as file:
            return bool(file.read(4) == b"PK\x03\x04")
    return False


def _backend(name: str, writable: bool) -> Store:
    inside_zip = re.match(r"zip(://[^:]*)?::", name)
    if inside_zip:
        place = resolved(name[inside_zip.end() :])
    else:
        place = resolved(name)
    if os.path.isdir(place):
        return LocalStore(os.path.realpath(place), read_only=not writable)
    if writable:
        raise BadInput(f"{name} is not a folder, so it cannot be changed; unzip or download it first.")
    if not is_url(place):
        return ZipArchive(place, {}, name)
    if not inside_zip and not _is_zip(place):
        return FsspecStore.from_url(place.rstrip("/"), storage_options=_options(place), read_only=True)
    try:
        return ZipArchive(place, _options(place), name)
    except (ValueError, zipfile.BadZipFile):
        # The server cannot seek.
        cached = f"simplecache::{place}"
        return ZipArchive(cached, _options(cached), name)


def locate(location: PathLike, writable: bool = False) -> Store:
    name = os.fspath(location)
    try:
        store = _Patient(_backend(name, writable))
    except FileNotFoundError as error:
        # fsspec says this of a server that it could not reach, too.
        if error.__cause__:
            cause = f" ({error.__cause__})"
        else:
            cause = ""
        raise BadInput(f"There is no store at {name}{cause}.") from error
    except zipfile.BadZipFile as error:
        raise BadInput(f"{name} is neither a store's folder nor a whole zip file.") from error
    except GridmaserError:
        raise
    except Exception as error:
        raise BadInput(f"Cannot open {name}: {error}") from error
    store.name = name
    return store
