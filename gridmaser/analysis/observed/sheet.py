"""A table as columns and rows of cells, whatever format it came in."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from gridmaser.analysis.observed.cells import Content
from gridmaser.analysis.observed.typography import plain
from gridmaser.analysis.observed.units import LOGARITHM, POWER_OF_TEN, WrittenUnit, is_unit
from gridmaser.errors import warn

MOST_SHOWN = 10
# A pair of brackets, which may hold one more.
GROUP = r"[(\[](?:[^()\[\]]|[(\[][^()\[\]]*[)\]])*[)\]]"

_LONGEST_HEADING = 100
_GROUP = re.compile(GROUP)
_FOOTNOTE = re.compile(r"\^\(?[a-z*†‡](?:,[a-z])*\)?(?![a-z])|[*†‡§]+(?= |$)|(?<=[)\]])\^\d$|\(ref\. [^()]*\)")
_ERROR_OF = re.compile(rf"^(?P<word>σ|sigma|err|error|e)(?P<group>{GROUP})", re.IGNORECASE)
_ERROR_PREFIX = r"(?:(?:e|l|err|error|sigma)[_ ]|σ[_ ]?)?"
_LOGARITHM_OF = re.compile(rf"^(?P<word>{_ERROR_PREFIX}{LOGARITHM}) ?(?P<group>{GROUP})", re.IGNORECASE)
_LOGARITHM_FIRST = re.compile(rf"(?P<before>{_ERROR_PREFIX})(?P<word>{LOGARITHM})[_ ]*(?P<after>.+)", re.IGNORECASE)
_LOGARITHM_LAST = re.compile(rf"(?P<before>.+?)[_ ](?P<word>{LOGARITHM}|dex)(?P<after>[_ ].*|)", re.IGNORECASE)
_POWER_FIRST = re.compile(rf"(?P<power>{POWER_OF_TEN}) ?[×x*·]? ?(?P<name>[^\W\d].*)")
_POWER_LAST = re.compile(rf"(?P<name>.+?)(?: ?[×*·] ?|[ _]x ?|[ _])(?P<power>{POWER_OF_TEN}.*)")
_OVER_UNIT = re.compile(r"(?P<name>.+?) ?(?:/|,| in ) ?(?P<unit>.*)")
# astropy knows many more, such as Tb for a terabit.
_USUAL_UNIT = re.compile(r"%|°|deg|rad|dex|k?m/s|k?m s.*|m?K(?:.?sr)?|m?Jy(?:/beam)?|10\^.*")
# v_rad is a radial velocity, and no V in radians.
_UNIT_LAST = re.compile(r"(?!v_?rad$)(?P<name>.+?)(?P<unit>%|°|percent|pct|deg|rad)", re.IGNORECASE)
# An exported table's fwhm and fwhm_kms differ, and v_kms is no Stokes V.
_UNIT_AFTER_UNDERSCORE = re.compile(r"(?!fwhm|v_km)(?P<name>.+?)_(?P<unit>kms|km_s|[kMG]?Hz)", re.IGNORECASE)


def listed(items: list[str]) -> str:
    """The first few, and how many more there are."""
    text = ", ".join(items[:MOST_SHOWN])
    if len(items) > MOST_SHOWN:
        text += f" and {len(items) - MOST_SHOWN:,} more"
    return text


def unit_text(units: Iterable[WrittenUnit]) -> str:
    """For messages and labels."""
    texts = []
    for written in units:
        text = str(written)
        if _GROUP.fullmatch(text):
            text = text[1:-1].strip()
        texts.append(text)
    return " ".join(dict.fromkeys(texts))


@dataclass(frozen=True)
class Column:
    """`name` is the heading without its `units`: all that the table says of the unit, power of ten and logarithm."""

    heading: str
    name: str
    units: tuple[WrittenUnit, ...] = ()

    @classmethod
    def of(cls, heading: str, *units: WrittenUnit) -> "Column":
        """Take apart a heading such as `m_l (%)`, `EVPA [deg]`, `log(T/K sr)` or `p_c × 10^3`."""
        name = plain(heading[:_LONGEST_HEADING]).lstrip("# ")
        name = _FOOTNOTE.sub("", name)
        name = _ERROR_OF.sub(_without_brackets, name)
        name = _LOGARITHM_OF.sub(_without_brackets, name)
        found = _GROUP.findall(name)
        name = " ".join(_GROUP.sub(" ", name).split())

        over = _OVER_UNIT.fullmatch(name)
        if over and (not over["unit"] or is_unit(over["unit"])):
            name = over["name"]
            found.append(over["unit"])
        power = _POWER_FIRST.fullmatch(name) or _POWER_LAST.fullmatch(name)
        if power:
            name = power["name"]
            found.append("×" + power["power"])
        logarithm = _LOGARITHM_FIRST.fullmatch(name) or _LOGARITHM_LAST.fullmatch(name)
        if logarithm:
            name = logarithm["before"] + logarithm["after"]
            found.append(logarithm["word"])
        suffix = _UNIT_LAST.fullmatch(name) or _UNIT_AFTER_UNDERSCORE.fullmatch(name)
        if suffix:
            name = suffix["name"]
            # Such headings are often in small letters, and nobody means millihertz.
            found.append(suffix["unit"].replace("mhz", "MHz"))
        return cls(heading, name.strip(" _") or heading, (*filter(None, found), *units))

    @property
    def unit(self) -> str:
        return unit_text(self.units)

    @property
    def label(self) -> str:
        """The heading, with the units that it does not show itself."""
        own = Column.of(self.heading).units
        others = unit_text(written for written in self.units if str(written) not in own)
        if others in self.heading:
            return self.heading
        return f"{self.heading} ({others})"


def _without_brackets(found: re.Match[str]) -> str:
    """log(T) is the logarithm of T, and σ(T) its error; but the brackets of σ(%) hold a unit."""
    inside = found["group"][1:-1]
    if _USUAL_UNIT.fullmatch(inside):
        return found[0]
    return f"{found['word']}_{inside}"


@dataclass(frozen=True)
class Row:
    """`number` is the line in a text file, or else the row's number. `section` is the last heading within the table."""

    number: int
    cells: list[Content]
    section: str = ""

    def cell(self, place: int | None) -> Content:
        """Empty if there is no such column, or if the row ends before it."""
        if place is None or place >= len(self.cells):
            return ""
        return self.cells[place]


@dataclass(frozen=True)
class Sheet:
    """`title` tells the tables of one file apart, and `comments` holds the text or keywords above this one."""

    source: str
    columns: list[Column]
    rows: list[Row]
    counts: str = "line"
    title: str = ""
    comments: list[str] = field(default_factory=list)
    is_spaced: bool = False
    is_latex: bool = False

    @property
    def name(self) -> str:
        if self.title:
            return f"{self.source}, {self.title}"
        return self.source

    def place(self, row: Row) -> str:
        if self.counts == "line":
            return f"{self.source}, line {row.number}"
        return f"{self.name}, row {row.number}"

    def warn_of_short_rows(self) -> None:
        """CSV and LaTeX let a row end early. But it looks the same if a cell was left out further to the left."""
        headed = max((number for number, column in enumerate(self.columns, 1) if column.heading), default=0)
        short = [str(row.number) for row in self.rows if len(row.cells) < headed and any(row.cells)]
        if short:
            warn(
                f"{self.source}: these {self.counts}s have fewer cells than the header, and are read as lacking the "
                f"last ones; check that no value has moved to the left: {listed(short)}."
            )

    def check_length(self, row: Row) -> None:
        """Raises ValueError if the row's cells may stand under the wrong headings."""
        counts = f"it has {len(row.cells)} cells for {len(self.columns)} headings"
        if self.is_spaced and len(row.cells) > len(self.columns):
            raise ValueError(f'{counts}; spaces part the cells, so put a name with spaces in quotes: "R Cas"')
        if self.is_spaced and len(row.cells) < len(self.columns):
            raise ValueError(f"{counts}; write - where there is no data, and # before a line that is no row")
        has_more = any(cell != "" for cell in row.cells[len(self.columns) :])
        if has_more and self.is_latex:
            raise ValueError(rf"{counts}; end each row with \\, and write % as \% and & as \&")
        if has_more:
            raise ValueError("it has more cells than the header; put decimal commas and names with commas in quotes")
