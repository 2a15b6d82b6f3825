"""Values that `Job.to_dict` fills in, marked so that an edited copy derives them afresh.

Each is an ordinary number, word or list to whoever reads it. Assigning to its key replaces it with a plain value,
so even the same value then counts as stated.
"""

import copy
from collections.abc import Mapping
from typing import Any


class Unstated:
    """The value that was filled in for `key`. `stated_as` has the keys that the job stated in its place."""

    key: str
    original: object
    stated_as: dict[str, float]


class _Float(float, Unstated):
    pass


class _Int(int, Unstated):
    pass


class _Str(str, Unstated):
    pass


class _List(list[object], Unstated):
    pass


_MARKED: dict[type, type] = {float: _Float, int: _Int, str: _Str, list: _List}
_PLAIN = {marked: base for base, marked in _MARKED.items()}


def unstated(key: str, value: object, stated_as: dict[str, float]) -> object:
    """A copy of the value that remembers that it was filled in."""
    _teach_yaml()
    marked = _MARKED[type(value)](value)
    marked.key = key
    marked.original = copy.deepcopy(value)
    marked.stated_as = stated_as
    return marked


def _teach_yaml() -> None:
    """PyYAML, unlike the writers of JSON and TOML, does not take a subclass for its base.

    Each dumper, such as astropy's, copies its parent's rules when it is defined, so each that exists is taught.
    """
    from yaml.representer import SafeRepresenter

    dumpers = [SafeRepresenter]
    for dumper in dumpers:
        dumpers += dumper.__subclasses__()
        for marked in _PLAIN.keys() - dumper.yaml_representers.keys():
            dumper.add_representer(marked, lambda writer, value: writer.represent_data(plain(value)))


def plain(value: object) -> object:
    if isinstance(value, Unstated):
        return _PLAIN[type(value)](value)
    return value


def _is_untouched(key: str, value: object) -> bool:
    """Not if it was moved to another key, or is a list that was changed in place."""
    return isinstance(value, Unstated) and value.key == key and value == value.original


def without_unstated(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """The tables of an edited `to_dict()`, as its job would have stated them.

    A job that only borrows from another, its [grid] say, means those values as they are.
    """
    marked = {name for name, table in tables.items() if any(_is_untouched(*item) for item in table.items())}
    is_edited_copy = len(marked) > 1 and bool(tables["solver"] or tables["output"])
    result: dict[str, dict[str, Any]] = {}
    for name, table in tables.items():
        result[name] = {}
        for key, value in table.items():
            if not (is_edited_copy and _is_untouched(key, value)):
                result[name][key] = plain(value)
                continue
            for other, given in value.stated_as.items():
                if other not in table and other not in tables["sweep"] and key not in tables["sweep"]:
                    result[name][other] = given
    return result
