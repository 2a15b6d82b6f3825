"""Text whose cells are set apart by spaces, or stand under a line of dashes."""

import re

from gridmaser.analysis.observed.cells import is_number
from gridmaser.analysis.observed.header import COMMENT, TextLine
from gridmaser.analysis.observed.sheet import GROUP
from gridmaser.analysis.observed.units import LOGARITHM

_LONGEST_LINE = 100_000
_CELL = re.compile(
    rf"""
    "[^"]*"(?=\s|$) | '[^']*'(?=\s|$)
    | (?: (?<=\S)\s*(?:±|\+/-)\s*          # these spaces are within a cell
        | [<>≤≥≲≳]=?\s+(?=[-\d.])
        | (?<=[\d)])\s*[×x]\s*(?=10[\^*⁰¹²³⁴-⁹⁻])
        | (?<!\S){LOGARITHM}\ (?=[^\W\d])
        | {GROUP}
        | \S
      )+
    """,
    re.VERBOSE,
)
_QUOTED = re.compile(r""" "[^"]*" | '[^']*' """, re.VERBOSE)
_GROUP = re.compile(GROUP)
_NAME = re.compile(r"[^\W\d].*(?<![)\]:=])|log.*")
_RULE = re.compile(r"#? *(?=.*[-=]{3})[-=]+(?: +[-=]+)+ *")
_COMMENT_START = re.compile(r"^\s*#+(?:\s*columns?:)?", re.IGNORECASE)
_DASHES = re.compile(r"[-=]+")
_WIDE_GAP = re.compile(r"\s{2,}")
# A header and its units may stand above the rule.
_LINES_ABOVE_RULE = 2


def _unquoted(cell: str) -> str:
    if _QUOTED.fullmatch(cell):
        return cell[1:-1].strip()
    return cell


def _under_rule(text: str, rule: str) -> list[str]:
    """Each word goes whole to the nearest column, so a sign or a digit that sticks out is not cut off."""
    spans = [dashes.span() for dashes in _DASHES.finditer(rule)]
    cells = [""] * len(spans)
    for word in _CELL.finditer(text):
        overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
        place = overlaps.index(max(overlaps))
        cells[place] = f"{cells[place]} {_unquoted(word[0])}".strip()
    return cells


def _headings(words: list[str], text: str, columns: int) -> list[str]:
    """`m_l (%)` is one heading. So is `avg over area`, if wider gaps then give as many as there are `columns`."""
    cells: list[str] = []
    for word in words:
        if cells and _GROUP.fullmatch(word) and _NAME.fullmatch(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    phrases = _WIDE_GAP.split(text.strip())
    if len(cells) != columns and len(phrases) == columns > 1:
        return phrases
    return cells


def spaced_lines(texts: list[str]) -> list[TextLine]:
    texts = [text[:_LONGEST_LINE].expandtabs() for text in texts]
    rules = {index: text for index, text in enumerate(texts) if _RULE.fullmatch(text)}
    lines = []
    rule = None
    for index, text in enumerate(texts):
        is_comment = bool(COMMENT.match(text))
        if is_comment:
            text = _COMMENT_START.sub(lambda start: " " * len(start[0]), text)
        words = [_unquoted(word) for word in _CELL.findall(text)]
        has_numbers = any(map(is_number, words))
        if not has_numbers:
            coming = [rules[n] for n in range(index, index + _LINES_ABOVE_RULE + 1) if n in rules]
            rule = next(iter(coming), rule)
        if rule and words:
            cells = _under_rule(text, rule)
        elif has_numbers:
            cells = words
        else:
            below = "".join(texts[index + 1 : index + 2])
            cells = _headings(words, text, len(_CELL.findall(below)))
        lines.append(TextLine(index + 1, cells or [""], is_comment))
    return lines
