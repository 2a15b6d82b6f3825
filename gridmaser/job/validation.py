"""Checking the values of a job's tables, with messages that name the key."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import TypeVar

from pydantic import ValidationError

from gridmaser.errors import BadInput
from gridmaser.job.axes import AxisValue, Bounds, Section, expanded, rounded
from gridmaser.job.sections import CASE, SECTION_OF, SECTIONS

T = TypeVar("T", bound=Section)


@contextlib.contextmanager
def _blaming(place: str, known_key: str = "") -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        location = first["loc"][:1]
        if location == ("component",):
            # With the component's number and its key.
            location = first["loc"][:3]
        inner = [part for part in location if part != known_key]
        where = ".".join([place, *map(str, inner)])
        if first["type"] == "missing":
            raise BadInput(f"{where} is missing.") from None
        cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        # pydantic writes out every zero of a limit.
        cause = re.sub(r"[\d.]*0{7}\d*", lambda number: f"{float(number[0]):g}", cause)
        raise BadInput(f"{where} = {first['input']!r:.80}: {cause}.") from None
    except ValueError as error:
        raise BadInput(f"{place}: {error}.") from None


def validated(section: type[T], name: str, table: Mapping[str, object]) -> T:
    with _blaming(name):
        return section.model_validate(table)


def axis_values(place: str, key: str, given: object) -> list[AxisValue]:
    """The distinct values of an axis, checked, rounded and sorted."""
    section = SECTIONS[SECTION_OF[key]]
    required = {name: 0 for name, field in section.model_fields.items() if field.is_required()}
    with _blaming(f"{place}.{key}", key):
        listed = expanded(given, is_polar_angle=key in ("theta", "pump_theta"))
        values = [getattr(section.model_validate(required | {key: value}), key) for value in listed]
        if None in values:
            raise ValueError("should not hold None")
    return sorted({rounded(value) if isinstance(value, float) else value for value in values})


def skip_condition(key: str, given: object, axis: list[AxisValue]) -> Bounds | list[AxisValue]:
    """What one key of a [[skip]] matches."""
    if isinstance(given, dict) and given.keys() & {"above", "below"}:
        if isinstance(axis[0], str):
            raise BadInput(f"skip.{key} takes words, not bounds.")
        return validated(Bounds, f"skip.{key}", given)
    if key == CASE:
        return _case_labels(given, axis)
    return axis_values("skip", key, given)


def _case_labels(given: object, labels: list[AxisValue]) -> list[AxisValue]:
    by_text = {str(label).lower(): label for label in labels}
    with _blaming("skip.case"):
        texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in expanded(given, False)]
    for text in texts:
        if text.lower() not in by_text:
            raise BadInput(f"skip.case = {text}: no case has that label.")
    return [by_text[text.lower()] for text in texts]
