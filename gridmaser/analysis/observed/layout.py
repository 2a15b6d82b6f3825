"""Finding the tables among the lines of a text file. No line that may be data is passed over in silence."""

import re
from dataclasses import dataclass, field, replace

from gridmaser.analysis.observed.cells import Content, is_empty
from gridmaser.analysis.observed.header import TextLine, columns_of, holds_units
from gridmaser.analysis.observed.headings import Headings
from gridmaser.analysis.observed.sheet import Column, Row, Sheet, listed
from gridmaser.analysis.observed.units import is_unit
from gridmaser.errors import BadInput, warn

MOST_TITLE_LINES = 1000
# Between a header and its first row: units, a rule, the columns' numbers, a section's heading.
_MOST_LINES_TO_DATA = 5
_NOTE = re.compile(r"(?:notes?|references?|refs?)\s*[.:—]", re.IGNORECASE)
_STARTS_WITH_A_LETTER = re.compile(r"[^\W\d]")
_VIZIER = re.compile(r"VizieR Astronomical Server|^RESOURCE=yCat|^Column\s.*\[ucd=")


@dataclass
class _Rows:
    """A header and the lines that follow it. `above` holds the titles and comments before it."""

    main: TextLine
    above: list[TextLine]
    below: list[TextLine] = field(default_factory=list)
    has_data: bool = False


def _looks_like_data(line: TextLine) -> bool:
    if line.is_comment or not line.numbers:
        return False
    known = line.numbers + sum(is_empty(cell) for cell in line.filled)
    is_mostly_numbers = known >= 2 and 2 * known >= len(line.filled)
    return is_mostly_numbers or any("±" in cell for cell in line.filled)


@dataclass(frozen=True)
class SheetBuilder:
    """Turns lines into sheets. In LaTeX, every line above the first row belongs to the header."""

    source: str
    headings: Headings
    needs_header: bool
    is_spaced: bool = False
    is_latex: bool = False

    def sheets(self, lines: list[TextLine]) -> list[Sheet]:
        """The tables that have a header which names a known column, and any others below them."""
        blocks = self._blocks(lines)
        # A title or a comment can pass for a header, but no rows follow it.
        kept = [block for block in blocks if block.has_data]
        if not kept and blocks and (self.needs_header or not blocks[-1].main.is_comment):
            kept = blocks[-1:]
        if not kept:
            return []
        first = kept[0]
        first.above = lines[: lines.index(first.main)]
        unread = [line for line in first.above if _looks_like_data(line)]
        for block in blocks:
            if block.main.number > first.main.number and not block.has_data:
                unread += [line for line in block.below if self._is_row(line, block)]
        if unread:
            numbers = listed([str(line.number) for line in unread])
            warn(f"{self.source}: these lines are under no header that is known, and are not read: {numbers}.")
        return [self._sheet(block) for block in kept]

    def sheet_without_header(self, lines: list[TextLine]) -> Sheet | None:
        """The rows from the first line of numbers on. A line above gives the headings, if it has one for each."""
        numeric = [n for n, line in enumerate(lines[:MOST_TITLE_LINES]) if line.numbers and not line.is_comment]
        if not numeric:
            return None
        first = next((n for n in numeric if _looks_like_data(lines[n])), numeric[0])
        count = len(lines[first].cells)
        main = TextLine(0, [f"column {number}" for number in range(1, count + 1)])
        start = first
        for n in reversed(range(max(first - _MOST_LINES_TO_DATA, 0), first)):
            line = lines[n]
            if len(line.cells) != count or line.numbers or line.is_rule or _is_keyword(line):
                continue
            if holds_units(line, []):
                start = n
            elif not any(map(is_empty, line.cells)):
                main = line
                start = n
                break
        unread = [str(line.number) for line in lines[:start] if len(line.cells) == count and not line.is_comment]
        if unread:
            warn(f"{self.source}: these lines are taken as a title, and are not read: {listed(unread)}.")
        below = [line for line in lines[start:] if line is not main]
        # A comment may be taken for the headings, and still say what the file holds.
        above = lines[:start]
        if main.is_comment:
            above.append(main)
        return self._sheet(_Rows(main, above, below))

    def _blocks(self, lines: list[TextLine]) -> list[_Rows]:
        blocks: list[_Rows] = []
        current = None
        comments: list[TextLine] = []
        for n, line in enumerate(lines):
            if current is None and n >= MOST_TITLE_LINES:
                break
            if self._is_header(lines, n, current):
                current = _Rows(line, above=comments)
                blocks.append(current)
                comments = []
                continue
            if line.is_comment:
                comments.append(line)
            elif line.numbers:
                comments = []
            if current:
                current.below.append(line)
                current.has_data = current.has_data or self._is_data(line, current)
        return blocks

    def _is_row(self, line: TextLine, block: _Rows) -> bool:
        if not line.filled or line.is_comment or line.is_rule or _is_section(line):
            return False
        return not self._continues_header(line, block.main)

    def _is_data(self, line: TextLine, block: _Rows) -> bool:
        """A title's second line may hold a year. It is no row of the line above it."""
        if not self._is_row(line, block):
            return False
        is_as_long = len(line.cells) == len(block.main.cells)
        if block.main.is_comment:
            return is_as_long and line.numbers > 0
        if self.headings.score(block.main.cells) == 2:
            return is_as_long or line.numbers > 0
        return (is_as_long and line.numbers > 0) or _looks_like_data(line)

    def _is_header(self, lines: list[TextLine], n: int, current: _Rows | None) -> bool:
        line = lines[n]
        if not line.filled or line.is_rule or _is_keyword(line):
            return False
        if current is None:
            return self.headings.score(line.cells) > 0
        if line.cells == current.main.cells and line.is_comment == current.main.is_comment:
            return True
        if line.numbers or (self.is_latex and not current.has_data):
            return False
        score = self.headings.score(line.cells)
        if line.is_comment:
            # A remark within a table can name columns too.
            is_within = current.has_data or self.headings.score(current.main.cells) == 2
            return score == 2 and _leads_data(lines, n) and (current.main.is_comment or not is_within)
        if score == 2:
            return True
        if current.has_data:
            return _stands_apart(lines, n) and _leads_data(lines, n)
        return score > 0 and _leads_data(lines, n) and not self._continues_header(line, current.main)

    def _continues_header(self, line: TextLine, main: TextLine) -> bool:
        if line.numbers_the_columns:
            return True
        if self.is_latex and not line.numbers:
            lacks_name = not line.cells[0] or not main.cells[0]
            names_columns = self.headings.score(line.cells) > 0 or (lacks_name and not _is_section(line))
            if names_columns and not any(is_empty(cell) for cell in line.filled):
                return True
        if self.is_spaced and len(line.cells) == len(main.cells) - 1:
            line = replace(line, cells=["", *line.cells])
        return holds_units(line, self.headings.roles([Column.of(cell) for cell in main.cells]))

    def _aligned(self, units: TextLine, main: TextLine) -> TextLine:
        """Between spaces, an empty cell cannot be seen. Only the names may be left without a unit."""
        lacking = len(main.cells) - len(units.cells)
        if not self.is_spaced or lacking == 0:
            return units
        if lacking != 1:
            raise BadInput(
                f"{self.source}, line {units.number}: its row of units has {len(units.cells)} cells for "
                f"{len(main.cells)} headings; put - where there is no unit, and a unit with spaces in brackets."
            )
        return replace(units, cells=["", *units.cells])

    def _sheet(self, block: _Rows) -> Sheet:
        header = [block.main]
        if self.is_latex:
            above = [line for line in block.above if not line.numbers and not (_is_section(line) and line.cells[0])]
            header = [line for line in above if not line.numbers_the_columns] + header
        body = [line for line in block.below if line.filled and not line.is_rule and not line.numbers_the_columns]
        for line in body[:_MOST_LINES_TO_DATA]:
            if self._continues_header(line, block.main):
                header.append(self._aligned(line, block.main))
                body.remove(line)
            elif not line.is_comment:
                break

        comments = [" ".join(line.filled) for line in block.above if line.filled]
        is_cds = any(_VIZIER.search(comment) for comment in comments) or _has_cds_units(header, block)
        columns = columns_of(header, block.main, self.headings, is_cds)
        if not is_cds:
            self._warn_of_brackets(header, columns)
        repeated = [line.cells for line in header]
        rows = self._rows([line for line in body if line.cells not in repeated], columns)
        title = f"the table at line {block.main.number}"
        sheet = Sheet(
            self.source, columns, rows, title=title, comments=comments, is_spaced=self.is_spaced, is_latex=self.is_latex
        )
        return _with_spans_joined(sheet, block.main)

    def _warn_of_brackets(self, header: list[TextLine], columns: list[Column]) -> None:
        """One unit in square brackets among bare ones may have come from CDS, where it marks a logarithm."""
        if len(header) != 2 or not _has_bare_units(header[1]):
            return
        for role, cell in zip(self.headings.roles(columns), header[1].cells, strict=False):
            if role in ("m_l", "p_c", "i", "fwhm") and cell.startswith("["):
                warn(f"{self.source}: {role} is read as plain {cell}; if it is a logarithm, write log {cell[1:-1]}.")

    def _rows(self, body: list[TextLine], columns: list[Column]) -> list[Row]:
        roles = self.headings.roles(columns)
        rows = []
        section = ""
        passed_over = []
        for line in body:
            if line.is_comment:
                if len(line.cells) == len(columns) and _looks_like_data(replace(line, is_comment=False)):
                    passed_over.append(f"{line.number} (a row that starts with #)")
            elif _is_section(line):
                section = line.filled[0]
                if "±" in section:
                    passed_over.append(f"{line.number} ({section[:40]})")
            elif not line.cells[0] and not line.numbers and _has_a_measured_unit(line, roles):
                raise BadInput(f"{self.source}, line {line.number}: the units change; repeat the header above them.")
            elif _is_remark(line, roles):
                section = " ".join(line.filled)
                passed_over.append(f"{line.number} ({section[:40]})")
            else:
                rows.append(Row(line.number, list(line.cells), section))
        if passed_over:
            warn(f"{self.source}: these lines are taken as headings or notes, and not as rows: {listed(passed_over)}.")
        return rows


def _is_keyword(line: TextLine) -> bool:
    """A comment such as `# xLabel: radio velocity`."""
    return line.is_comment and any(cell.endswith((":", "=")) for cell in line.cells[:2])


def _is_section(line: TextLine) -> bool:
    """A heading that LaTeX sets across the table."""
    if len(line.filled) != 1 or not any(line.cells[span.start] for span in line.spans):
        return False
    # Beside the names, a spanning cell may also be a unit, a value or a mark for no data.
    text = line.filled[0]
    return bool(line.cells[0]) or not (line.numbers or is_empty(text) or Column.of(text).units or is_unit(text))


def _has_a_measured_unit(line: TextLine, roles: list[str | None]) -> bool:
    return any(role not in (None, "name") and is_unit(cell) for role, cell in zip(roles, line.cells, strict=False))


def _is_remark(line: TextLine, roles: list[str | None]) -> bool:
    """Words that interrupt a table, or follow it. A name with empty cells after it is a row."""
    first = line.cells[0]
    if _NOTE.match(first):
        return True
    if len(roles) == 1 or line.filled != [first] or line.numbers or is_empty(first):
        return False
    if len(line.cells) == 1:
        return True
    return roles[0] not in (None, "name") and bool(_STARTS_WITH_A_LETTER.match(first))


def _stands_apart(lines: list[TextLine], n: int) -> bool:
    """Whether a line of words follows a gap or a title, as the header of another table does."""
    before = lines[n - 1]
    has_gap = before.is_comment or len(before.filled) < 2 or not before.numbers
    is_words = len(lines[n].cells) > 1 and all(_STARTS_WITH_A_LETTER.match(cell) for cell in lines[n].cells)
    return has_gap and is_words and not any(is_empty(cell) for cell in lines[n].cells)


def _leads_data(lines: list[TextLine], n: int) -> bool:
    for line in lines[n + 1 : n + 1 + _MOST_LINES_TO_DATA]:
        if line.numbers and not line.is_comment:
            return len(line.cells) == len(lines[n].cells)
    return False


def _has_cds_units(header: list[TextLine], block: _Rows) -> bool:
    """VizieR's text without its comments: bare units, some in brackets, and then a rule."""
    if len(header) != 2 or len(block.below) < 2 or not block.below[1].is_rule:
        return False
    return _has_bare_units(header[1])


def _has_bare_units(line: TextLine) -> bool:
    return any(is_unit(cell) and not cell.startswith(("[", "(")) for cell in line.filled)


def _with_spans_joined(sheet: Sheet, main: TextLine) -> Sheet:
    """Columns under one heading and no other are one column, such as `16.3 & ± & 0.5`."""
    columns = list(sheet.columns)
    rows = sheet.rows
    for span in reversed(main.spans):
        if len({column.name for column in columns[span.start : span.stop]}) != 1:
            continue
        units = dict.fromkeys(unit for column in columns[span.start : span.stop] for unit in column.units)
        columns[span.start : span.stop] = [replace(columns[span.start], units=tuple(units))]
        rows = [replace(row, cells=_joined(row.cells, span)) for row in rows]
    return replace(sheet, columns=columns, rows=rows)


def _joined(cells: list[Content], span: range) -> list[Content]:
    parts = [str(cell) for cell in cells[span.start : span.stop]]
    text = " ".join(parts).strip()
    if all(is_empty(part) for part in parts):
        text = ""
    return [*cells[: span.start], text, *cells[span.stop :]]
