"""Results that print as sentences, and the words that they share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

_MOST_LINES = 20


class Report(ABC):
    """A result that shows the same text in a notebook, in `print` and on the command line."""

    @abstractmethod
    def lines(self) -> Iterable[str]: ...

    def __repr__(self) -> str:
        return "\n".join(self.lines())


class Sentence(str):
    """A string that a notebook shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:,.1f} h"


def size(count: float) -> str:
    if count < 1000:
        return f"{count:,.0f} B"
    for unit in ("kB", "MB", "GB"):
        count /= 1000
        if count < 1000:
            return f"{count:,.1f} {unit}"
    return f"{count / 1000:,.1f} TB"


def listed(lines: Sequence[str], rest: str = "") -> str:
    """The first few lines, indented. `rest` follows the count of those that are left out."""
    shown = list(lines[:_MOST_LINES])
    if len(lines) > _MOST_LINES:
        shown.append(f"… and {len(lines) - _MOST_LINES:,} more{rest}")
    return "\n".join(f"  {line}" for line in shown)


def cell(value: object) -> str:
    """A key's value, with the digits that an axis keeps."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def place_text(place: Mapping[str, object]) -> str:
    """'B=1 theta=30'."""
    return " ".join(f"{key}={cell(value)}" for key, value in place.items())
