"""LaTeX that needs only booktabs, written to be edited: a row to a line, the cells lined up.

Every table is as wide as the line, and a column's decimal points stand under each other.
"""

from __future__ import annotations

import re
import unicodedata
from typing import TypeGuard

from vqrmodels._tables.content import Content, Number, visible
from vqrmodels._tables.text import GAP, width

# The characters that each size fits on the line of a standard article.
_SIZES = {r"\small": 74, r"\footnotesize": 80, r"\scriptsize": 88, r"\tiny": 102}
_LEAST_LABEL = 12
_USUAL_LABEL = 26  # the type is made smaller for a label up to this length, and no longer
_LONG_WORD = 48  # characters that fit any cell that wraps
_LONG_NUMBER = 12
# Two columns with no space between them, for the parts of a number before and from its point.
_SPLIT = r"r@{\extracolsep{0pt}}l@{\extracolsep{\fill}}"
_ESCAPES = {char: "\\" + char for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
}


def table(content: Content, center: bool = True) -> str:
    size, columns, lines = _facts(content) if content.header is None else _columns(content)
    title = [_across(rf"\textbf{{{escape(content.title)}}}", content.title, size)]
    subtitle = [_across(escape(content.subtitle), content.subtitle, size)]
    return "\n".join(
        [
            r"\begin{center}" if center else r"\begingroup\noindent",
            size + r"\setlength{\tabcolsep}{3pt}%",
            r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}" + columns + "@{}}",
            *(title if content.title else []),
            *(subtitle if content.subtitle else []),
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular*}",
            r"\end{center}" if center else r"\endgroup",
        ]
    )


def notes(lines: list[str]) -> str:
    paragraphs = [escape(line) + r"\par" for line in lines]
    return "\n".join([r"\begin{flushleft}\footnotesize", *paragraphs, r"\end{flushleft}"])


def escape(cell: str) -> str:
    """A number in mathematics; anything else as the characters it holds."""
    if _is_finite_number(cell):
        digits, _, power = cell.partition("e")
        return rf"${digits}{{\times}}10^{{{int(power)}}}$" if power else f"${digits}$"
    if re.fullmatch(r"P>\|[zt]\|", cell):
        return f"${cell}$"
    words = unicodedata.normalize("NFC", visible(cell)).split(" ")
    source = " ".join(map(_escape_word, words))
    # The \\ that ends the row above would take a leading [ or * as its own argument.
    source = re.sub(r"^( *)([\[*])", r"\1{\2}", source)
    return re.sub(r"([-,])(?=\1)", r"\1{}", source)  # a pair would be a ligature


def _is_finite_number(cell: str) -> TypeGuard[Number]:
    return isinstance(cell, Number) and cell[-1].isdigit()


def _escape_word(word: str) -> str:
    pieces = ["".join(_ESCAPES.get(char, char) for char in piece) for piece in _pieces(word)]
    return r"\allowbreak{}".join(pieces)


def _pieces(word: str) -> list[str]:
    """A word that could overrun a line, cut after punctuation where it has some."""
    if len(word) <= _LONG_WORD:
        return [word]
    return re.findall(r".{1,32}$|.{8,31}[\W_]|.{32}", word)


def _facts(content: Content) -> tuple[str, str, list[str]]:
    """The font size, column specification and source lines of a table of labels and values."""
    rows = [[escape(label), " ".join(map(escape, values))] for label, *values in content.rows]
    lines = _lined_up(rows, flush_right=False)
    for place, (_, *values) in enumerate(content.rows):
        if width(" ".join(values)) > _LONG_WORD:
            lines[place] = lines[place].replace(" & ", r" & \raggedright ", 1)
            lines[place] = lines[place].removesuffix(r"\\") + r"\tabularnewline"
    return r"\small", r"lp{0.76\linewidth}", lines


def _columns(content: Content) -> tuple[str, str, list[str]]:
    """The font size, column specification and source lines of a table with a header."""
    labels, *columns = map(list, zip(*content.lines, strict=True))
    specs, cells, widths = zip(*map(_column, columns), strict=True)
    used = sum(widths) + GAP * len(widths)
    size = _font_size(labels, used)
    # A label that does not fit beside its cells gets a row of its own above them.
    too_long = [_length(label) > _SIZES[size] - used for label in labels]
    beside = ["" if long else escape(label) for label, long in zip(labels, too_long, strict=True)]
    rows = _lined_up([list(row) for row in zip(beside, *cells, strict=True)])
    lines = []
    for place, (label, row) in enumerate(zip(labels, rows, strict=True)):
        if too_long[place]:
            lines.append(_across(escape(label), label, size))
        lines.append(row)
        if place == 0:
            lines.append(r"\midrule")
    return size, "l" + "".join(specs), lines


def _font_size(labels: list[str], used: int) -> str:
    """The largest size that leaves room for the labels, beside cells of `used` characters."""
    usual_lengths = [length for length in map(_length, labels) if length <= _USUAL_LABEL]
    room = max([_LEAST_LABEL, *usual_lengths])
    for size in (r"\small", r"\footnotesize"):
        if used + room <= _SIZES[size]:
            return size
    return r"\scriptsize" if used + _LEAST_LABEL <= _SIZES[r"\scriptsize"] else r"\tiny"


def _column(cells: list[str]) -> tuple[str, list[str], int]:
    """A column's specification, its cells' source and its width, with the decimal points aligned.

    The numbers get the same decimals. If that makes them too long, they are split at the point
    into two columns.
    """
    numbers = [cell for cell in cells if _is_finite_number(cell)]
    decimals = max(map(_decimals, numbers), default=0)
    alike = [_with_decimals(cell, decimals) for cell in cells]
    if all(len(_with_decimals(number, decimals)) <= _LONG_NUMBER for number in numbers):
        return "r", list(map(escape, alike)), max(map(width, alike))
    whole = max(len(number.partition(".")[0]) for number in numbers)
    rest = max(len(number.partition(".")[2]) + 1 + 2 * ("e" in number) for number in numbers)
    return _SPLIT, list(map(_split, cells)), max(whole + rest, *map(width, cells))


def _decimals(number: Number) -> int:
    """The decimals that a number needs in fixed-point notation."""
    digits, _, power = number.partition("e")
    return max(len(digits.partition(".")[2]) - (int(power) + 1 if power else 0), 0)


def _with_decimals(cell: str, decimals: int) -> str:
    if _is_finite_number(cell):
        return Number.shown(cell.value, f"{cell.value:.{decimals}f}")
    return cell


def _split(cell: str) -> str:
    """A cell's source over the two columns of `_SPLIT`."""
    if not _is_finite_number(cell):
        return rf"\multicolumn{{2}}{{c}}{{{escape(cell)}}}"
    return escape(cell).replace(".", "$&$.") if "." in cell else f"{escape(cell)}&"


def _lined_up(rows: list[list[str]], flush_right: bool = True) -> list[str]:
    """Source lines whose ampersands stand under each other."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        if flush_right:
            cells = [cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True)]
        lines.append(" & ".join([label.ljust(widths[0]), *cells]) + r" \\")
    return lines


def _length(text: str) -> float:
    """In digits; capitals are about half as wide again."""
    return width(text) + sum(map(str.isupper, text)) / 2


def _across(source: str, text: str, size: str) -> str:
    """A row over the whole table, which widens no column and wraps if `text` is long."""
    if _length(text) > 0.8 * _SIZES[size]:
        source = rf"\parbox[t]{{\linewidth}}{{\raggedright {source}\strut}}"
    return rf"\rlap{{{source}}} \\"
