"""Cases: clouds that each set several keys together, and that make one dimension of a sweep."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from gridmaser.errors import BadInput
from gridmaser.job.axes import MOST_AXIS_VALUES, AxisValue
from gridmaser.job.document import Document, is_single
from gridmaser.job.parameters import value_of
from gridmaser.job.sections import CASE, CHAIN_KEYS, SECTION_OF, SECTIONS
from gridmaser.job.validation import axis_values, validated

Label = int | str
# The defaults of other keys depend on these.
_DECIDING_KEYS = ("name", "frequency", "transfer")


@dataclass(frozen=True)
class Cases:
    """`columns` has every case's value of each key. `stated` has the rows without the defaults that fill them up."""

    labels: list[Label]
    columns: dict[str, list[Any]]
    stated: list[Document]

    @property
    def rows(self) -> list[Document]:
        """With every key, and with the label of each if the cases are not simply counted."""
        return [row | self.keys_of(number) for number, row in enumerate(self.stated)]

    def keys_of(self, number: int) -> dict[str, AxisValue]:
        return {key: values[number] for key, values in self.columns.items()}

    def columns_at(self, labels: Iterable[AxisValue]) -> dict[str, list[Any]]:
        """The columns for these cases, in this order."""
        number_of: dict[AxisValue, int] = {label: number for number, label in enumerate(self.labels)}
        try:
            numbers = [number_of[label] for label in labels]
        except KeyError as error:
            raise BadInput(f"This sweep's job has no case {error}; give the cases their own labels back.") from None
        return {key: [values[number] for number in numbers] for key, values in self.columns.items()}


def take_cases(given: Document) -> Cases:
    """Check a job's cases. A key that only some of them set is moved from its section into the others."""
    rows = given[CASE]
    if len(rows) > MOST_AXIS_VALUES:
        raise BadInput(f"there are {len(rows):,} cases, above the limit of {MOST_AXIS_VALUES:,}.")
    labels = _labels(rows)
    keys = [key for key in CHAIN_KEYS if any(key in row for row in rows)]
    if rows and not keys:
        raise BadInput("the cases set no key. Give each some, such as B and n_e.")
    shared = {key: _take_shared_value(given, key) for key in keys if not all(key in row for row in rows)}
    is_counted = labels == list(range(len(rows)))
    stated = []
    for label, row in zip(labels, rows, strict=True):
        own = {key: value for key, value in (shared | row).items() if value is not None}
        checked = {key: _checked(label, key, own[key]) for key in keys if key in own}
        stated.append(checked if is_counted else {CASE: label} | checked)
    columns = {
        key: [
            row[key] if key in row else _default(given, key, row, label)
            for label, row in zip(labels, stated, strict=True)
        ]
        for key in keys
    }
    return Cases(labels, columns, stated)


def _labels(rows: list[Document]) -> list[Label]:
    """Whole numbers if they all are; by default the cases are counted from 0."""
    texts = [str(row[CASE]).strip() for row in rows if CASE in row]
    if not texts:
        return list(range(len(rows)))
    if len(texts) < len(rows):
        raise BadInput("some cases have a label in `case` and some have none; label all of them, or none.")
    label, count = Counter(map(str.lower, texts)).most_common(1)[0]
    if count > 1:
        raise BadInput(f"{count} cases have the label {label}; give each its own.")
    if all(re.fullmatch(r"0|-?[1-9]\d{0,14}", text) for text in texts):
        return [int(text) for text in texts]
    return [*texts]


def _take_shared_value(given: Document, key: str) -> object:
    """The one value that the job gives a key outside its cases, or None."""
    for section in ("sweep", SECTION_OF[key]):
        if key in given[section]:
            values = axis_values(section, key, given[section][key])
            if len(values) == 1:
                del given[section][key]
                return values[0]
    return None


def _checked(label: Label, key: str, value: object) -> AxisValue:
    if not is_single(value):
        raise BadInput(f"case {label} should have one value of {key}; a key with several belongs under [sweep].")
    return axis_values(f"case[{label}]", key, value)[0]


def _default(given: Document, key: str, row: Document, label: Label) -> AxisValue:
    keys: Document = {"B": 1.0, "n_e": 0.0, "rays": 1}
    for name in ("model", "line"):
        keys |= validated(SECTIONS[name], name, given[name]).model_dump(exclude_none=True, exclude_unset=True)
    variants = [keys | row]
    for axis in given["sweep"].keys() & set(_DECIDING_KEYS):
        values = axis_values("sweep", axis, given["sweep"][axis])
        variants = [variant | {axis: value} for variant in variants for value in values]
    default, *others = {value_of(key, variant) for variant in variants}
    if default is None or others:
        raise BadInput(
            f"case {label} has no {key}, which others have, and there is no one default. Give it in every case, or "
            f"under [{SECTION_OF[key]}] for those that lack it."
        )
    return default
