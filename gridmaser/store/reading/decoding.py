"""Telling corrupt bytes from bytes that cannot be read now."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

from gridmaser.errors import Damaged, GridmaserError
from gridmaser.store.reading.location import pause_before_retry, unreadable

T = TypeVar("T")


@contextlib.contextmanager
def decoding(what: str, store: str) -> Iterator[None]:
    """Each codec has its own exception for bad bytes. A failure to read them has been named before it gets here."""
    try:
        yield
    except (GridmaserError, MemoryError):
        raise
    except OSError as error:
        raise unreadable(what, store, error) from error
    except Exception as error:
        if isinstance(error, BaseExceptionGroup):
            named = error.subgroup(GridmaserError)
            if named:
                raise named.exceptions[0] from None
        raise Damaged(
            f"{what} in {store} is damaged ({str(error).rstrip('.')}); gridmaser verify --repair lets a run restore it."
        ) from error


def from_file(folder: Path, key: str, store: str, read: Callable[[BinaryIO], T]) -> T | None:
    """What `read` makes of a file of a local store, or None if there is no such file. A failure is tried again."""
    failures = 0
    while True:
        try:
            with (folder / key).open("rb") as file:
                return read(file)
        except FileNotFoundError:
            return None
        except OSError as error:
            failures += 1
            time.sleep(pause_before_retry(failures, key, store, error))


def file_bytes(folder: Path, key: str, store: str) -> bytes | None:
    return from_file(folder, key, store, lambda file: file.read())
