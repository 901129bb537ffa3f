"""LaTeX that needs only booktabs. Every table is as wide as the line."""

from __future__ import annotations

import re
import unicodedata

from vqrmodels._tables.content import Content, Number, visible
from vqrmodels._tables.text import GAP, cell_widths, width

# The characters that each size fits on the line of a standard article.
_SIZES = {r"\small": 74, r"\footnotesize": 80, r"\scriptsize": 88, r"\tiny": 102}
_LEAST_LABEL = 12
_LONG_WORD = 24
_ESCAPES = (
    {char: "\\" + char for char in "#$%&_{}"}
    | {char: "{" + char + "}" for char in "[]*"}
    | {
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
)


def table(content: Content, center: bool = True) -> str:
    size, columns, lines = _facts(content) if content.header is None else _columns(content)
    title = [_across(rf"\bfseries {escape(content.title)}")] if content.title else []
    return "\n".join(
        [
            r"\begin{center}" if center else r"\begingroup\noindent",
            size + r"\setlength{\tabcolsep}{3pt}%",
            r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}" + columns + "@{}}",
            *title,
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
    if isinstance(cell, Number) and cell[-1].isdigit():
        digits, _, power = cell.partition("e")
        return rf"${digits}{{\times}}10^{{{int(power)}}}$" if power else f"${digits}$"
    words = []
    for word in unicodedata.normalize("NFC", visible(cell)).split(" "):
        joint = r"\hspace{0pt}" if len(word) > _LONG_WORD else ""
        words.append(joint.join(_ESCAPES.get(char, char) for char in word))
    return re.sub(r"([-,])(?=\1)", r"\1{}", " ".join(words))  # a pair would be a ligature


def _facts(content: Content) -> tuple[str, str, list[str]]:
    lines = [
        rf"{escape(label)} & \raggedright {escape(value)} \tabularnewline"
        for label, value in content.rows
    ]
    return r"\small", r"lp{0.76\linewidth}", lines


def _columns(content: Content) -> tuple[str, str, list[str]]:
    widths = cell_widths(content.lines)
    used = sum(widths) + GAP * len(widths)
    size = next((size for size, fit in _SIZES.items() if used + _LEAST_LABEL <= fit), r"\tiny")
    lines = []
    for place, (label, *cells) in enumerate(content.lines):
        # Capitals are about half as wide again as digits.
        if width(label) + sum(map(str.isupper, label)) / 2 > _SIZES[size] - used:
            lines.append(_across(escape(label)))
            label = ""
        lines.append(" & ".join(map(escape, [label, *cells])) + r" \\")
        if place == 0:
            lines.append(r"\midrule")
    return size, "l" + "r" * len(widths), lines


def _across(text: str) -> str:
    """A row that wraps over the whole table and widens no column."""
    return rf"\makebox[0pt][l]{{\parbox[t]{{\linewidth}}{{\raggedright {text}\strut}}}} \\"
