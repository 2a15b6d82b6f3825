"""Expected errors: each message names the cause and the cure."""

import difflib
import warnings
from collections.abc import Iterable


class GridmaserError(Exception):
    """Work that could not be finished. The command line prints the message and exits with `exit_code`."""

    exit_code = 1


class BadInput(GridmaserError, ValueError):
    """A job, store, cluster, selection or table that cannot be used as it is."""

    exit_code = 2


class Damaged(GridmaserError):
    """Part of a store was read, and is corrupt or missing."""


class Unreadable(GridmaserError):
    """Part of a store cannot be read now, and may well be sound."""


class DiskFull(GridmaserError):
    """A disk or a quota has no room for a file. The OSError is its cause."""


class GridmaserWarning(UserWarning):
    """A result that was computed but needs care."""


def warn(message: str, stacklevel: int = 2) -> None:
    """Issue a `GridmaserWarning`. `stacklevel` counts from the caller, as that of `warnings.warn` does."""
    warnings.warn(message, GridmaserWarning, stacklevel=stacklevel + 1)


def suggestion(word: str, known: Iterable[str]) -> str:
    """'Did you mean …?' with the nearest known word, or else the list of them."""
    by_folded = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]}?"
    return f"Known: {', '.join(by_folded.values())}."


def counted(number: int, noun: str) -> str:
    """'1 point', or '1,200 points'."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {noun}s"
