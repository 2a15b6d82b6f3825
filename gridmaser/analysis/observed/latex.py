"""The rows of LaTeX's tables. astropy reads only a file's first table, and knows no spanning cells or line numbers."""

import re
from collections.abc import Iterator

from gridmaser.analysis.observed.header import TextLine
from gridmaser.analysis.observed.typography import BRACED, from_latex

_ENVIRONMENT = r"(?:tabular[xy]?|longtable|supertabular|xtabular|deluxetable|splitdeluxetable|planotable)\*?"
TABLE_START = re.compile(rf"\\begin\{{{_ENVIRONMENT}\}}")

_OPTION = r"(?:\[[^\]]*\])?"
_WIDTH = r"(?:\{[^{}]*(?:width|\d(?:cm|mm|in|pt))\s*\})?"
_OPENING = re.compile(rf"\\begin\{{{_ENVIRONMENT}\}}\s*{_WIDTH}{_OPTION}\s*(?:\{{(?P<columns>{BRACED})\}})?")
_START_OR_END = re.compile(rf"\\(?P<word>begin|end)\{{{_ENVIRONMENT}\}}")
_COMMENT = re.compile(r"(?<!\\)((?:\\\\)*)%.*")
_DELUXE_HEADER = re.compile(rf"\\tablehead\s*\{{(?P<header>{BRACED})\}}")
_DELUXE_DATA = re.compile(r"\\startdata(?P<data>.*?)(?:\\enddata|$)", re.DOTALL)
# The header and the footers that a longtable repeats on its later pages.
_PAGE_FURNITURE = re.compile(r"\\end(?:firsthead|head).*\\end(?:head|foot|lastfoot)(?![a-z])", re.DOTALL)
_RULES = re.compile(
    r"\\(?:hline|tableline|(?:top|mid|bottom)rule|endhead|endfirsthead|newpage|pagebreak|tablebreak|addlinespace)"
    rf"(?![a-z]){_OPTION}"
    rf"|\\(?:cline|cmidrule|noalign|caption\*?|label|hhline){_OPTION}(?:\([a-z]*\))?\s*\{{{BRACED}\}}"
)
_SECTION = re.compile(rf"\\(?:cutinhead|sidehead)\s*\{{(?P<text>{BRACED})\}}")
_TWO_COLUMN_HEADING = re.compile(r"\\twocolhead")
_SPANNING = re.compile(rf"\\multicolumn\s*\{{?\s*(?P<count>\d{{1,3}})\s*\}}?\s*\{{{BRACED}\}}")
_TOKEN = re.compile(
    r"(?P<row_end>\\\\\*?(?:\[[^\]]*(?:pt|ex|em|mm|cm|in)\])?|\\(?:tabularnewline|cr|nl)(?![a-z]))"
    r"|(?P<open>\{|\\begin\{[^{}]*\})|(?P<close>\}|\\end\{[^{}]*\})|(?P<cell_end>&)|\\."
)
_REPEATED_COLUMNS = re.compile(rf"\*\s*\{{(?P<count>\d{{1,3}})\}}\s*\{{(?P<columns>{BRACED})\}}")
_COLUMN_TYPE = re.compile(
    rf"[@!]\{{(?P<between>{BRACED})\}}|[<>]\{{{BRACED}\}}|(?P<column>[A-Za-z]){_OPTION}(?:\{{{BRACED}\}})*"
)
_ENDS_IN_A_DIGIT = re.compile(r".*\d")


def _blanked(found: re.Match[str]) -> str:
    """Only its line breaks, so that the lines below keep their numbers."""
    return "\n" * found[0].count("\n")


def _joints(column_types: str) -> dict[int, str]:
    """What LaTeX prints before a column to make one number of two cells, as in r@{.}l or r@{±}l."""
    column_types = _REPEATED_COLUMNS.sub(lambda found: found["columns"] * int(found["count"]), column_types)
    joints = {}
    place = 0
    for found in _COLUMN_TYPE.finditer(column_types):
        between = from_latex(found["between"] or "")
        if found["column"]:
            place += 1
        elif place and between and between[0] in ".,±×":
            joints[place] = between
    return joints


def _line(number: int, written: list[str], joints: dict[int, str]) -> TextLine:
    cells: list[str] = []
    spans = []
    for text in written:
        spanning = _SPANNING.search(text)
        cells.append(from_latex(_SPANNING.sub("", text)))
        if spanning and int(spanning["count"]) > 1:
            start = len(cells) - 1
            cells += [""] * (int(spanning["count"]) - 1)
            spans.append(range(start, len(cells)))
    for place in sorted(joints, reverse=True):
        if place < len(cells) and cells[place] and _ENDS_IN_A_DIGIT.fullmatch(cells[place - 1]):
            cells[place - 1] += joints[place] + cells[place]
            cells[place] = ""
    return TextLine(number, cells, spans=tuple(spans))


def _lines(body: str, first_line: int, joints: dict[int, str]) -> Iterator[TextLine]:
    """Within braces, & and \\\\ end nothing: a citation's key may hold A&A."""
    body = _PAGE_FURNITURE.sub(_blanked, body)
    body = _RULES.sub(_blanked, body)
    body = _SECTION.sub(r"\\\\\\multicolumn{2}{c}{\g<text>}\\\\", body)
    body = _TWO_COLUMN_HEADING.sub(r"\\multicolumn{2}{c}", body) + r" \\"
    cells = []
    depth = 0
    start = 0
    number = first_line
    for token in _TOKEN.finditer(body):
        if token["open"]:
            depth += 1
        elif token["close"]:
            depth -= 1
        elif depth == 0 and (token["cell_end"] or token["row_end"]):
            cells.append(body[start : token.start()])
            start = token.end()
        if depth == 0 and token["row_end"]:
            row = "&".join(cells)
            blank_lines = row[: len(row) - len(row.lstrip())].count("\n")
            yield _line(number + blank_lines, cells, joints)
            number += row.count("\n")
            cells = []
    if depth != 0:
        row = "&".join([*cells, body[start:]])
        number += row[: len(row) - len(row.lstrip())].count("\n")
        raise ValueError(f"the braces of the row at line {number} do not match")


def _environments(text: str) -> Iterator[tuple[int, int]]:
    """Where each table starts and ends. One within a cell of another is part of that cell."""
    depth = 0
    start = 0
    for found in _START_OR_END.finditer(text):
        if found["word"] == "begin":
            if depth == 0:
                start = found.start()
            depth += 1
        elif depth > 0:
            depth -= 1
            if depth == 0:
                yield start, found.start()
    if depth > 0:
        yield start, len(text)


def latex_tables(text: str) -> Iterator[list[TextLine]]:
    """The lines of each table. Raises ValueError."""
    text = _COMMENT.sub(r"\1", text)
    for start, end in _environments(text):
        opening = _OPENING.match(text, start)
        assert opening is not None
        joints = _joints(opening["columns"] or "")
        parts = [(opening.end(), end)]
        data = _DELUXE_DATA.search(text, start, end)
        if data:
            header = _DELUXE_HEADER.search(text, start, end)
            parts = [data.span("data")]
            if header:
                parts.insert(0, header.span("header"))
        lines: list[TextLine] = []
        for first, last in parts:
            lines += _lines(text[first:last], text.count("\n", 0, first) + 1, joints)
        yield [line for line in lines if line.filled]
