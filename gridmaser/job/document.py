"""A job as nested tables: read from TOML, its keys put in their proper spelling, and overridden."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gridmaser.errors import BadInput, suggestion, warn
from gridmaser.files import MOST_NESTING, local_path
from gridmaser.job.case_files import case_rows
from gridmaser.job.sections import (
    CASE,
    CHAIN_KEYS,
    EXTRA_AXES,
    SECTION_OF,
    SECTIONS,
    SHORTHANDS,
    LineComponent,
    in_unit_of_key,
)
from gridmaser.job.unstated import plain, without_unstated

# Nested tables as TOML has them. Their values have no type until `validation.py` has checked them.
Document = dict[str, Any]
_AXES = [*SECTIONS["sweep"].model_fields, *EXTRA_AXES]
_INNER_KEYS = ("start", "stop", "step", "num", "spacing", "above", "below")
# The key of [sweep] that names a table of cases.
CASES = "cases"
_BARE_KEYS = SECTION_OF | {CASES: "sweep"}
_SECOND_SEEDS = ("counter_seed", "counter_seed_ratio")


def parse_toml(text: str) -> Document:
    code = re.sub(r"#.*", "", text)
    # The parser takes quadratic time on long dotted keys and recurses on brackets.
    if any(part.count(".") > MOST_NESTING for part in re.split(r"[,=\n]", code)):
        raise BadInput(f"keys are nested deeper than the limit of {MOST_NESTING}.")
    depth = 0
    for bracket in re.findall(r"[][{}]", code):
        if bracket in "[{":
            depth += 1
        else:
            depth -= 1
        if depth > MOST_NESTING:
            raise BadInput(f"values are nested deeper than the limit of {MOST_NESTING}.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        if line:
            culprit = text.split("\n")[int(line[1]) - 1]
            shown = f": {culprit.strip()[:80]}"
        else:
            shown = "."
        raise BadInput(f"not valid TOML: {error}{shown}") from error


def _spelled(key: object, known: Iterable[str], place: str) -> str:
    names = {name.lower(): name for name in known}
    folded = str(key).strip().lower()
    if folded in names:
        return names[folded]
    home = next((section for name, section in SECTION_OF.items() if name.lower() == folded), None)
    if place == "case." and home:
        advice = f"It cannot differ from case to case, so it belongs under [{home}]."
    elif home:
        advice = f"It belongs under [{home}]."
    else:
        advice = suggestion(folded, names.values())
    raise BadInput(f"unknown key {place}{key}. {advice}")


def _respelled(table: object, known: Iterable[str], place: str) -> Document:
    """The table with each key in its proper spelling, and each value in that key's unit."""
    if not isinstance(table, Mapping):
        raise BadInput(f"{place.rstrip('.') or 'a job'} should be a table of keys, not {table!r:.60}.")
    result = {}
    for key, value in table.items():
        name = _spelled(key, known, place)
        if name in result:
            raise BadInput(f"{place}{name} is given twice, in different letter cases; keep one.")
        result[name] = in_unit_of_key(name, value)
    return result


def _axis_table(table: object, place: str, other_key: str) -> Document:
    def respelled_item(item: object, key: str) -> object:
        if isinstance(item, Mapping):
            return _respelled(item, _INNER_KEYS, f"{place}{key}.")
        return item

    axes: Document = {}
    for key, value in _respelled(table, [*_AXES, other_key], place).items():
        if key == CASES:
            axes[key] = value
        elif isinstance(value, list | tuple):
            axes[key] = [respelled_item(item, key) for item in value]
        else:
            axes[key] = respelled_item(value, key)
    return axes


def _cases(listed: object, named: object, folder: Path) -> list[Document]:
    """The rows of [[case]] tables, or of the table that `sweep.cases` names."""
    if listed and named is not None:
        raise BadInput("sweep.cases and [[case]] both list cases; keep one.")
    if isinstance(named, str | Path):
        named = folder / local_path(named)
    rows = case_rows(listed or [] if named is None else named)
    return [_respelled(row, [CASE, *CHAIN_KEYS], "case.") for row in rows]


def normalized(document: Mapping[str, Any], folder: Path = Path()) -> Document:
    """A copy with every section present and every key known, in its proper case. None means not given.

    So does a value that `Job.to_dict` filled in. A file of cases is read, from `folder` if its name is relative.
    """
    given = _respelled(document, [*SECTIONS, "skip", CASE], "")
    result: Document = {}
    for name, section in SECTIONS.items():
        table = given.get(name, {})
        if name == "sweep":
            table = _axis_table(table, "sweep.", CASES)
        else:
            table = _respelled(table, section.model_fields, f"{name}.")
        result[name] = {key: value for key, value in table.items() if value is not None}
    cases = _cases(given.get(CASE), result["sweep"].pop(CASES, None), folder)
    result.update(without_unstated(result))
    result[CASE] = cases
    parts = result["line"].get("component")
    if parts:
        known = LineComponent.model_fields
        if not isinstance(parts, list | tuple):
            parts = [parts]
        result["line"]["component"] = [_respelled(part, known, "line.component.") for part in parts]
    skips = given.get("skip", [])
    if not isinstance(skips, list):
        skips = [skips]
    result["skip"] = [_axis_table(skip, "skip.", CASE) for skip in skips]
    return result


def overlapping_keys(key: str) -> set[str]:
    """The keys that set the same quantity as this one."""
    if key in _SECOND_SEEDS:
        return set(_SECOND_SEEDS)
    return {key, *SHORTHANDS.get(key, ()), *(short for short, keys in SHORTHANDS.items() if key in keys)}


def overridden(document: Mapping[str, Any], settings: Iterable[str]) -> Document:
    """Apply `section.key=value` settings, each replacing whatever else set that quantity."""
    result = normalized(document)
    earlier: dict[str, str] = {}
    for setting in settings:
        target, equals, text = setting.partition("=")
        if not equals:
            raise BadInput(f"--set {setting}: write it as section.key=value.")
        section, _, key = target.strip().rpartition(".")
        section = section or _BARE_KEYS[_spelled(key, _BARE_KEYS, "")]
        is_prose = section.strip().lower() == "about"
        change = normalized({section: {key: _typed_value(text, is_prose)}})
        result["skip"] += change["skip"]
        _apply(result, change)
        for table in (change[name] for name in SECTIONS):
            for given in table:
                # alpha_plus after alpha changes only half of that.
                for other in earlier.keys() & (overlapping_keys(given) - {"alpha", "eta"} | {given}):
                    warn(f"--set {setting} replaces --set {earlier.pop(other)}; an axis takes a list, such as 1,2.")
                earlier[given] = setting
    return result


def _typed_value(text: str, is_prose: bool) -> object:
    """What follows the = of a setting: TOML, or else a list with commas between its values, or else a word."""
    if is_prose and not text.lstrip().startswith(("[", '"', "'")):
        return text
    try:
        return parse_toml(f"value = {text}")["value"]
    except BadInput:
        if "," in text and not is_prose and text.lstrip()[:1] not in "[{":
            return text.split(",")
        return text


def with_keys(document: Mapping[str, Any], keys: Mapping[str, Any]) -> Document:
    """The same, for keys by their bare names. A list makes a key an axis, and None gives it its default."""
    result = normalized(document)
    bare = {key: value for key, value in keys.items() if key != "skip"}
    for key, value in _respelled(bare, _BARE_KEYS, "").items():
        if key == CASES:
            result[CASE] = []
        elif value is None:
            _replace(result, SECTION_OF[key], {key: None})
    if "skip" in keys:
        result["skip"] = keys["skip"] or []
    _apply(result, normalized(from_bare_keys(bare)))
    return normalized(result)


def _apply(document: Document, change: Document) -> None:
    if change[CASE]:
        for key in set(CHAIN_KEYS).intersection(*change[CASE]):
            _replace(document, SECTION_OF[key], {key: None})
            del document[SECTION_OF[key]][key]
        document[CASE] = change[CASE]
    for name in SECTIONS:
        _replace(document, name, change[name])


def _replace(document: Document, section: str, table: Document) -> None:
    for key, value in table.items():
        for short, keys in SHORTHANDS.items():
            # Setting alpha_plus leaves alpha_minus as `alpha` had it.
            if key in keys and len(keys) > 1:
                for home in (document["model"], document["sweep"], *document[CASE]):
                    if short in home:
                        home |= dict.fromkeys(keys, home.pop(short))
        for other in overlapping_keys(key):
            for home in (document["sweep"], document[SECTION_OF[other]], *document[CASE]):
                home.pop(other, None)
        document[section][key] = value
    if table and not any(row.keys() - {CASE} for row in document[CASE]):
        document[CASE] = []


def from_bare_keys(keys: Mapping[str, Any]) -> Document:
    """The job that keys without sections describe. A list makes a key of [model] or [line] an axis."""
    document: Document = {name: {} for name in SECTIONS}
    for key, value in _respelled(keys, _BARE_KEYS, "").items():
        section = _BARE_KEYS[key]
        if key in EXTRA_AXES and not is_single(value):
            section = "sweep"
        document[section][key] = plain(value)
    return document


def is_single(value: object) -> bool:
    """Whether a value is one number or word, rather than a list or a range."""
    return not isinstance(value, list | tuple | range | Mapping) and getattr(value, "ndim", 0) == 0
