"""Which column of a table holds which quantity, its error, or its limit flag."""

import functools
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from gridmaser.analysis.observed.sheet import Column
from gridmaser.analysis.observed.typography import folded, plain
from gridmaser.analysis.observed.units import scale_of
from gridmaser.errors import BadInput, suggestion, warn

ERROR_SUFFIXES = ("_err", "_err_above", "_err_below")
SUFFIXES = (*ERROR_SUFFIXES, "_limit")


def _one_sided(*words: str) -> tuple[str, ...]:
    patterns = ("{{}}err{0}", "{{}}error{0}", "{{}}{0}err", "{{}}{0}error", "e{{}}{0}", "err{0}{{}}")
    return tuple(pattern.format(word) for word in words for pattern in patterns)


_FORMS = {
    "_err": ("{}err", "{}error", "e{}", "err{}", "error{}", "sigma{}", "{}sigma", "{}unc", "{}uncertainty"),
    "_err_above": ("{}errp", *_one_sided("above", "up", "upper", "hi", "high", "plus", "pos")),
    "_err_below": ("{}errm", *_one_sided("below", "down", "lower", "lo", "low", "minus", "neg")),
    "_limit": ("l{}", "{}limit", "{}lim"),
}
_SIGN_WORDS = {"+": "plus", "-": "minus"}
_PREFIX = re.compile(r"[a-zA-Z]+[_ -]|σ")
# Such a heading belongs to the column on its left.
_BARE_ERROR = re.compile(r"err\.?|error|unc\.?|uncertainty|±|\+/?-", re.IGNORECASE)


def parse_pairs(texts: Iterable[str], option: str, form: str) -> dict[str, str]:
    """Repeated options such as `--column m_l=Pl`. `form` shows how to write one."""
    pairs: dict[str, str] = {}
    for text in texts:
        key, _, value = text.partition("=")
        if not value.strip():
            raise BadInput(f"{option} {key}: write it as {form}.")
        for earlier in [earlier for earlier in pairs if earlier.lower() == key.strip().lower()]:
            warn(f"{option} names {earlier} twice, so only the last is used, and not {pairs.pop(earlier)}.")
        pairs[key.strip()] = value.strip()
    return pairs


def parse_columns(texts: Iterable[str]) -> dict[str, str]:
    """`--column QUANTITY=HEADING` options."""
    return parse_pairs(texts, "--column", "QUANTITY=HEADING, such as m_l=Pl")


def quantity_of(role: str) -> str:
    """m_l, for m_l itself, its error or its limit flag."""
    for suffix in SUFFIXES:
        role = role.removesuffix(suffix)
    return role


def is_bare_error(heading: str) -> bool:
    return bool(_BARE_ERROR.fullmatch(heading))


def _is_logarithm(column: Column) -> bool:
    try:
        return scale_of(column.units).base is not None
    except ValueError:
        return False


@functools.lru_cache(maxsize=1000)
def _headings_of(role: str, names: tuple[str, ...]) -> dict[str, tuple[str, bool]]:
    """For each folded heading of a quantity or of its errors: its role, and whether it starts with a prefix."""
    found = {}
    for name in map(folded, names):
        for suffix, forms in _FORMS.items():
            for form in forms:
                found[form.format(name)] = (role + suffix, not form.startswith("{"))
        found[name] = (role, False)
    return found


class Headings:
    """`spellings` gives each role's usual headings, and `chosen` the user's own, or a column's number from 1.

    A row that names one of the `telling` roles may be a table's header.
    """

    def __init__(
        self, spellings: Mapping[str, tuple[str, ...]], chosen: Mapping[str, str | int], telling: Collection[str]
    ) -> None:
        self.spellings = spellings
        self.telling = set(telling)
        known = {f"{role}{suffix}".lower(): f"{role}{suffix}" for role in spellings for suffix in ("", *SUFFIXES)}
        self.chosen: dict[str, Column] = {}
        for role, heading in chosen.items():
            if role.lower() not in known:
                raise BadInput(f"--column {role}: there is no such quantity. {suggestion(role, known.values())}")
            self.chosen[known[role.lower()]] = Column.of(str(heading))

    @property
    def has_numbers(self) -> bool:
        """Whether the user counts columns, so that the table needs no header."""
        return any(choice.name.isdecimal() for choice in self.chosen.values())

    def _chosen_place(self, role: str, columns: list[Column], by_number: bool) -> int | None:
        choice = self.chosen[role]
        if choice.name.isdecimal() and not by_number:
            return None
        as_written = [n for n, column in enumerate(columns) if plain(choice.heading) == plain(column.heading)]
        by_name = [n for n, column in enumerate(columns) if choice.name == column.name]
        loosely = [n for n, column in enumerate(columns) if folded(choice.name) == folded(column.name)]
        if not as_written and choice.name.isdecimal() and 1 <= int(choice.name) <= len(columns):
            return int(choice.name) - 1
        found = as_written or by_name or loosely
        # Of T and log T, take the one that was asked for.
        found.sort(key=lambda n: _is_logarithm(columns[n]) != _is_logarithm(choice))
        return next(iter(found), None)

    def _usual_roles(self, columns: list[Column], chosen_places: Mapping[str, int]) -> list[str | None]:
        by_heading: dict[str, tuple[str, bool]] = {}
        for role, names in self.spellings.items():
            if role in chosen_places:
                names = (columns[chosen_places[role]].name,)
            elif role in self.chosen:
                names = ()
            by_heading |= _headings_of(role, names)

        roles: list[str | None] = [None] * len(columns)
        for place, column in enumerate(columns):
            # Folding would lose the sign of m_l_err-.
            name = column.name
            if name[-1:] in _SIGN_WORDS:
                name = name[:-1] + _SIGN_WORDS[name[-1]]
            role, is_prefixed = by_heading.get(folded(name), ("", False))
            # A prefix needs its separator: "el" is no error of "l".
            if role and role not in self.chosen and (not is_prefixed or _PREFIX.match(column.name)):
                roles[place] = role
        return roles

    def roles(self, columns: list[Column], by_number: bool = True) -> list[str | None]:
        """Each column's role, or None."""
        chosen_places = {}
        for role in self.chosen:
            place = self._chosen_place(role, columns, by_number)
            if place is not None:
                chosen_places[role] = place
        roles = self._usual_roles(columns, chosen_places)
        for role, place in chosen_places.items():
            roles[place] = role

        for place in range(1, len(columns)):
            left = roles[place - 1]
            is_free = roles[place] is None and f"{left}_err" not in roles
            if is_free and left in self.spellings and left != "name" and is_bare_error(columns[place].name):
                roles[place] = f"{left}_err"
        for quantity in self.spellings:
            _settle_twins(quantity, roles, columns)
        return roles

    def score(self, cells: Iterable[str]) -> int:
        """How well a row passes for the header: 0 not at all, 1 perhaps, 2 surely."""
        roles = set(self.roles([Column.of(cell) for cell in cells], by_number=False)) - {None}
        if not roles & self.telling:
            return 0
        return min(len(roles), 2)

    def missing(self, columns: list[Column]) -> list[str]:
        """The roles whose chosen column the table lacks."""
        return [role for role in self.chosen if self._chosen_place(role, columns, by_number=True) is None]

    def require_chosen(self, columns: list[Column], source: str) -> None:
        missing = self.missing(columns)
        if not missing:
            return
        choice = self.chosen[missing[0]]
        advice = suggestion(choice.heading, [column.name for column in columns])
        if choice.name.isdecimal():
            advice = f"Its columns count from 1 to {len(columns)}."
        raise BadInput(f"{source} has no column {choice.heading} for {missing[0]}. {advice}")

    def places(self, columns: list[Column], source: str, quantities: Collection[str]) -> dict[str, int]:
        """The column of each role that the table has for these quantities."""
        roles = self.roles(columns)
        places: dict[str, int] = {}
        for place, role in enumerate(roles):
            if role is None or quantity_of(role) not in quantities:
                continue
            if role in places:
                both = f"{columns[places[role]].heading} and {columns[place].heading}"
                raise BadInput(
                    f"{source}: there are two columns for {role}, {both}; choose one with --column, by its heading "
                    "or its number."
                )
            places[role] = place
        for role in self.chosen:
            if role not in roles and role not in self.missing(columns):
                raise BadInput(f"{source}: --column gives the column {self.chosen[role].heading} to two quantities.")
        return places

    def column(self, role: str, columns: list[Column], place: int) -> Column:
        """With any unit that the user adds, as in `velocity=2 (m/s)`. A bare "error" has that of its value."""
        column = columns[place]
        if role not in self.chosen and not column.units:
            # An error shares the unit that the user gives its quantity.
            role = quantity_of(role)
        if role in self.chosen:
            added = [written for written in self.chosen[role].units if written not in column.units]
            column = replace(column, units=(*column.units, *added))
        if place > 0 and is_bare_error(column.name) and not column.units:
            column = replace(column, units=columns[place - 1].units)
        return column


def _settle_twins(quantity: str, roles: list[str | None], columns: list[Column]) -> None:
    """Where two columns have one role, tell them apart if a convention does."""
    values = [place for place, role in enumerate(roles) if role == quantity]
    if len(values) == 2 and _is_logarithm(columns[values[0]]) != _is_logarithm(columns[values[1]]):
        # The number itself comes before its logarithm.
        values.sort(key=lambda place: _is_logarithm(columns[place]))
        roles[values.pop()] = None

    errors = [place for place, role in enumerate(roles) if role == f"{quantity}_err"]
    if len(errors) != 2 or not values:
        return
    errors.sort(key=lambda place: columns[place].name)
    alike = [place for place in errors if _is_logarithm(columns[place]) == _is_logarithm(columns[values[0]])]
    if [columns[place].name[:2] for place in errors] == ["E_", "e_"]:
        # CDS's upper and lower errors.
        roles[errors[0]] = f"{quantity}_err_above"
        roles[errors[1]] = f"{quantity}_err_below"
    elif len(alike) == 1:
        errors.remove(alike[0])
        roles[errors[0]] = None
