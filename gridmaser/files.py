"""Reading text as people save it, and writing files that appear whole or not at all."""

import codecs
import contextlib
import errno
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from gridmaser.errors import BadInput

PathLike = str | os.PathLike[str]
MOST_SETTINGS_BYTES = 1_000_000
MOST_NESTING = 20
_BUFFER_BYTES = 65536
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def path_text(path: PathLike) -> str:
    """A path or a URL as text. Anything else, such as an open dataset, is refused."""
    if not isinstance(path, str | os.PathLike):
        raise BadInput(f"This takes a path, and not a {type(path).__name__}.")
    return os.fspath(path)


def local_path(path: PathLike) -> Path:
    """A place on this machine, with ~ expanded. A URL is refused, also after `Path` has merged its slashes."""
    name = re.sub(r"^file:/+(localhost/)?", "/", path_text(path))
    scheme = re.match(r"([A-Za-z][A-Za-z0-9+.-]+)(:/|::)", name)
    if scheme:
        raise BadInput(f"A {scheme[1]}: URL cannot be used here; name a local path, and copy to or from it yourself.")
    return Path(os.path.expanduser(name))


def read_text(path: PathLike, most_bytes: int = MOST_SETTINGS_BYTES, encoding: str | None = None) -> str:
    """UTF-8, -16 or -32 text with plain newlines. Bytes of a legacy code page become `UNREADABLE`."""
    try:
        with open(local_path(path), "rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > most_bytes:
        raise BadInput(f"{path} is larger than the limit of {most_bytes // 10**6} MB.")
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 5:
        if raw[1::2].count(0) > raw[::2].count(0):
            encoding = "utf-16-le"
        else:
            encoding = "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8", errors="replace")
    except LookupError as error:
        raise BadInput(f"There is no encoding called {encoding}; try cp1252 or utf-8.") from error
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\N{MINUS SIGN}", "-").lstrip("\ufeff").rstrip("\x1a")


@contextlib.contextmanager
def written_whole(path: PathLike, through: Path | None = None) -> Iterator[Path]:
    """A scratch name with the same suffix, beside `path` or in `through`, that becomes `path` if the block succeeds."""
    target = local_path(path)
    if target.is_dir():
        raise BadInput(f"{target} is a folder; name a file to write.")
    if through is None:
        target.parent.mkdir(parents=True, exist_ok=True)
    scratch = (through or target.parent) / f".{uuid.uuid4().hex[:8]}.partial{target.suffix}"
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def look_again(folder: Path) -> None:
    """Make a network file system ask its server about a folder, which it does when the folder is opened."""
    with contextlib.suppress(OSError):
        os.close(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))


def wait_until(is_true: Callable[[], bool], seconds: float, pause: float) -> bool:
    """Ask again after each pause, as a change on another host takes a while to show. False if the time runs out."""
    # Pauses are counted, since a process that was frozen has had no chance to ask.
    for _ in range(round(seconds / pause)):
        if is_true():
            return True
        time.sleep(pause)
    return False


def write_durably(contents: Iterable[tuple[Path, bytes]], through: Path | None = None) -> None:
    """Replace each file whole, in order, and return once all of them would survive a power cut.

    Each is first written beside its place, or in the folder `through`. Once that folder is removed, nothing
    more can arrive, however far the writing had come.
    """
    moves = []
    try:
        for path, content in contents:
            if through is None:
                path.parent.mkdir(parents=True, exist_ok=True)
            moves.append(((through or path.parent) / f".{uuid.uuid4().hex}.partial", path))
            with open(moves[-1][0], "wb", buffering=_BUFFER_BYTES) as file:
                file.write(content)
                flush_file(file)
        move_into_place(moves)
    except BaseException:
        for scratch, _ in moves:
            with contextlib.suppress(OSError):
                scratch.unlink()
        raise


def move_into_place(moves: Sequence[tuple[Path, Path]]) -> None:
    """Rename each flushed scratch file, in order, and return once the new names would survive a power cut."""
    for scratch, path in moves:
        try:
            scratch.replace(path)
        except FileNotFoundError:
            # Format 1 has a folder for each index. A store that was removed, with its scratch, is not made again.
            scratch.stat()
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch.replace(path)
    for folder in {path.parent for _, path in moves}:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _flush(descriptor)
        finally:
            os.close(descriptor)


def flush_file(file: BinaryIO) -> None:
    """Return once an open file's bytes would survive a power cut."""
    file.flush()
    _flush(file.fileno())


def _flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems cannot flush a folder, or anything.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise


def read_small(path: Path) -> bytes:
    """A file of a few kilobytes at most, in three calls to the file system. Python's own reading takes seven."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.read(descriptor, _BUFFER_BYTES)
    finally:
        os.close(descriptor)
