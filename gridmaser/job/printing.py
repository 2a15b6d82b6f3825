"""A job written out, as tables or as TOML, in a way that keeps what was stated apart from what follows from it."""

import copy

import tomli_w

from gridmaser.job.document import Document, overlapping_keys
from gridmaser.job.sections import CASE, SECTION_OF
from gridmaser.job.unstated import unstated

KEYED_SECTIONS = ("grid", "model", "line", "solver", "output")
_COMMENT_NOTE = "# A key in a comment follows from the others. Remove its # to hold it at that value.\n"


def follows_from_others(key: str) -> bool:
    """Whether a key's default depends on other keys."""
    return SECTION_OF[key] == "line" or key in ("varpi_step", "varpi_bins", "transfer", "counter_doppler", "tolerance")


def _stated_as(key: str, stated: Document) -> dict[str, float] | None:
    """None if the key's value was stated. Otherwise, the stated keys that stand in its place."""
    if key == "doppler_width" and "doppler_width_kms" in stated:
        # Unlike the other shorthands, this one means another value once the frequency changes.
        return {"doppler_width_kms": stated["doppler_width_kms"]}
    if overlapping_keys(key) & stated.keys():
        return None
    return {}


def marked_tables(resolved: Document, stated: Document) -> Document:
    """Every key, with those that were not stated marked as such."""
    document = copy.deepcopy(resolved | {name: stated[name] for name in (CASE, "about") if stated[name]})
    for name in KEYED_SECTIONS:
        for key, value in document[name].items():
            stated_as = _stated_as(key, stated[name])
            if stated_as is not None:
                document[name][key] = unstated(key, value, stated_as)
    return document


def toml_text(resolved: Document, stated: Document) -> str:
    """Every key, but as a comment where a change to another key should change it too."""
    tables = {name: stated[name] for name in ("about", "sweep", "skip", CASE) if stated[name]}
    parts = [tomli_w.dumps(tables)]
    has_comments = False
    for name in KEYED_SECTIONS:
        live: Document = {}
        derived: Document = {}
        for key, value in resolved[name].items():
            stated_as = _stated_as(key, stated[name])
            if stated_as is not None and follows_from_others(key):
                derived[key] = value
                live |= stated_as
            else:
                live[key] = value
        # The resolved job leaves these out while they give ray 2 the seed of ray 1.
        live |= {key: stated[name][key] for key in overlapping_keys("counter_seed") & stated[name].keys()}
        text = tomli_w.dumps({name: live})
        if "doppler_width_kms" in live:
            derived.pop("doppler_width", None)
        if derived:
            has_comments = True
            text = _with_comments(text, name, tomli_w.dumps({name: derived}))
        parts.append(text)
    if has_comments:
        parts.insert(0, _COMMENT_NOTE)
    return "\n".join(parts)


def _with_comments(table: str, name: str, derived: str) -> str:
    """A table's text with other keys as comments. They go before any [[line.component]], which would claim them."""
    heading = f"[{name}]\n"
    comments = "".join(f"# {line}".rstrip() + "\n" for line in derived.removeprefix(heading).splitlines())
    keys, opening, components = table.removeprefix(heading).partition("[[")
    return heading + keys + comments + opening + components
