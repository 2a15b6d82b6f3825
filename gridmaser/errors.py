"""Expected errors: each message names the cause and the cure."""

import difflib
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


class GridmaserWarning(UserWarning):
    """A result that was computed but needs care."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """'Did you mean …?' with the nearest known word, or else the list of them."""
    by_folded = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]}?"
    return f"Known: {', '.join(by_folded.values())}."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
