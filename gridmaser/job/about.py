"""A job's [about] section, as the attributes that data repositories read.

Their names are those of the Attribute Convention for Data Discovery (ACDD 1.3).
"""

import contextlib
from collections.abc import Mapping
from typing import Any

from gridmaser.files import PathLike, read_text
from gridmaser.job.document import normalized, parse_toml
from gridmaser.job.sections import About
from gridmaser.job.validation import validated

UNTITLED = "gridmaser sweep"
_ATTRIBUTE_OF = {
    "title": "title",
    "authors": "creator_name",
    "description": "summary",
    "license": "license",
    "doi": "doi",
}


def read_about(given: PathLike | Mapping[str, object]) -> dict[str, Any]:
    """The checked keys of [about], from a mapping, or from a TOML file with that section or with only its keys."""
    if not isinstance(given, Mapping):
        tables = parse_toml(read_text(given))
        given = next((table for name, table in tables.items() if name.lower() == "about"), tables)
    return validated(About, "about", normalized({"about": given})["about"]).model_dump(exclude_none=True)


def described(attributes: Mapping[str, Any], about: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes with these keys of [about] set. An empty value removes its key."""
    changes = {_ATTRIBUTE_OF[key]: "; ".join(value) if key == "authors" else value for key, value in about.items()}
    if "doi" in about:
        changes |= {"id": about["doi"], "naming_authority": about["doi"] and "org.doi"}
    found = {name: value for name, value in {**attributes, **changes}.items() if name not in changes or value}
    return {"title": UNTITLED} | found


def about_of(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """The keys of [about] that a dataset's attributes give. Whatever else a user has put there is passed over."""
    about: dict[str, Any] = {}
    for key, name in _ATTRIBUTE_OF.items():
        if attributes.get(name) and attributes[name] != UNTITLED:
            with contextlib.suppress(ValueError):
                about |= About.model_validate({key: attributes[name]}).model_dump(exclude_none=True)
    return about


def inherited(about: Mapping[str, Any]) -> dict[str, Any]:
    """What another sweep may take over. A DOI names one dataset, so it stays behind."""
    return {key: value for key, value in about.items() if key != "doi"}
