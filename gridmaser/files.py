"""Reading text as people save it, and writing files that appear whole or not at all."""

import codecs
import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from gridmaser.errors import BadInput

PathLike = str | os.PathLike[str]
MOST_SETTINGS_BYTES = 1_000_000
MOST_NESTING = 20
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: PathLike, most_bytes: int = MOST_SETTINGS_BYTES, encoding: str | None = None) -> str:
    """UTF-8, -16 or -32 text with plain newlines. Bytes of a legacy code page become `UNREADABLE`."""
    try:
        with open(path, "rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > most_bytes:
        raise BadInput(f"{path} is larger than the limit of {most_bytes // 10**6} MB.")
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 5:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8", errors="replace")
    except LookupError as error:
        raise BadInput(f"There is no encoding called {encoding}; try cp1252 or utf-8.") from error
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\N{MINUS SIGN}", "-").lstrip("\ufeff").rstrip("\x1a")


@contextlib.contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """A scratch name beside `path`, with the same suffix, that becomes `path` if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise BadInput(f"{target} is a folder; name a file to write.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
