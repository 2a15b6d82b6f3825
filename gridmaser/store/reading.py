"""Telling corrupt bytes from bytes that cannot be read now."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from gridmaser.errors import Damaged, GridmaserError
from gridmaser.store.location import RETRY_PAUSES, unreadable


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
        if isinstance(error, BaseExceptionGroup) and (named := error.subgroup(GridmaserError)):
            raise named.exceptions[0] from None
        raise Damaged(
            f"{what} in {store} is damaged ({str(error).rstrip('.')}); gridmaser verify --repair lets a run restore it."
        ) from error


def file_bytes(folder: Path, key: str, store: str) -> bytes | None:
    """A file of a local store, or None if there is none."""
    pauses = iter(RETRY_PAUSES)
    while True:
        try:
            return (folder / key).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            pause = next(pauses, None)
            if pause is None:
                raise unreadable(key, store, error) from error
            time.sleep(pause)
