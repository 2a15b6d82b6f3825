"""Typeset text, in Unicode or in LaTeX, as one would type it: `1.2×10^8`, `-3.1`, `8.1^+0.2_-0.3`."""

import re
import unicodedata


def _braced(levels: int) -> str:
    """The pattern of what stands between a pair of braces, with up to this many more `levels` of them."""
    if levels == 0:
        return r"[^{}]*"
    return rf"(?:[^{{}}]|\{{{_braced(levels - 1)}\}})*"


BRACED = _braced(6)
_END = r"(?![A-Za-z])\s*"

_LATEX_SIGN = re.compile(r"[\\${]")
_CITATION = re.compile(r"\\cite[a-z]*\*?(?:\[[^\]]*\])*\{([^{}]*)\}")
# These go with their argument: \phantom{1}6.3 is 6.3.
_UNSEEN = re.compile(
    r"\\(?:tablenotemark|tablefootmark|tnote|footnote|label|[hv]space\*?|[hv]?phantom|(?:text|cell|row)?color)"
    rf"(?:\[[^\]]*\])?\{{{BRACED}\}}"
    r"|\\footnotemark(?:\[[^\]]*\])?"
    r"|\\rule(?:\[[^\]]*\])?\{[^{}]*\}\{[^{}]*\}"
    r"|\\multirow\*?(?:\[[^\]]*\])?\{[^{}]*\}(?:\{[^{}]*\}|\*)"
    rf"|\\begin\{{tabular\}}(?:\[[^\]]*\])?\{{{BRACED}\}}|\\end\{{tabular\}}"
    r"|\\(?:makecell|shortstack|thead)(?:\[[^\]]*\])?"
)
# These only change the type or the spacing.
_STYLE = re.compile(
    r"\\(?:colhead|dcolhead|math(?:rm|bf|it|sf)|text(?:rm|bf|it|sf|sc|tt|normal)?|emph|boldsymbol|boldmath|bm|rm|bf|it"
    r"|mbox|hbox|ensuremath|substack|left|right|num|si|unit|small|footnotesize|scriptsize|tiny|centering|ph[nsd])"
    rf"{_END}|\\[()!]|\$"
)
_DIGIT_GROUP_SPACE = re.compile(r"(?<=\d)\\,(?=\d{3}(?!\d))")
_SPACE = re.compile(rf"\\\\|\\[,;: ]|~|\\q?quad{_END}")
_DEGREE_SIGN = re.compile(r"\^\s*(?:\{\s*(?:\\circ|o)\s*\}|\\circ(?![A-Za-z]))")
# An exponent with an error of its own must stay apart from an exponent that an error follows.
_UNCERTAIN_EXPONENT = re.compile(rf"(?<=10)\^\{{(?=[^{{}}]*(?:±|[\^_]))({BRACED})\}}")
_COMMAND = re.compile(r"\\([A-Za-z]+)\s*")
_ESCAPED = re.compile(r"\\([%&_#])")
_COMMANDS_BY_SYMBOL = {
    "±": "pm textpm",
    "×": "times texttimes cdot",
    "<": "le leq leqslant lesssim la lt textless",
    ">": "ge geq geqslant gtrsim ga gt textgreater",
    "~": "sim approx simeq",
    "°": "arcdeg degr degree deg textdegree",
    ".": "fdg",
    "...": "nodata ldots dots cdots textellipsis",
    "-": "textminus textendash textemdash",
    "†": "dag dagger ddag ddagger textdagger S",
    "*": "ast star",
    "^": "textsuperscript",
    "_": "textsubscript",
    "%": "percent",
    "l": "ell",
    "log ": "log lg",
    "ln ": "ln",
    "km/s": "kms",
}
_SYMBOLS = {command: symbol for symbol, commands in _COMMANDS_BY_SYMBOL.items() for command in commands.split()}

_SUPERSCRIPTS = re.compile(r"[⁰¹²³⁴-⁹⁺⁻⁽⁾ᵃᵇᶜᵈᵉᶠᵍʰ]+(?:[.·˙][⁰¹²³⁴-⁹]+)?")
_SUBSCRIPTS = re.compile(r"[₀-₉₊₋ₐ-ₜ]+(?:\.[₀-₉]+)?")
_LOOKALIKES = str.maketrans(
    dict.fromkeys("‐‑‒–—―−﹣－", "-")
    | dict.fromkeys("º˚", "°")
    | dict.fromkeys("✕⨯", "×")
    | dict.fromkeys("⋅∙", "·")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
    | {"∆": "Δ", "∼": "~", "≈": "~", "⋯": "...", "∗": "*", "⩽": "≤", "⩾": "≥"}
)
_GREEK_LETTER = re.compile(r"[Α-Ωα-ω]")
_SEPARATORS = re.compile(r"[\s_#\\-]")


def _symbol(command: re.Match[str]) -> str:
    name = command[1]
    if name in _SYMBOLS:
        return _SYMBOLS[name]
    case = "SMALL"
    if name[0].isupper():
        case = "CAPITAL"
    try:
        return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        # An unknown command stays, so that a number that holds it is refused.
        return command[0]


def from_latex(text: str) -> str:
    """One cell of a LaTeX table."""
    text = _CITATION.sub(r" (ref. \1)", text)
    text = _UNSEEN.sub("", text)
    text = _DIGIT_GROUP_SPACE.sub("", text)
    text = _SPACE.sub(" ", text)
    text = _STYLE.sub("", text)
    text = _DEGREE_SIGN.sub("°", text)
    text = _COMMAND.sub(_symbol, text)
    text = _UNCERTAIN_EXPONENT.sub(r"^(\1)", text)
    text = _ESCAPED.sub(r"\1", text)
    text = text.replace("{", "").replace("}", "")
    return " ".join(text.split())


def plain(text: str) -> str:
    """A cell or a heading of any format. LaTeX gets into the others by copying."""
    if _LATEX_SIGN.search(text):
        text = from_latex(text)
    if not text.isascii():
        # Unicode's own normal form would turn 10⁸ into 108.
        text = _SUPERSCRIPTS.sub(lambda raised: "^" + raised[0].replace("·", ".").replace("˙", "."), text)
        text = _SUBSCRIPTS.sub(r"_\g<0>", text)
        text = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))
        text = text.translate(_LOOKALIKES)
    return " ".join(text.split())


def folded(name: str) -> str:
    """Without case, spaces and separators, and with Greek letters spelled out."""
    spelled = _GREEK_LETTER.sub(lambda letter: unicodedata.name(letter[0], "?").split()[-1], name)
    return _SEPARATORS.sub("", spelled.lower())
