"""Which column of a table holds which quantity, its error, or its limit flag."""

import re
from collections.abc import Iterable, Mapping

from gridmaser.analysis.observed.sheet import Column, folded
from gridmaser.errors import BadInput, suggestion

_FORMS = {
    "_err": ("{}err", "{}error", "e{}", "err{}", "sigma{}", "{}unc"),
    "_limit": ("l{}", "{}limit", "{}lim"),
}


def parse_columns(texts: Iterable[str]) -> dict[str, str]:
    """`--column QUANTITY=HEADING` options."""
    pairs = [text.partition("=") for text in texts]
    if bad := [role for role, equals, heading in pairs if not equals or not heading.strip()]:
        raise BadInput(f"--column {bad[0]}: write it as QUANTITY=HEADING, such as m_l=Pl.")
    return {role.strip(): heading.strip() for role, _, heading in pairs}


class Headings:
    """`spellings` gives each role's usual headings, and `chosen` the user's own for some roles."""

    def __init__(self, spellings: Mapping[str, tuple[str, ...]], chosen: Mapping[str, str]) -> None:
        known = {f"{role}{suffix}".lower(): f"{role}{suffix}" for role in spellings for suffix in ("", *_FORMS)}
        for role in chosen:
            if role.lower() not in known:
                raise BadInput(f"--column {role}: there is no such quantity. {suggestion(role, known.values())}")
        self.chosen = {known[role.lower()]: heading for role, heading in chosen.items()}
        self.spellings = {
            role: (Column.of(self.chosen[role]).name,) if role in self.chosen else names
            for role, names in spellings.items()
        }

    def _usual_role(self, column: Column) -> str | None:
        for role, names in self.spellings.items():
            for name in map(folded, names):
                if folded(column.name) == name and role not in self.chosen:
                    return role
                for suffix, forms in _FORMS.items():
                    # A prefix needs its separator: "el" is no error of "l", and "E_" is CDS's upper error.
                    joined = folded(column.name) in (form.format(name) for form in forms)
                    apart = folded(column.name).startswith(name) or re.match(r"[a-zA-Z]+[_ -]", column.name)
                    if joined and apart and role + suffix not in self.chosen:
                        return role + suffix
        return None

    def roles(self, columns: list[Column]) -> list[str | None]:
        found = [self._usual_role(column) for column in columns]
        for role, heading in self.chosen.items():
            exact = [n for n, column in enumerate(columns) if heading in (column.heading, column.name)]
            for number in (exact or [n for n, column in enumerate(columns) if folded(column.name) == folded(heading)])[
                :1
            ]:
                found[number] = role
        return found

    def places(self, columns: list[Column], source: str) -> dict[str, int]:
        """The column of each role that the table has."""
        places: dict[str, int] = {}
        for number, role in enumerate(self.roles(columns)):
            if role in places:
                both = f"{columns[places[role]].heading} and {columns[number].heading}"
                raise BadInput(f"{source}: there are two columns for {role}, {both}; choose one with --column.")
            if role:
                places[role] = number
        for role in self.chosen.keys() - places.keys():
            advice = suggestion(self.chosen[role], [column.name for column in columns])
            raise BadInput(f"{source} has no column {self.chosen[role]} for {role}. {advice}")
        return places
